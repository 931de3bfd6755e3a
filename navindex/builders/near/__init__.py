"""Near edges: up to 32 pruned edges to close nodes, as in HNSW's base layer. They give speed, and prove nothing."""
