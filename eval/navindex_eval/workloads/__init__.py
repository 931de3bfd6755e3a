"""Benchmarks of what applications do with an index, each against a yardstick in the same run."""
