"""All that is fitted to a graph so that searches of it are fast and reach their recall.

None of it affects the proof that the graph is navigable. `navindex.search` and `navindex.search.walk` define the terms.

`fit.tune` draws sample queries (`sample.py`), picks the walk codes (`code_choice.py`), learns extra edges where they
help (`shortcuts.py`), measures the recall of each beam (`calibration.py`) and estimates the recall that is lost by
storing rows at 16 or 8 bits (`rounding_loss.py`). Last it chooses the default tolerance (`tolerance.py`). It decides by
counts and never by the clock, so the same rows always give the same result.
"""
