"""The `lazy` method: set cover with lazily added constraints.

A source's *hard* targets are those that few nodes cover. They nearly decide its edges, so each source is solved on
those alone. A sweep then finds the targets that the edges miss, which join the hard ones for the next round.

There are two implementations. `rounds.py` and `hard_targets.py` use exact distances, which is all that a matrix or a
callable has. `coded_rounds.py`, `coded_cover.py` and `local_search.py` use the int8 codes and the sweep of the hybrid
build, which large sets of vectors need: on 8,000 SIFT descriptors it is over three times as fast.
"""
