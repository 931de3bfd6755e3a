"""The centres that rows are rounded about. A row's step is set by how far it lies from its centre.

Stored rows never change, so centres are only ever added. Any choice is sound: it decides how fine the rounding is.
"""

import numpy as np

from navindex.codes.int8 import fitted_centre
from navindex.runtime.threads import NO_FORK
from navindex.storage.planes import Planes

# Codes bound well only the rows of one centre. So a row leaves home, or home moves, only to come so many times nearer.
_GAIN = 1.5
_EARLY_GAIN = 1.05  # While few rows are stored, few are left behind.
_EARLY_ROWS = 1024
_GROUP_GAIN = 2  # The rows of a group are so many times nearer to one of them than to any centre.
_GROUP_SHARE = 1 / 16
_SMALLEST_GROUP = 3
_PIVOTS = 8
_FREE_CENTRES = 32
_ROWS_A_CENTRE = 512  # Past the free ones. Centres then add under 1% to the planes.
_MOST_CENTRES = 256  # Each new row is compared with all.


def nearest_centres(planes: Planes, vectors: np.ndarray) -> np.ndarray:
    """For each vector, home, or else a centre that is much nearer."""
    if len(planes.centres) == 1:
        return np.zeros(len(vectors), np.intp)
    home = planes.centres[planes.home]
    centres = np.subtract(planes.centres, home, dtype=np.float64)
    offsets = np.subtract(vectors, home, dtype=np.float64)
    with NO_FORK:
        squares = offsets @ centres.T
    squares *= -2
    squares += np.einsum("ij,ij->i", centres, centres)
    # These lack each vector's own square, so home stands at 0.
    squares[:, planes.home] = (1 / _GAIN**2 - 1) * np.einsum("ij,ij->i", offsets, offsets)
    return squares.argmin(axis=1)


def distances(vectors: np.ndarray, centres: np.ndarray) -> np.ndarray:
    gaps = (vectors - centres).astype(np.float64)
    return np.sqrt(np.einsum("ij,ij->i", gaps, gaps))


def distances_to_centres(planes: Planes, vectors: np.ndarray) -> np.ndarray:
    return distances(vectors, planes.centres[nearest_centres(planes, vectors)])


def _room(count: int) -> int:
    return min(_FREE_CENTRES + count // _ROWS_A_CENTRE, _MOST_CENTRES)


def _with_centre(planes: Planes, centre: np.ndarray) -> Planes:
    return planes._replace(centres=np.vstack([planes.centres, centre.astype(np.float32)]))


def with_home(planes: Planes, sample: np.ndarray, count: int) -> Planes:
    """Home moves to the middle of the `sample`, if that is worth it with `count` rows stored."""
    centre = fitted_centre(sample.astype(np.float64))[0]
    if np.array_equal(sample, np.rint(sample)):
        centre = np.rint(centre)
        low = sample.min()
        high = sample.max()
        if high - low <= 255:
            # Such rows lose nothing about any centre. About this one, their codes are exact as well.
            is_bytes = low >= 0 and 127 < high <= 255
            centre = np.full_like(centre, 128) if is_bytes else np.clip(centre, high - 127, low + 128)
            gaps = sample - planes.centres[planes.home]
            fits = np.array_equal(gaps, np.rint(gaps)) and gaps.min() >= -128 and gaps.max() <= 127
            return planes if fits else _moved(planes, centre, count)
    if count < _EARLY_ROWS:
        now = np.median(distances(sample, planes.centres[planes.home])) / _EARLY_GAIN
    else:
        now = np.median(distances_to_centres(planes, sample)) / _GAIN
    return _moved(planes, centre, count) if np.median(distances(sample, centre)) < now else planes


def _moved(planes: Planes, home: np.ndarray, count: int) -> Planes:
    if len(planes.centres) >= _room(count):
        return planes
    return _with_centre(planes, home)._replace(home=len(planes.centres))


def with_groups(planes: Planes, sample: np.ndarray, count: int) -> Planes:
    """A centre for each large group in the `sample` that lies far from all centres."""
    now = distances_to_centres(planes, sample)
    for pivot in dict.fromkeys([now.argmax(), *np.linspace(0, len(sample) - 1, _PIVOTS).astype(np.intp)]):
        group = sample[_GROUP_GAIN * distances(sample, sample[pivot]) < now]
        if len(group) >= max(_SMALLEST_GROUP, _GROUP_SHARE * len(sample)) and len(planes.centres) < _room(count):
            planes = _with_centre(planes, group.mean(axis=0, dtype=np.float64))
            now = np.minimum(now, distances(sample, planes.centres[-1]))
    return planes


def with_pioneer(planes: Planes, vector: np.ndarray, count: int) -> Planes:
    """A far row that came alone becomes a centre, in case more follow. Such guesses get half of the room."""
    return _with_centre(planes, vector) if 2 * len(planes.centres) < _room(count) else planes
