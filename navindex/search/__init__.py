"""All that runs for a query. What is fitted when the graph is built is in `navindex.tuning`.

`plan.make_plan` turns a `Request` into a plan, and the plan's `search` method answers queries. A plan either walks the
graph (`walk/`), which is a beam search followed by exact steps, or scans the rows (`scan/`), which is exact search with
no graph. Both rank rows by the same float64 scores (`scores.py`) and collect the best k alike (`hits.py`).

These words are used throughout:

- A *row* is a stored vector, or its position in the table. A *node* is a vertex of the graph; equal rows share one.
- A *hit* is one of the k results. To *offer* a row is to put it among the hits if it beats the worst of them.
- A *score* is exact and an *estimate* comes from a compressed code. For both, lower is better under every metric.
- Each row has an *int8 code*, which gives a lower bound on its score (`codes/int8.py`). Each node also has a *walk
  code*, which is usually shorter and which the beam search reads (`codes/walk.py`).
- *Waiting rows* were added after the graph was built or last updated, so every walk scans them as well.
- `raw_queries` is the caller's matrix of queries, and `values` and `ids` are the results D and I.
"""
