"""The graph builds that scale: near edges, the all-pairs sweep and its repair."""
