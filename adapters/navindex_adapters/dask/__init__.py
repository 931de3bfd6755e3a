"""Builds and shards on a Dask cluster. The manuals are docs/scale.md and docs/sharding.md."""

from navindex.errors import import_extra

import_extra("distributed", "dask")

from navindex_adapters.dask.building import build  # noqa: E402
from navindex_adapters.dask.sharded import ShardedIndex  # noqa: E402

__all__ = ["ShardedIndex", "build"]
