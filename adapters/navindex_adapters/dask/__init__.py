"""Builds on a Dask cluster. docs/scale.md is the manual."""

from navindex.errors import import_extra

import_extra("distributed", "dask")

from navindex_adapters.dask.building import build  # noqa: E402

__all__ = ["build"]
