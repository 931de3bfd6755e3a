"""Compiles kernels to object files, caches those and loads them. Nothing outside this folder imports numba."""
