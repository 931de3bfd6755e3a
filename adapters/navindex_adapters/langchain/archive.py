"""A store's file. It is one zip, so that it can be replaced in one step.

store.json        the format's version, the options, and the name of the relevance function
documents.jsonl   a line for each document, in the order of the index's rows: [key, id, text, metadata]
vectors.navindex  the index, whose ids are the keys; absent if no vector was ever added

In version 1 the metadata is plain JSON. Version 2 adds the types of `metadata_json`, `normalize_L2` and `relevance`.
"""

import io
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import BinaryIO, TypeAlias, cast

from langchain_core.documents import Document

import navindex
from navindex import IndexFileError
from navindex.storage.atomic import atomic_write
from navindex_adapters.langchain.collection import Collection
from navindex_adapters.langchain.metadata_json import from_json_object, to_json
from navindex_adapters.langchain.options import Options

Checksums: TypeAlias = tuple[int, ...]  # The CRC of each member, by which a store recognises its own file.

_VERSION = 2
_HEADER = "store.json"
_DOCUMENTS = "documents.jsonl"
_INDEX = "vectors.navindex"
_SIGNS_OF_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, ArithmeticError, EOFError, LookupError),
    *(OSError, RuntimeError, TypeError, ValueError),
)


def names_of(folder: str | os.PathLike[str], index_name: str) -> tuple[str, str]:
    """The names under which a store remembers a file: as given, since a link may be repointed, and the real one."""
    path = Path(folder) / f"{index_name}.navstore"
    return os.path.abspath(path), os.path.realpath(path)


def save(path: Path, collection: Collection, relevance: str | None, own_files: list[Checksums] | None) -> Checksums:
    """Write the file, or leave `path` as it was. With `own_files`, no other file is replaced."""
    header = {"format": _VERSION, **collection.options._asdict(), "relevance": relevance}
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        # atomic_write holds the path's lock, so no other save can come between this check and the rename.
        if own_files is not None and path.is_file() and path.stat().st_size and _checksums_at(path) not in own_files:
            raise FileExistsError(
                f"{path} has been replaced since this store loaded or saved it, so nothing was saved. "
                "Load it again and repeat your changes, or pass overwrite=True to discard the other writer's."
            )
        archive.writestr(_HEADER, json.dumps(header))
        with archive.open(_DOCUMENTS, "w", force_zip64=True) as member:
            for key, document in collection.documents.items():
                member.write(_encode_document(key, document))
        if collection.index is not None:
            with archive.open(_INDEX, "w", force_zip64=True) as member:
                collection.index.save(cast(BinaryIO, member))
        return _checksums(archive)


def load(path: Path) -> tuple[Collection, str | None, Checksums]:
    """The collection and the relevance function's name that `save` wrote, and the file's checksums."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read(_HEADER))
                return _read_collection(archive, header), header.get("relevance"), _checksums(archive)
        except _SIGNS_OF_DAMAGE as error:
            raise IndexFileError(f"cannot read {path} as a NavigableVectorStore: {error}") from error


def _read_collection(archive: zipfile.ZipFile, header: dict) -> Collection:
    if (version := header["format"]) not in range(1, _VERSION + 1):
        raise ValueError(f"it has format {version} and this release reads formats up to {_VERSION}")
    decoder = json.JSONDecoder(object_hook=from_json_object if version > 1 else None)
    documents = {}
    for line in archive.read(_DOCUMENTS).splitlines():
        key, document_id, text, metadata = decoder.decode(line.decode())
        documents[key] = Document(text, id=document_id, metadata=metadata)
    index = navindex.load(io.BytesIO(archive.read(_INDEX))) if _INDEX in archive.namelist() else None
    if list(documents) != ([] if index is None else index.ids.tolist()):
        raise ValueError("its documents and its vectors do not match")
    return Collection(Options(**{name: header[name] for name in Options._fields if name in header}), documents, index)


def _encode_document(key: int, document: Document) -> bytes:
    try:
        metadata = to_json(document.metadata)
    except TypeError as error:
        raise TypeError(f"in the metadata of document {document.id!r}, {error}; nothing was saved") from None
    return f"{json.dumps([key, document.id, document.page_content, metadata])}\n".encode()


def _checksums(archive: zipfile.ZipFile) -> Checksums:
    return tuple(member.CRC for member in archive.infolist())


def _checksums_at(path: Path) -> Checksums | None:
    try:
        with zipfile.ZipFile(path) as archive:
            return _checksums(archive)
    except zipfile.BadZipFile:
        return None
