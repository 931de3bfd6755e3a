"""The file that says which files make up a sharded index. Nothing else in its folder counts."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import xxhash

from navindex.checks import MAX_ROWS, check_integer
from navindex.errors import IndexFileError
from navindex.storage.atomic import atomic_write

MANIFEST = "manifest.json"
FORMAT = "navindex-sharded"
VERSION = 2  # The first with `precision`. A manifest that lacks that setting is written as version 1.
MAX_SHARDS = 4096  # Every search asks every shard, so more would be a mistake.
# The generation, the change that wrote the file, and a part that is new at each attempt.
FILE_NAME = re.compile(r"([0-9]{8,19})-([0-9a-f]{8})-[0-9a-f]{8}\.(?:navindex|npz|npy)")
_LARGEST_MANIFEST = 2**26  # Bytes: more than the most shards need, with all their deltas.
_SETTINGS = {"d", "metric", "alpha", "recall", "seed"}
OPTIONAL_SETTINGS = {"certify": True, "background": False, "precision": 32}  # Left out where they have these values.


class File(NamedTuple):
    name: str
    size: int
    checksum: str


class Shard(NamedTuple):
    """`files` is a saved index, then the changes to it in order. A shard that never had a row may have none."""

    number: int
    rows: int
    files: tuple[File, ...]


class Manifest(NamedTuple):
    generation: int
    change: str  # Tells apart two manifests that reached the same generation.
    settings: dict[str, Any]
    next_id: int
    shards: tuple[Shard, ...]

    @property
    def files(self) -> list[File]:
        return [file for shard in self.shards for file in shard.files]


def write_manifest(folder: Path, manifest: Manifest) -> None:
    shards = [{"rows": shard.rows, "files": [file._asdict() for file in shard.files]} for shard in manifest.shards]
    version = VERSION if "precision" in manifest.settings else 1
    fields = {"format": FORMAT, "version": version} | manifest._asdict() | {"shards": shards}
    with atomic_write(folder / MANIFEST) as file:
        file.write(json.dumps(fields | {"checksum": _checksum(fields)}, indent=1).encode())


def read_manifest(folder: Path) -> Manifest | None:
    """None if the folder has no manifest."""
    path = folder / MANIFEST
    try:
        with path.open("rb") as file:
            fields = json.loads(file.read(min(path.stat().st_size, _LARGEST_MANIFEST) + 1))
    except FileNotFoundError:
        return None
    except (ValueError, RecursionError) as error:
        raise IndexFileError(f"{path} is damaged or is not the manifest of a sharded index: {error}") from error
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise IndexFileError(f"{path} is not the manifest of a sharded index")
    if isinstance(version := fields.get("version"), int) and version > VERSION:
        raise IndexFileError(f"{path} has format version {version}, newer than this release's {VERSION}; upgrade")
    if fields.pop("checksum", None) != _checksum(fields):
        raise IndexFileError(f"{path} is damaged: its checksum does not match")
    try:
        return _parsed(fields)
    except (KeyError, TypeError, ValueError) as error:
        raise IndexFileError(f"{path} is damaged: {error!r}") from error


def _checksum(fields: dict[str, Any]) -> str:
    return xxhash.xxh3_64_hexdigest(json.dumps(fields, sort_keys=True, separators=(",", ":")).encode())


def _parsed(fields: dict[str, Any]) -> Manifest:
    check_integer(len(fields["shards"]), "the number of shards", 1, MAX_SHARDS)
    if set(fields["settings"]) - set(OPTIONAL_SETTINGS) != _SETTINGS:
        raise ValueError(f"the settings must be {', '.join(sorted(_SETTINGS))}")
    manifest = Manifest(
        check_integer(fields["generation"], "generation", 1, 2**62),
        str(fields["change"]),
        dict(fields["settings"]),
        check_integer(fields["next_id"], "next_id", 0, 2**63),
        tuple(
            Shard(number, check_integer(shard["rows"], "rows", 0, MAX_ROWS), tuple(File(**f) for f in shard["files"]))
            for number, shard in enumerate(fields["shards"])
        ),
    )
    for file in manifest.files:
        if not FILE_NAME.fullmatch(file.name):
            raise ValueError(f"{file.name!r} is not the name of a shard's file in this folder")
    return manifest
