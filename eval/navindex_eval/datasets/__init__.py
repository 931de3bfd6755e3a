"""Benchmark sets: where they come from, and their true neighbours."""
