"""All that runs for a query. What is fitted when the graph is built is in `navindex.tuning`.

`plan.make_plan` turns a `Request` into a plan, and the plan's `search` method answers queries. A plan either walks the
graph (`walk/`), which is a beam search followed by exact steps, or scans the rows (`scan/`), which is exact search with
no graph. Both rank rows by the same float64 scores (`scores.py`) and collect the best k alike (`hits.py`).
"""
