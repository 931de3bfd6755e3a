"""The manifest lists the files that make up a sharded index. A file that it does not list is not part of the index."""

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
VERSION = 3
MAX_SHARDS = 4096  # Every search asks every shard, so more would be a mistake.
# The generation, the change that wrote the file, and a random part that differs in each attempt at the write.
FILE_NAME = re.compile(r"([0-9]{8,19})-([0-9a-f]{8})-[0-9a-f]{8}\.(?:navindex|npz|npy|draft)")
SETTINGS = ("d", "metric", "alpha", "recall", "seed", "certify", "background", "precision", "tolerance")
_OLD_DEFAULTS = {"certify": True, "background": False, "precision": 32}  # Versions 1 and 2 leave these out.
_MAX_MANIFEST_BYTES = 2**26  # More than 4,096 shards need, with all their journals.


class File(NamedTuple):
    name: str
    size: int
    checksum: str


class Shard(NamedTuple):
    """`files` is an index file, then its journals in order. A shard that never had a row may have no files."""

    number: int
    rows: int
    files: tuple[File, ...]
    needs_purge: bool = False  # Whether the files may still hold a row that was removed or replaced.


class Manifest(NamedTuple):
    identity: str  # Random, and kept for the life of the index.
    settings: dict[str, Any]
    shards: tuple[Shard, ...] = ()
    generation: int = 0  # The number of commits.
    change: str = ""  # Random. It tells apart two manifests that reached the same generation.
    next_id: int = 0
    columns: tuple[str, ...] = ()  # The names of the columns that `create` read, in the vector's order.
    copy_of: str | None = None  # The identity of the index that was saved here, until the copy itself is changed.

    @property
    def files(self) -> list[File]:
        return [file for shard in self.shards for file in shard.files]


def write_manifest(folder: Path, manifest: Manifest) -> None:
    shards = [
        {"rows": shard.rows, "needs_purge": shard.needs_purge, "files": [file._asdict() for file in shard.files]}
        for shard in manifest.shards
    ]
    fields = {"format": FORMAT, "version": VERSION} | manifest._asdict() | {"shards": shards}
    with atomic_write(folder / MANIFEST) as file:
        file.write(json.dumps(fields | {"checksum": _checksum(fields)}, indent=1).encode())


def read_manifest(folder: Path) -> Manifest | None:
    """Read and check the folder's manifest. Return None if there is none."""
    path = folder / MANIFEST
    try:
        with path.open("rb") as file:
            fields = json.loads(file.read(min(path.stat().st_size, _MAX_MANIFEST_BYTES) + 1))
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
        return _parse(fields if version == VERSION else _upgrade(fields))
    except (KeyError, TypeError, ValueError) as error:
        raise IndexFileError(f"{path} is damaged: {error!r}") from error


def _checksum(fields: dict[str, Any]) -> str:
    return xxhash.xxh3_64_hexdigest(json.dumps(fields, sort_keys=True, separators=(",", ":")).encode())


def _upgrade(fields: dict[str, Any]) -> dict[str, Any]:
    """Fill in the fields that versions 1 and 2 lack."""
    return fields | {
        "identity": _checksum(fields),  # The same at every load, and unique because it covers random file names.
        "settings": _OLD_DEFAULTS | fields["settings"],
        "shards": [shard | {"needs_purge": bool(shard["files"])} for shard in fields["shards"]],
        "columns": [],
        "copy_of": None,
    }


def _parse(fields: dict[str, Any]) -> Manifest:
    check_integer(len(fields["shards"]), "the number of shards", 1, MAX_SHARDS)
    settings = {"tolerance": None} | fields["settings"]
    if set(settings) != set(SETTINGS):
        raise ValueError(f"the settings must be {', '.join(SETTINGS)}")
    return Manifest(
        identity=str(fields["identity"]),
        settings=settings,
        shards=tuple(_parse_shard(number, shard) for number, shard in enumerate(fields["shards"])),
        generation=check_integer(fields["generation"], "generation", 1, 2**62),
        change=str(fields["change"]),
        next_id=check_integer(fields["next_id"], "next_id", 0, 2**63),
        columns=tuple(map(str, fields["columns"])),
        copy_of=fields["copy_of"],
    )


def _parse_shard(number: int, fields: dict[str, Any]) -> Shard:
    files = tuple(File(**file) for file in fields["files"])
    for file in files:
        if not FILE_NAME.fullmatch(file.name):
            raise ValueError(f"{file.name!r} is not the name of a shard's file in this folder")
    return Shard(number, check_integer(fields["rows"], "rows", 0, MAX_ROWS), files, bool(fields["needs_purge"]))
