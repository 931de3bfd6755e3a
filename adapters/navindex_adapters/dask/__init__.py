"""Builds and shards on a Dask cluster. docs/recipes/large.md shows how to start one.

The cluster that `build` and `ShardedIndex` start when they are given no client is closed to the machine's other users.
It listens on loopback only, demands a TLS certificate that is made for it, serves no HTTP, and has a private scratch
folder.

Building one graph
------------------
The client holds the whole index. It finds the near edges, merges each round's results, keeps the checkpoint and tunes
the search. Workers run the proof. Each is sent the vectors once and the edges in each round, through the scheduler
unless the client has `direct_to_workers=True`, and needs room for them twice while it unpacks them. Workers need no
shared storage, and free everything when the build ends. One with another version of navindex is refused.

- If a worker dies, its tasks run elsewhere and the graph is the same. With no worker left, the build waits for one.
- A task that kills more workers than Dask's `allowed-failures` raises `ChildProcessError`.
- A lost scheduler, or workers that keep dying as they receive the vectors, raise `ConnectionError`.

Shards
------
Each row is in one shard, and each search asks every shard and merges the hits by their float64 distances. So the
guarantee, `exact` and `approximation` hold for the whole. Each shard calibrates its own recall and rounds about its own
centres. There are no edges between shards.

Shards are spread evenly, and move when workers join or leave. Dask counts them as unmanaged memory. With `background`,
a change returns once its rows are in the folder, and a shard that is moved does its unsaved graph work again.

A folder of input stands for its Parquet and npy files, with `part.2` before `part.10`; the index's own files are never
input. Named columns are matched by name to those of the first files, in any order and letter case. Other names are
refused unless `columns` is given or both sets are numbered. While a change runs, the folder needs room for its rows as
float32, and for the old and the new file of each shard that is rewritten.

The folder keeps removed and replaced rows until a writer closes the index, or saves it to its own folder. Any `remove`
or `upsert` makes an object a writer. If one is killed, the next writer's `close` erases them. New files get the owner,
mode and ACL of the files that they replace, and a backup lets in no more users than the index does. To restore a
backup, call `ShardedIndex.load("backup").save("index", overwrite=True)`.

Failures of shards
------------------
A search returns the hits of all shards or raises. A change that raises, or is interrupted, is in the folder whole or
not at all.

- If a worker dies, others read its shards from the folder, and its tasks run again. After four deaths under one shard
  in one step, the call raises `RuntimeError`.
- A file that is missing or damaged raises `navindex.IndexFileError`. If the shard is still in memory, `save` writes it
  out.
- With no worker for `timeout` seconds, a call raises `TimeoutError`. The index works again once one joins.
- If the client was closed, a call raises `ConnectionError`.
- If another object has changed the folder, a change raises `RuntimeError` and does nothing. Load the folder again.

This does not cover the loss of the folder, a dead scheduler, a worker that hangs, or a file system that ignores locks.
A reader beside a writer answers from the state that it loaded, and raises `IndexFileError` if it must read a shard
whose files have been replaced.
"""

from navindex.errors import import_extra

import_extra("distributed", "dask")

from navindex_adapters.dask.building import build  # noqa: E402
from navindex_adapters.dask.sharded import ShardedIndex  # noqa: E402

__all__ = ["ShardedIndex", "build"]
