"""The builds that scale, and the table of all methods.

Start at `hybrid.py`, the default build, and `update.py`, which changes its graph. `config.py` has the tuned numbers.
"""
