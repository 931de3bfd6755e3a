"""Changes to a sharded index's folder: new files that nothing refers to, then one new manifest that does."""

import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

import locket  # It comes with distributed.
import xxhash

from navindex.errors import IndexFileError
from navindex.storage.atomic import atomic_write
from navindex_adapters.dask.shard_manifest import FILE_NAME, File, Manifest, Shard, read_manifest, write_manifest


class Draft(NamedTuple):
    """A change that is being written. Workers get a copy."""

    folder: Path
    generation: int
    change: str

    def new_path(self, suffix: str) -> Path:
        """Never the same twice, so a task that is run again, or runs late, overwrites nothing."""
        return self.folder / f"{self.generation:08}-{self.change}-{secrets.token_hex(4)}.{suffix}"

    def write(self, suffix: str, fill: Callable[[BinaryIO], object]) -> File:
        """A new file, synced to storage."""
        path = self.new_path(suffix)
        with atomic_write(path) as stream:
            fill(stream)
        return File(path.name, path.stat().st_size, _checksum(path))


@contextmanager
def drafting(folder: Path, parent: Manifest | None) -> Iterator[Draft]:
    """A change that follows `parent`. Whatever it wrote and did not commit is deleted at the end."""
    check_current(folder, parent)
    draft = Draft(folder, parent.generation + 1 if parent else 1, secrets.token_hex(4))
    try:
        yield draft
    except (OSError, ValueError):
        check_current(folder, parent)  # A writer that got in first deletes our files, and is then the real cause.
        raise
    finally:
        with suppress(OSError):
            _delete_unused(folder, read_manifest(folder), lambda _, change: change == draft.change)


def commit(folder: Path, parent: Manifest | None, manifest: Manifest) -> None:
    """Replace `parent` by `manifest`, unless another writer has replaced it first."""
    with locket.lock_file(str(folder / "lock")):
        check_current(folder, parent)
        for shard in set(manifest.shards) - set(parent.shards if parent else ()):
            check_files(folder, shard, read=False)  # A worker's folder of this name may not be the client's.
        write_manifest(folder, manifest)
    with suppress(OSError):  # Later generations belong to writers that have already opened this one.
        _delete_unused(folder, manifest, lambda generation, _: generation <= manifest.generation)


def check_current(folder: Path, manifest: Manifest | None) -> None:
    if read_manifest(folder) != manifest:
        raise RuntimeError(f"{folder} was changed by another writer, so this call changed nothing; load it again")


def check_files(folder: Path, shard: Shard, *, read: bool = True) -> None:
    """Check that a shard's files have the sizes in the manifest and, with `read`, the checksums."""
    for file in shard.files:
        path = folder / file.name
        try:
            if (size := path.stat().st_size) != file.size:
                fault = f"is damaged: it has {size:,} bytes, not {file.size}"
            elif read and _checksum(path) != file.checksum:
                fault = "is damaged: its checksum does not match"
            else:
                continue
        except FileNotFoundError:
            fault = "is missing. All machines must see this folder; if another writer has changed it, load it again"
        except OSError as error:
            fault = f"cannot be read: {error.strerror}"
        raise IndexFileError(f"shard {shard.number} cannot be opened: {path} {fault}")


def _checksum(path: Path) -> str:
    digest = xxhash.xxh3_64()
    with path.open("rb") as stream:
        while block := stream.read(2**20):
            digest.update(block)
    return digest.hexdigest()


def _delete_unused(folder: Path, manifest: Manifest | None, is_over: Callable[[int, str], bool]) -> None:
    used = {file.name for file in manifest.files} if manifest else set()
    for path in folder.iterdir():
        # The temporary file of a writer that was killed is named ".NAME.RANDOM.tmp".
        name = path.name[1:].rsplit(".", 2)[0] if path.match(".*.tmp") else path.name
        if (parts := FILE_NAME.fullmatch(name)) and path.name not in used and is_over(int(parts[1]), parts[2]):
            path.unlink(missing_ok=True)
