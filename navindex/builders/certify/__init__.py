"""Adds the cover edges that make a graph navigable.

An edge from a source s to a neighbour u *covers* a target t if u is nearer to t than s is, by the factor alpha. A graph
is navigable when every source covers every target. `rounds.py` gets there by repeating two steps:

1. The *sweep* (`sweep.py`) finds the pairs of a source and a target that no edge covers. Cheap bounds (`panel.py`)
   decide nearly all pairs, and the remaining *close calls* are rechecked exactly (`recheck.py`).
2. *Repair* (`repair.py`) adds edges for those pairs by greedy set cover.

`degree_bound.py` then examines the sources with the most edges. `reach.py` proves the weaker guarantee, "reachable".
"""
