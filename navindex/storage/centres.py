"""The centres that rows are rounded about. The farther a row lies from its centre, the coarser its quantisation step.

Stored rows never change, so centres are only ever added. Any choice is sound: it decides how fine the rounding is.

A centre stays for as long as any row uses it, so a shared centre must never be a copy of one row: that row could not be
removed. An outlier that comes alone still needs a centre near it. It gets an *exclusive* one, which equals the row and
goes with it, and the first neighbour that follows opens a shared centre between the two.

A batch of 64 rows or more is fitted before it is rounded. Smaller ones open a centre at once if they lie four times
farther out than recent rows, and are otherwise fitted after each 64 rows. The number of centres is limited; past that,
rows take the nearest. The int8 codes bound only the rows of the most common centre, so many rows about others slow an
exact scan.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from navindex.codes.int8 import coarse_mean, fitted_centre
from navindex.runtime.threads import NO_FORK
from navindex.storage.planes import Planes

# The int8 codes bound only the rows of the most common centre well, so most rows should share one: home. A row takes
# another centre, or home moves, only where that divides the distance by this factor.
_MIN_GAIN = 1.5
_MIN_EARLY_GAIN = 1.05  # While the table has fewer than _EARLY_ROWS rows, few are left behind when home moves.
_EARLY_ROWS = 1024
_GROUP_GAIN = 2  # The rows of a group are this many times nearer to one of them than to any centre.
_MIN_GROUP_SHARE = 1 / 16  # Of the sample.
_MIN_GROUP_ROWS = 3
_GROUP_SEEDS = 8  # The rows around which groups are looked for.
_BASE_CENTRES = 32  # A table of any size may have these.
_ROWS_PER_CENTRE = 512  # For each further one. Centres then add under 1% to the planes.
_MAX_CENTRES = 256  # Each new row is compared with all.
_as_first_releases = ContextVar("as_first_releases", default=False)


@contextmanager
def without_exclusive_centres() -> Iterator[None]:
    """Choose centres as the first releases did, with exact means and no exclusive centres.

    A shard's journal holds float32 rows, which are rounded again each time that it is read. One that such a release
    wrote must give the rows that it gave then.
    """
    token = _as_first_releases.set(True)
    try:
        yield
    finally:
        _as_first_releases.reset(token)


def nearest_centres(planes: Planes, vectors: np.ndarray, shared_only: bool = False) -> np.ndarray:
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
    # These are squared distances less that to home. Home is favoured by _MIN_GAIN.
    squares[:, planes.home] = (1 / _MIN_GAIN**2 - 1) * np.einsum("ij,ij->i", offsets, offsets)
    if shared_only:
        squares[:, planes.is_exclusive.view(bool)] = np.inf
    return squares.argmin(axis=1)


def choose_centres(planes: Planes, vectors: np.ndarray, count: int) -> tuple[Planes, np.ndarray]:
    """The centre to round each vector about, and the planes with any centres that this opens.

    `count` is the number of rows stored. A vector gets an exclusive centre only if it equals it.
    """
    numbers = nearest_centres(planes, vectors)
    near_exclusive = np.flatnonzero(planes.is_exclusive[numbers])
    neighbours = near_exclusive[(vectors[near_exclusive] != planes.centres[numbers[near_exclusive]]).any(axis=1)]
    for number in np.unique(numbers[neighbours]):
        members = neighbours[numbers[neighbours] == number]
        rows = vectors[members]
        if (distances(rows, planes.centres[number]) * _MIN_GAIN < distances_to_centres(planes, rows)).any():
            planes = _add_centre(planes, _coarse_midpoint(planes.centres[number], rows[0]), count)
        numbers[members] = nearest_centres(planes, rows, shared_only=True)
    return planes, numbers


def _coarse_midpoint(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A point between two rows, on a grid as coarse as their difference. One row and it do not give the other away."""
    gaps = np.subtract(second, first, dtype=np.float64)
    spacing = np.ldexp(1.0, np.frexp(np.sqrt(np.mean(gaps**2)))[1] - 1)
    return (np.floor((first + gaps / 2) / spacing) + 0.5) * spacing


def distances(vectors: np.ndarray, centres: np.ndarray) -> np.ndarray:
    gaps = (vectors - centres).astype(np.float64)
    return np.sqrt(np.einsum("ij,ij->i", gaps, gaps))


def distances_to_centres(planes: Planes, vectors: np.ndarray) -> np.ndarray:
    """From each vector to the shared centre that it would take."""
    return distances(vectors, planes.centres[nearest_centres(planes, vectors, shared_only=True)])


def _max_centres(count: int) -> int:
    return min(_BASE_CENTRES + count // _ROWS_PER_CENTRE, _MAX_CENTRES)


def _add_centre(planes: Planes, centre: np.ndarray, count: int, is_exclusive: bool = False) -> Planes:
    """The planes with one more centre, if there is room. Exclusive ones are guesses, and get half of the room."""
    if len(planes.centres) * (2 if is_exclusive else 1) >= _max_centres(count):
        return planes
    return planes._replace(
        centres=np.vstack([planes.centres, centre.astype(np.float32)]),
        is_exclusive=np.append(planes.is_exclusive, np.uint8(is_exclusive and not _as_first_releases.get())),
    )


def _mean(rows: np.ndarray) -> np.ndarray:
    return rows.mean(axis=0, dtype=np.float64) if _as_first_releases.get() else coarse_mean(rows)


def _is_one_row(centre: np.ndarray, rows: np.ndarray) -> bool:
    """Whether a mean of `rows` is just a row of which most of them are copies."""
    return not _as_first_releases.get() and bool((rows == centre.astype(np.float32)).all(axis=1).mean() > 0.5)


def add_outlier_centre(planes: Planes, vector: np.ndarray, count: int) -> Planes:
    """Give a row that lies far from all centres an exclusive one, unless it has one."""
    is_known = not _as_first_releases.get() and (planes.centres == vector).all(axis=1).any()
    return planes if is_known else _add_centre(planes, vector, count, is_exclusive=True)


def move_home(planes: Planes, sample: np.ndarray, count: int) -> Planes:
    """Move home to the middle of the `sample`, if that is worth it with `count` rows stored."""
    centre = fitted_centre(sample.astype(np.float64), _mean)[0]
    is_whole = np.array_equal(sample, np.rint(sample))
    centre = np.rint(centre) if is_whole else centre
    low = sample.min()
    high = sample.max()
    if is_whole and high - low <= 255:
        # Such rows lose nothing about any centre. About this one, their codes are exact as well.
        is_bytes = low >= 0 and 127 < high <= 255
        centre = np.full_like(centre, 128) if is_bytes else np.clip(centre, high - 127, low + 128)
        gaps = sample - planes.centres[planes.home]
        is_better = not (np.array_equal(gaps, np.rint(gaps)) and gaps.min() >= -128 and gaps.max() <= 127)
    elif count < _EARLY_ROWS:
        now = np.median(distances(sample, planes.centres[planes.home]))
        is_better = np.median(distances(sample, centre)) < now / _MIN_EARLY_GAIN
    else:
        is_better = np.median(distances(sample, centre)) < np.median(distances_to_centres(planes, sample)) / _MIN_GAIN
    if not is_better or _is_one_row(centre, sample) or len(planes.centres) >= _max_centres(count):
        return planes
    return _add_centre(planes, centre, count)._replace(home=len(planes.centres))


def add_group_centres(planes: Planes, sample: np.ndarray, count: int) -> Planes:
    """Add a centre for each large group in the `sample` that lies far from all centres."""
    now = distances_to_centres(planes, sample)
    for seed in dict.fromkeys([now.argmax(), *np.linspace(0, len(sample) - 1, _GROUP_SEEDS).astype(np.intp)]):
        group = sample[_GROUP_GAIN * distances(sample, sample[seed]) < now]
        if len(group) >= max(_MIN_GROUP_ROWS, _MIN_GROUP_SHARE * len(sample)):
            centre = _mean(group).astype(np.float32)
            planes = (add_outlier_centre if _is_one_row(centre, group) else _add_centre)(planes, centre, count)
            now = np.minimum(now, distances(sample, centre))
    return planes
