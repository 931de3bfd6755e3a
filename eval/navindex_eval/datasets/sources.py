"""From what a user types to vectors: a standard name, a file, a TEXMEX folder or a Hugging Face dataset."""

import difflib
from pathlib import Path
from typing import Any, NamedTuple

from navindex.errors import import_extra
from navindex.formats import read_vectors
from navindex.formats.arrow import read_table
from navindex.formats.reader import array_names, declared_metric
from navindex.formats.reading import Options
from navindex_eval.datasets.dataset import Source
from navindex_eval.datasets.download import cache_folder, download
from navindex_eval.datasets.standard import STANDARD_SETS

_TEXMEX_BASE = "*base.[fb]vecs"


class SourceOptions(NamedTuple):
    file_options: dict[str, Any]
    metric: str | None = None
    query_file: Path | None = None
    split: str = "train"
    config: str | None = None
    mirror: str | None = None
    learn: bool = False  # Whether to read the learn queries, which can be as large as the rows.
    learn_file: Path | None = None  # Has learn queries to use in place of the dataset's.


def check_exists(name: str) -> None:
    """Refuse a misspelt dataset at once, not after the ones before it have run."""
    if not (name.startswith("hf:") or Path(name).exists() or _is_known(name)):
        known = [*STANDARD_SETS, *(file.stem for file in cache_folder().glob("*.hdf5"))]
        hint = "".join(f"; did you mean {match}?" for match in difflib.get_close_matches(name, known, 1))
        raise ValueError(f"{name}: there is no such file, folder or standard dataset{hint}")


def open_source(name: str, options: SourceOptions) -> Source:
    check_exists(name)
    path = Path(name)
    if name.startswith("hf:") or (path / "state.json").exists() or (path / "dataset_dict.json").exists():
        source = _hugging_face(name.removeprefix("hf:"), options)
    # A folder of results is often named after its dataset, and must not hide it.
    elif path.is_dir() and (any(path.glob(_TEXMEX_BASE)) or not _is_known(name)):
        source = _texmex(path)
    elif path.exists() and not path.is_dir():
        source = _file(path, options)
    else:
        if not _cached(name).is_file():
            standard = STANDARD_SETS[name]
            server = (options.mirror or standard.server).rstrip("/")
            download(f"{server}/{name}.hdf5", _cached(name), standard.check_file)
        source = _file(_cached(name), options)
    text_options = {option: value for option, value in options.file_options.items() if option != "key"}
    if options.query_file is not None:
        source = source._replace(queries=read_vectors(options.query_file, **text_options), neighbors=None, learn=None)
    if options.learn_file is not None:
        source = source._replace(learn=read_vectors(options.learn_file, **text_options))
    return source._replace(metric=options.metric or source.metric)


def _cached(name: str) -> Path:
    return cache_folder() / f"{name}.hdf5"


def _is_known(name: str) -> bool:
    return name in STANDARD_SETS or _cached(name).is_file()


def _file(file: Path, options: SourceOptions) -> Source:
    settings = options.file_options
    names = array_names(file)
    is_benchmark = settings.get("key") in (None, "train") and "train" in names and "test" in names
    learns = is_benchmark and options.learn and "learn" in names
    return Source(
        file.stem,
        read_vectors(file, **settings),
        read_vectors(file, **{**settings, "key": "test"}) if is_benchmark else None,
        read_vectors(file, key="neighbors") if is_benchmark and "neighbors" in names else None,
        options.metric or declared_metric(file),
        read_vectors(file, **{**settings, "key": "learn"}) if learns else None,
    )


def _texmex(folder: Path) -> Source:
    def part(pattern: str) -> Any:
        files = sorted(folder.glob(pattern))
        if len(files) > 1:
            raise ValueError(f"both {files[0].name} and {files[1].name} match {pattern}; name one file instead")
        return read_vectors(files[0]) if files else None

    if (rows := part(_TEXMEX_BASE)) is None:
        raise ValueError("the folder has no *base.fvecs or *base.bvecs; for a folder of data files write hf:FOLDER")
    return Source(folder.resolve().name, rows, part("*query.[fb]vecs"), part("*groundtruth.ivecs"), "l2")


def _hugging_face(name: str, options: SourceOptions) -> Source:
    datasets = import_extra("datasets", "datasets")
    try:
        if (Path(name) / "state.json").exists() or (Path(name) / "dataset_dict.json").exists():
            data = datasets.load_from_disk(name)
        else:
            data = datasets.load_dataset(name, options.config, split=options.split)
    except Exception as error:  # The library's errors share no base class.
        raise ValueError(f"it cannot be loaded as a Hugging Face dataset: {error}") from error
    if isinstance(data, dict):
        if options.split not in data:
            raise ValueError(f"there is no split {options.split!r}; choose one of {', '.join(data)} with --split")
        data = data[options.split]
    reading = read_table(data.with_format("arrow")[:], Options(columns=options.file_options.get("columns")))
    return Source(Path(name).name if Path(name).exists() else name, reading.vectors)
