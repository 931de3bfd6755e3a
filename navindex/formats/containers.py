"""Chooses among the named arrays of an HDF5, npz or safetensors file."""

from collections.abc import Collection, Mapping
from pathlib import Path

from navindex.formats.hdf5 import hdf5_shapes, read_hdf5
from navindex.formats.matrix import read_matrix
from navindex.formats.names import is_vector_name, mentions_vector
from navindex.formats.npz import npz_shapes, read_npz
from navindex.formats.reading import Options, Reading, counted, listed, option
from navindex.formats.safetensors import read_tensor, tensors_in

CONTAINERS = {"hdf5": "HDF5", "npz": "npz", "safetensors": "safetensors"}  # Each format, and its name in a message.


def array_shapes(file: Path, kind: str, keys: Collection[str] = ()) -> dict[str, tuple[int, ...]]:
    """Find the name and shape of each array in a container. `keys` are names to look for among HDF5's links too."""
    if kind == "safetensors":
        return {name: tensor.shape for name, tensor in tensors_in(file).items()}
    return hdf5_shapes(file, keys) if kind == "hdf5" else npz_shapes(file)


def read_container(file: Path, kind: str, options: Options) -> Reading:
    """Read one of a container's arrays. The ids are another array, or a column of this one."""
    read = {"hdf5": read_hdf5, "npz": read_npz, "safetensors": read_tensor}[kind]
    shapes = array_shapes(file, kind, [name.lstrip("/") for name in (options.key, options.ids) if name])
    is_column = options.ids is None or (options.ids not in shapes and options.ids.lstrip("-").isdecimal())
    id_key = None if is_column else _choose_key(shapes, options.ids)
    key = _choose_key({name: shape for name, shape in shapes.items() if name != id_key}, options.key)
    array = read(file, key)
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{key!r} holds {array.dtype}; expected real numbers")
    origin = f"array {key!r} of {CONTAINERS[kind]}"
    reading = read_matrix(array, origin, options if is_column else options._replace(ids=None))
    if others := [name for name in shapes if name not in (key, id_key)]:
        reading = reading._replace(left_out=[*reading.left_out, counted("array", others)])
    if id_key is None:
        return reading
    ids = read(file, id_key)
    if ids.shape not in ((count := len(reading.vectors),), (count, 1)):
        raise ValueError(f"{id_key!r} has shape {ids.shape}; expected one id for each of {count:,} vectors")
    return reading._replace(ids=ids.reshape(-1))


def _choose_key(shapes: Mapping[str, tuple[int, ...]], key: str | None) -> str:
    if key is not None:
        if key.lstrip("/") not in shapes:
            raise ValueError(f"there is no array {key!r}; it holds {listed(list(shapes)) or 'none'}")
        return key.lstrip("/")
    matrices = [name for name, shape in shapes.items() if len(shape) == 2] or list(shapes)
    if not matrices:
        raise ValueError("it holds no array")
    chosen, *others = ["train"] if "train" in matrices else matrices
    others = others or [name for name, shape in shapes.items() if _is_passed_over(name, len(shape), chosen)]
    if others:
        raise ValueError(f"choose one of {listed([chosen, *others])} with {option('key')}")
    return chosen


def _is_passed_over(name: str, axes: int, chosen: str) -> bool:
    """Whether the name of an array, or of a group that `chosen` is not in, is a better sign of vectors than its own."""
    own = chosen.split("/")
    parts = set(name.split("/")).difference(own)
    is_named = mentions_vector if axes > 2 else is_vector_name
    return "train" in parts or (any(map(is_named, parts)) and not mentions_vector(own[-1]))
