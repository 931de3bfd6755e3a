"""Builds on a Dask cluster. docs/scale.md is the manual."""
