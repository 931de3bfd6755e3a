"""By how much an edge between vectors must cover its target. docs/bounds.md derives what it has to absorb."""

# On squared distances. A search rounds in another way than the build did, and must still move on.
MARGIN = 1e-5
