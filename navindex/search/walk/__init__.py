"""Search on the graph. `answer.py` takes a query through these steps:

1. `prepare.py` encodes it and picks the entry points at which it starts.
2. `beam.py` is the beam search, or *walk*, on scores that are estimated from compact codes (`codes/walk.py`).
   `hardness.py` makes it wider for a query that is unlike those that the search was calibrated on.
   `filtered.py` makes it deep enough for a filter, or scans the codes of the allowed nodes in its place.
3. `rerank.py` gives the best candidates their exact scores.
4. `finish.py` takes greedy steps on exact scores over all edges, and proves the tolerance or a radius.
5. Rows that were added after the graph was built are scanned.

A node has up to 32 *near edges*, to close nodes, which the walk follows. Its *cover edges* are the further ones that
make the graph navigable, which the finish follows too. Equal rows share one node.

A graph is *navigable* if greedy search from any node arrives at any stored row that is given as the query. The
*guarantee* is that such a query finds its row, and it rests on step 4 alone. A graph that is only *reachable* promises
this for greedy search from one entry point, so there `route.py` runs that search as well, before step 4.

`plan.py` is the Python side, `state.py` has the records that the kernels work on, and `scheduling.py` shares a batch
between threads.
"""
