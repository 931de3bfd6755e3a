"""Rows numbered as FAISS numbers them, by position, on top of a NavigableIndex."""

from collections.abc import Iterator

import numpy as np

from navindex import NavigableIndex
from navindex.checks import check_certify, check_flag
from navindex.runtime.threads import spans
from navindex_adapters.faiss import settings
from navindex_adapters.faiss.scan import FLOAT_MAX, Hits, best, can_match, is_regular, join, scan
from navindex_adapters.faiss.vector import Vector

_VALUES_AT_ONCE = 1 << 22  # 16 MB of float32: small beside an index, and enough to hide the cost of a call.


class Rows:
    """Positions 0 to `count` - 1, which close up after a removal.

    `core` holds the rows that it takes, under keys that count up and never change. The others are set aside. A row's
    rank is its place among the core's live rows, so until a row is removed or set aside, key = rank = position and
    results need no translation.
    """

    def __init__(self, d: int, metric: str, certify: bool | str = True, background: bool = False) -> None:
        self.d = d
        self.metric = metric
        self.count = 0
        self.core = NavigableIndex(max(d, 1), metric, certify=certify)
        self.background = check_flag(background, "background")  # As asked. The core's is off while searches are exact.
        self._sign = 1 if metric == "l2" else -1
        # The live keys as of the last removal. Every key from `_later_keys_from` on is live too, so `add` records none.
        self._earlier_keys = np.empty(0, np.int64)
        self._later_keys_from = 0
        self._aside = Vector(np.empty((0, max(d, 0)), np.float32))
        self._aside_positions = Vector(np.empty(0, np.int64))
        self._aside_can_match = Vector(np.empty(0, bool))
        self._keys_are_positions = True
        # Calibrating builds the graph, so the queries wait here until something needs one.
        self.waiting_queries: np.ndarray | None = None

    @classmethod
    def around(cls, core: NavigableIndex, aside: np.ndarray, aside_positions: np.ndarray) -> "Rows":
        """The rows of `core`, whose ids count up from 0, with `aside` placed among them."""
        rows = cls(aside.shape[1], core.metric, background=core.background)
        rows.core = core
        rows.count = core.ntotal + len(aside)
        rows._set_aside(aside, aside_positions)
        return rows

    @property
    def certify(self) -> bool | str:
        return self.core.info()["certify"]

    def emptied(self) -> "Rows":
        """No rows, and the same choices."""
        rows = Rows(self.d, self.metric, self.certify, self.background)
        rows.follow(self.core.background)
        return rows

    def follow(self, has_recall: bool) -> None:
        """Work in the background if that is asked for, and searches use a graph."""
        if (background := self.background and has_recall) != self.core.background:
            self._core_for(graph=False).background = background
            if background:
                self.take_in_queries()  # They would otherwise hold up a search.

    def set_certify(self, certify: bool | str) -> None:
        """A core keeps the choice that it was made with, so another choice moves the rows to a new one."""
        if (certify := check_certify(certify)) == self.certify:
            return
        core = NavigableIndex(self.core.d, self.metric, certify=certify, threads=settings.threads)
        core.add(self.core.reconstruct(self.core.ids))
        core.background = self.core.background
        self.core = core
        self._earlier_keys = np.empty(0, np.int64)
        self._later_keys_from = 0
        self._keys_are_positions = not self._aside.size()

    @property
    def aside_positions(self) -> np.ndarray:
        """The rising positions of the rows that are not in the core."""
        return self._aside_positions.view()

    @property
    def matchable_aside_positions(self) -> np.ndarray:
        """Those of `aside_positions` that a search could return."""
        return self.aside_positions[self._aside_can_match.view()]

    def add(self, vectors: np.ndarray) -> None:
        """Append float32 vectors of any content."""
        try:
            self._core_for(graph=False).add(vectors)
        except ValueError:
            regular = is_regular(vectors)
            if regular.all() and self.d > 0:
                raise
            if regular.any():
                self.core.add(vectors[regular])
            self._set_aside(vectors[~regular], self.count + np.flatnonzero(~regular))
        self.count += len(vectors)

    def remove(self, doomed: np.ndarray) -> int:
        """Remove the rows of a mask, and return how many they were."""
        if not (removed := int(np.count_nonzero(doomed))):
            return 0
        keys = self._keys_of_ranks(np.arange(self.core.ntotal))
        in_core = np.delete(doomed, self.aside_positions)
        self._core_for(graph=False).remove(keys[in_core])
        self._later_keys_from += len(keys) - len(self._earlier_keys)
        self._earlier_keys = keys[~in_core]
        self._keys_are_positions = False
        if self._aside.size():
            staying = ~doomed[self.aside_positions]
            positions = self.aside_positions[staying]
            self._aside = Vector(self._aside.view()[staying])
            self._aside_can_match = Vector(self._aside_can_match.view()[staying])
            self._aside_positions = Vector(positions - np.searchsorted(np.flatnonzero(doomed), positions))
        self.count -= removed
        return removed

    def take(self, positions: np.ndarray) -> np.ndarray:
        """Copies of the rows at `positions`, which must exist."""
        if not self._aside.size() and self.d > 0:
            return self.core.reconstruct(self._keys_of_ranks(positions))
        before = np.searchsorted(self.aside_positions, positions)
        is_aside = np.isin(positions, self.aside_positions)
        vectors = np.empty((len(positions), self.d), np.float32)
        vectors[is_aside] = self._aside.view()[before[is_aside]]
        if not is_aside.all():
            vectors[~is_aside] = self.core.reconstruct(self._keys_of_ranks((positions - before)[~is_aside]))
        return vectors

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """All positions and their rows, in pieces that are cheap to copy."""
        for start, stop in spans(self.count, _VALUES_AT_ONCE // max(self.d, 1)):
            positions = np.arange(start, stop)
            yield positions, self.take(positions)

    def build(self, certify: bool | str | None = None) -> None:
        """Bring the graph up to date."""
        self._core_for(graph=True).build(certify)

    def take_in_queries(self) -> None:
        """Calibrate on the queries that wait, if there are any."""
        self._core_for(graph=True)

    def wait(self, timeout: float | None) -> bool:
        return self._core_for(graph=False).wait(timeout)

    def search(
        self, queries: np.ndarray, k: int, recall: float | None, allowed: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """FAISS's (D, I) among the rows of the mask `allowed`. With no `recall` it is exact."""
        if self._keys_are_positions or not self._aside_can_match.view().any():
            try:
                scores, keys = self._search_core(queries, k, recall, allowed)
                return scores, keys if self._keys_are_positions else self._positions_of_keys(keys)
            except ValueError:
                if is_regular(queries).all() and self.d > 0:
                    raise
        regular = is_regular(queries)
        hits = join([])
        if len(numbers := np.flatnonzero(regular)):
            scores, keys = self._search_core(queries[numbers], k, recall, allowed)
            found = keys >= 0
            hits = Hits(numbers[found.nonzero()[0]], self._positions_of_keys(keys[found]), self._sign * scores[found])
        scanned = (best(part, k)[0] for part in self._scan_the_rest(queries, regular, FLOAT_MAX, allowed))
        hits, ranks = best(join([hits, *scanned]), k)
        scores = np.full((len(queries), k), self._sign * FLOAT_MAX, np.float32)
        positions = np.full((len(queries), k), -1, np.int64)
        scores[hits.queries, ranks] = self._sign * hits.costs
        positions[hits.queries, ranks] = hits.positions
        return scores, positions

    def range_search(
        self, queries: np.ndarray, threshold: float, recall: float | None, allowed: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """FAISS's (lims, D, I): what is strictly better than `threshold` in float32, in order of position."""
        with np.errstate(over="ignore"):
            threshold = float(np.float32(threshold))
        limit = self._sign * threshold
        regular = is_regular(queries)
        parts = list(self._scan_the_rest(queries, regular, limit, allowed))
        if len(numbers := np.flatnonzero(regular)) and limit > (0 if self.metric == "l2" else -np.inf):
            lims, scores, keys = self._core_for(graph=recall is not None).range_search(
                queries[numbers], threshold, exact=recall is None, allow=self._keys_of_mask(allowed)
            )
            owners = np.repeat(numbers, np.diff(lims).astype(np.int64))
            hits = Hits(owners, self._positions_of_keys(keys), self._sign * scores)
            parts.append(hits.take(hits.costs < limit))
        hits = join(parts)
        hits = hits.take(np.lexsort((hits.positions, hits.queries)))
        lims = np.searchsorted(hits.queries, np.arange(len(queries) + 1)).astype(np.uint64)
        return lims, self._sign * hits.costs, hits.positions

    def _search_core(
        self, queries: np.ndarray, k: int, recall: float | None, allowed: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        allow = self._keys_of_mask(allowed)
        core = self._core_for(graph=recall is not None)
        return core.search(queries, k, recall=recall, exact=recall is None, allow=allow)

    def _core_for(self, graph: bool) -> NavigableIndex:
        # A search or a change may start a build, and builds take their thread count only from the index.
        if self.core.threads != settings.threads:
            self.core.threads = settings.threads
        if graph and (queries := self.waiting_queries) is not None:
            self.core.calibrate(queries)
            self.waiting_queries = None
        return self.core

    def _scan_the_rest(
        self, queries: np.ndarray, regular: np.ndarray, limit: float, allowed: np.ndarray | None
    ) -> Iterator[Hits]:
        """The hits that the core cannot give: regular queries on rows set aside, and other queries on all rows."""
        wanted = self._aside_can_match.view()
        if allowed is not None:
            wanted = wanted & allowed[self.aside_positions]
        if wanted.any():
            rows = self._aside.view()[wanted]
            positions = self.aside_positions[wanted]
            yield from scan(queries, np.flatnonzero(regular), rows, positions, self.metric, limit)
        numbers = np.flatnonzero(~regular)
        if len(numbers := numbers[can_match(queries[numbers], self.metric)]):
            for positions, rows in self.blocks():
                for hits in scan(queries, numbers, rows, positions, self.metric, limit):
                    yield hits if allowed is None else hits.take(allowed[hits.positions])

    def _set_aside(self, vectors: np.ndarray, positions: np.ndarray) -> None:
        self._aside.extend(vectors)
        self._aside_positions.extend(positions)
        self._aside_can_match.extend(can_match(vectors, self.metric))
        self._keys_are_positions &= not len(vectors)

    def _keys_of_mask(self, mask: np.ndarray | None) -> np.ndarray | None:
        return None if mask is None else self._keys_of_ranks(np.flatnonzero(np.delete(mask, self.aside_positions)))

    def _keys_of_ranks(self, ranks: np.ndarray) -> np.ndarray:
        if not self._later_keys_from:
            return ranks
        keys = ranks + (self._later_keys_from - len(self._earlier_keys))
        earlier = ranks < len(self._earlier_keys)
        keys[earlier] = self._earlier_keys[ranks[earlier]]
        return keys

    def _positions_of_keys(self, keys: np.ndarray) -> np.ndarray:
        """Counts the live keys up to each one, so the padding key -1 stays -1."""
        positions = self._earlier_keys.searchsorted(keys, "right") + np.maximum(keys - self._later_keys_from, -1)
        if count := self._aside.size():
            positions += (self.aside_positions - np.arange(count)).searchsorted(positions, "right")
        return positions
