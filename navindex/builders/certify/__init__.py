"""Cover edges, which carry the proof: sweep all pairs, recheck close calls, repair, bound the degree."""
