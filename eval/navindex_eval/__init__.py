"""Benchmarks of navindex and its peers."""
