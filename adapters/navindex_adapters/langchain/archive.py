"""A store's file: a zip of JSON and the index. It is one file so that it can be replaced in one step."""

import io
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, cast

import numpy as np
from langchain_core.documents import Document

import navindex
from navindex import IndexFileError, NavigableIndex
from navindex.storage.atomic import atomic_write

_FORMAT = 1
_SETTINGS = "store.json"
_DOCUMENTS = "documents.jsonl"
_INDEX = "vectors.navindex"
_SIGNS_OF_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, OSError, RuntimeError, TypeError, ValueError)


class Settings(NamedTuple):
    """The constructor's keywords. Older files lack those that have a default."""

    metric: str
    recall: float | None
    certify: bool | str = True
    background: bool = False
    precision: int = 32


class Contents(NamedTuple):
    """All that a store saves. `documents` goes by the ids of `index`, which is absent until a vector is added."""

    settings: Settings
    documents: dict[int, Document]
    vectors: NavigableIndex | None


def save(path: Path, contents: Contents) -> None:
    """Write `contents`, or leave `path` as it was."""
    settings = {"format": _FORMAT, **contents.settings._asdict()}
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_SETTINGS, json.dumps(settings))
        with archive.open(_DOCUMENTS, "w", force_zip64=True) as member:
            for key, document in contents.documents.items():
                member.write(_encode(key, document))
        if contents.vectors is not None:
            with archive.open(_INDEX, "w", force_zip64=True) as member:
                contents.vectors.save(cast(BinaryIO, member))


def load(path: Path) -> Contents:
    """What `save` wrote, or IndexFileError."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _read(archive)
        except _SIGNS_OF_DAMAGE as error:
            raise IndexFileError(f"cannot read {path} as a NavigableVectorStore: {error}") from error


def _read(archive: zipfile.ZipFile) -> Contents:
    settings = json.loads(archive.read(_SETTINGS))
    if settings["format"] != _FORMAT:
        raise ValueError(f"it has format {settings['format']} and this release reads format {_FORMAT}")
    documents = {}
    for line in archive.read(_DOCUMENTS).splitlines():
        key, name, text, metadata = json.loads(line)
        documents[key] = Document(text, id=name, metadata=metadata)
    index = navindex.load(io.BytesIO(archive.read(_INDEX))) if _INDEX in archive.namelist() else None
    if list(documents) != ([] if index is None else index.ids.tolist()):
        raise ValueError("its documents and its vectors do not match")
    return Contents(
        Settings(**{name: settings[name] for name in Settings._fields if name in settings}), documents, index
    )


def _encode(key: int, document: Document) -> bytes:
    try:
        line = json.dumps([key, document.id, document.page_content, _plain(document.metadata)])
    except TypeError as error:
        raise TypeError(
            f"the metadata of document {document.id!r} is not JSON, so nothing was saved: {error}"
        ) from None
    return f"{line}\n".encode()


def _plain(value: Any) -> Any:
    """`value` with Python's numbers for numpy's. Keys must be strings, or JSON would change them unasked."""
    if isinstance(value, dict):
        if others := [key for key in value if not isinstance(key, str)]:
            raise TypeError(f"the key {others[0]!r} is not a string")
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biufU":
        return value.tolist()
    return value
