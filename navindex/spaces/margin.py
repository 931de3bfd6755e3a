"""By how much an edge between vectors must cover its target. docs/internals/bounds.md derives what it has to absorb."""

# A share of the squared distance. A search rounds differently from the build, and must still see the edge as progress.
MARGIN = 1e-5
