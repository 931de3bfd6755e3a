"""Rows numbered as FAISS numbers them, by position, on top of a NavigableIndex."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from navindex import NavigableIndex
from navindex.index.internals import sample_queries_of, search_again, settings_of, stored_row
from navindex.index.trailer import use_mapped_rows
from navindex.runtime.threads import spans
from navindex.storage.mapping import MappedFile
from navindex_adapters.faiss import settings
from navindex_adapters.faiss.options import GRAPH_OPTIONS, Options
from navindex_adapters.faiss.scan import FLOAT_MAX, Hits, best, can_match, is_regular, join, scan
from navindex_adapters.faiss.vector import GrowingArray

_VALUES_AT_ONCE = 1 << 22  # 16 MB of float32: small beside an index, and enough to hide the cost of a call.


class Rows:
    """Rows at positions 0 to `count` - 1, which close up after a removal.

    Regular rows are in `core`. Irregular ones, which it refuses for NaN, inf or a huge norm, are kept here and scanned.
    A regular row has three numbers:

    key       its id in `core`; keys count up and never change
    rank      its place among the live rows of `core`
    position  its place among all rows, which is its id in FAISS

    They are equal until a row is removed or an irregular one is added, so results usually need no translation.
    """

    def __init__(self, d: int, metric: str, options: Options) -> None:
        self.d = d
        self.metric = metric
        self.options = options
        self.count = 0
        self.core = options.new_index(max(d, 1), metric)
        # Calibrating builds the graph, so an exact index keeps the queries here until it needs one.
        self.pending_queries: np.ndarray | None = None
        self._sign = 1 if metric == "l2" else -1  # Times a score, it gives a cost.
        # The live keys as of the last removal. Every key from `_later_keys_from` on is live too, so `add` records none.
        self._earlier_keys = np.empty(0, np.int64)
        self._later_keys_from = 0
        self._irregular = GrowingArray(np.empty((0, max(d, 0)), np.float32))
        self._irregular_positions = GrowingArray(np.empty(0, np.int64))
        self._irregular_can_match = GrowingArray(np.empty(0, bool))
        self._keys_are_positions = True

    @classmethod
    def from_saved(cls, core: NavigableIndex, recall: float, irregular: np.ndarray, positions: np.ndarray) -> "Rows":
        """The rows of `core`, whose ids count up from 0, with the `irregular` rows at `positions` among them."""
        facts = settings_of(core)
        saved = {name: facts[name] for name in (*GRAPH_OPTIONS, "background")}
        rows = cls(irregular.shape[1], core.metric, settings.default_options._replace(recall=recall, **saved))
        rows.core = core
        rows.count = core.ntotal + len(irregular)
        rows._add_irregular(irregular, positions)
        return rows

    def with_vectors(self, vectors: np.ndarray) -> "Rows":
        """New rows that hold only `vectors`, with the same options and calibration queries, and no graph."""
        rows = Rows(self.d, self.metric, self.options)
        rows.core = self._empty_core(self.options)
        rows.pending_queries = self.pending_queries
        rows.add(vectors)
        return rows

    def configure(self, changes: Mapping[str, Any]) -> None:
        """Change options. A change of one of `GRAPH_OPTIONS` moves the rows to a new core, which has no graph yet."""
        options = self.options.updated(changes)
        needs_new_graph = any(getattr(options, name) != getattr(self.options, name) for name in GRAPH_OPTIONS)
        if needs_new_graph or (options.progress != self.options.progress and not self.count):
            core = self._empty_core(options)
            core.add(self.core.reconstruct(self.core.ids))
            self.core = core
            self._earlier_keys = np.empty(0, np.int64)
            self._later_keys_from = 0
            self._keys_are_positions = not self._irregular.size()
        self.options = options
        if options.works_in_background != self.core.background:
            self._get_core().background = options.works_in_background
        if options.works_in_background:
            self.apply_pending_queries()  # They would otherwise hold up a search.

    def _empty_core(self, options: Options) -> NavigableIndex:
        core = options.new_index(self.core.d, self.metric)
        core.threads = options.threads or settings.threads
        if (queries := sample_queries_of(self.core)) is not None:
            core.calibrate(queries)  # With no rows yet, this builds nothing.
        return core

    @property
    def irregular_positions(self) -> np.ndarray:
        """The positions of the rows that are not in the core, in ascending order."""
        return self._irregular_positions.view()

    @property
    def matchable_irregular_positions(self) -> np.ndarray:
        """Those of `irregular_positions` that a search could return."""
        return self.irregular_positions[self._irregular_can_match.view()]

    def fill(self, vectors: np.ndarray, file: MappedFile | None) -> None:
        """Add the first rows. If they are mapped from `file` and all regular, they are used in place."""
        if file is not None and len(vectors) and is_regular(vectors).all():
            use_mapped_rows(self.core, vectors, file)
            self.count = len(vectors)
        else:
            self.add(vectors)

    def add(self, vectors: np.ndarray) -> None:
        """Append float32 vectors of any content."""
        try:
            self._get_core().add(vectors)
        except ValueError:
            regular = is_regular(vectors)
            if regular.all() and self.d > 0:
                raise
            if regular.any():
                self.core.add(vectors[regular])
            self._add_irregular(vectors[~regular], self.count + np.flatnonzero(~regular))
        self.count += len(vectors)

    def remove(self, mask: np.ndarray) -> int:
        """Remove the rows of a mask, and return how many they were."""
        if not (removed := int(np.count_nonzero(mask))):
            return 0
        keys = self._keys_of_ranks(np.arange(self.core.ntotal))
        in_core = np.delete(mask, self.irregular_positions)
        self._get_core().remove(keys[in_core])
        self._later_keys_from += len(keys) - len(self._earlier_keys)
        self._earlier_keys = keys[~in_core]
        self._keys_are_positions = False
        if self._irregular.size():
            staying = ~mask[self.irregular_positions]
            positions = self.irregular_positions[staying]
            self._irregular = GrowingArray(self._irregular.view()[staying])
            self._irregular_can_match = GrowingArray(self._irregular_can_match.view()[staying])
            self._irregular_positions = GrowingArray(positions - np.searchsorted(np.flatnonzero(mask), positions))
        self.count -= removed
        return removed

    def take(self, positions: np.ndarray) -> np.ndarray:
        """Copies of the rows at `positions`, which must exist."""
        if not self._irregular.size() and self.d > 0:
            return self.core.reconstruct(self._keys_of_ranks(positions))
        irregular_before = np.searchsorted(self.irregular_positions, positions)
        is_irregular = np.isin(positions, self.irregular_positions)
        vectors = np.empty((len(positions), self.d), np.float32)
        vectors[is_irregular] = self._irregular.view()[irregular_before[is_irregular]]
        if not is_irregular.all():
            vectors[~is_irregular] = self.core.reconstruct(
                self._keys_of_ranks((positions - irregular_before)[~is_irregular])
            )
        return vectors

    def take_one(self, position: int) -> np.ndarray | None:
        """A copy of one row, or None where that needs `take`."""
        return stored_row(self.core, position) if self._keys_are_positions else None

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """All positions and their rows, in pieces that are cheap to copy."""
        for start, stop in spans(self.count, _VALUES_AT_ONCE // max(self.d, 1)):
            positions = np.arange(start, stop)
            yield positions, self.take(positions)

    def build(self, certify: bool | str | None = None) -> None:
        """Bring the graph up to date."""
        self.apply_pending_queries()
        self._get_core().build(certify)

    def apply_pending_queries(self) -> None:
        """Calibrate on `pending_queries`, if there are any."""
        if (queries := self.pending_queries) is not None:
            self._get_core().calibrate(queries)
            self.pending_queries = None

    def wait(self, timeout: float | None) -> bool:
        """`NavigableIndex.wait`."""
        return self._get_core().wait(timeout)

    def search_again(self, query: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray] | None:
        """`search` for one unchecked query if that repeats an earlier walk of the graph, and otherwise None."""
        options = self.options
        if not self._keys_are_positions or self.pending_queries is not None or options.recall is None:
            return None
        return search_again(self.core, query, k, options.recall, options.threads or settings.threads)

    def search(self, queries: np.ndarray, k: int, allowed: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """FAISS's (D, I) among the rows of the mask `allowed`."""
        if self._keys_are_positions or not self._irregular_can_match.view().any():
            try:
                scores, keys = self._search_core(queries, k, allowed)
                return scores, keys if self._keys_are_positions else self._positions_of_keys(keys)
            except ValueError:
                if is_regular(queries).all() and self.d > 0:
                    raise
        regular = is_regular(queries)
        hits = join([])
        if len(query_ids := np.flatnonzero(regular)):
            scores, keys = self._search_core(queries[query_ids], k, allowed)
            found = keys >= 0
            hits = Hits(query_ids[found.nonzero()[0]], self._positions_of_keys(keys[found]), self._sign * scores[found])
        scanned = (best(part, k)[0] for part in self._scan_irregular(queries, regular, FLOAT_MAX, allowed))
        hits, ranks = best(join([hits, *scanned]), k)
        scores = np.full((len(queries), k), self._sign * FLOAT_MAX, np.float32)
        positions = np.full((len(queries), k), -1, np.int64)
        scores[hits.queries, ranks] = self._sign * hits.costs
        positions[hits.queries, ranks] = hits.positions
        return scores, positions

    def range_search(
        self, queries: np.ndarray, threshold: float, allowed: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """FAISS's (lims, D, I): what is strictly better than `threshold` in float32, in order of position."""
        with np.errstate(over="ignore"):
            threshold = float(np.float32(threshold))
        limit = self._sign * threshold
        regular = is_regular(queries)
        parts = list(self._scan_irregular(queries, regular, limit, allowed))
        if len(query_ids := np.flatnonzero(regular)) and limit > (0 if self.metric == "l2" else -np.inf):
            lims, scores, keys = self._core_for_search().range_search(
                queries[query_ids], threshold, exact=self.options.recall is None, allow=self._keys_of_mask(allowed)
            )
            owners = np.repeat(query_ids, np.diff(lims).astype(np.int64))
            hits = Hits(owners, self._positions_of_keys(keys), self._sign * scores)
            parts.append(hits.take(hits.costs < limit))
        hits = join(parts)
        hits = hits.take(np.lexsort((hits.positions, hits.queries)))
        lims = np.searchsorted(hits.queries, np.arange(len(queries) + 1)).astype(np.uint64)
        return lims, self._sign * hits.costs, hits.positions

    def _search_core(self, queries: np.ndarray, k: int, allowed: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        recall = self.options.recall
        allow = self._keys_of_mask(allowed)
        return self._core_for_search().search(queries, k, recall=recall, exact=recall is None, allow=allow)

    def _core_for_search(self) -> NavigableIndex:
        if self.options.recall is not None:
            self.apply_pending_queries()
        return self._get_core()

    def _get_core(self) -> NavigableIndex:
        """`core`, with the current number of threads. Any call may start a build, which takes that from the index."""
        if self.core.threads != (threads := self.options.threads or settings.threads):
            self.core.threads = threads
        return self.core

    def _scan_irregular(
        self, queries: np.ndarray, regular: np.ndarray, limit: float, allowed: np.ndarray | None
    ) -> Iterator[Hits]:
        """The hits that the core cannot give: regular queries on irregular rows, and irregular queries on all."""
        wanted = self._irregular_can_match.view()
        if allowed is not None:
            wanted = wanted & allowed[self.irregular_positions]
        if wanted.any():
            rows = self._irregular.view()[wanted]
            positions = self.irregular_positions[wanted]
            yield from scan(queries, np.flatnonzero(regular), rows, positions, self.metric, limit)
        query_ids = np.flatnonzero(~regular)
        if len(query_ids := query_ids[can_match(queries[query_ids], self.metric)]):
            for positions, rows in self.blocks():
                for hits in scan(queries, query_ids, rows, positions, self.metric, limit):
                    yield hits if allowed is None else hits.take(allowed[hits.positions])

    def _add_irregular(self, vectors: np.ndarray, positions: np.ndarray) -> None:
        self._irregular.extend(vectors)
        self._irregular_positions.extend(positions)
        self._irregular_can_match.extend(can_match(vectors, self.metric))
        self._keys_are_positions &= not len(vectors)

    def _keys_of_mask(self, mask: np.ndarray | None) -> np.ndarray | None:
        """The core's `allow` for a mask of positions."""
        if mask is None or self._keys_are_positions:
            return mask
        return self._keys_of_ranks(np.flatnonzero(np.delete(mask, self.irregular_positions)))

    def _keys_of_ranks(self, ranks: np.ndarray) -> np.ndarray:
        if not self._later_keys_from:
            return ranks
        keys = ranks + (self._later_keys_from - len(self._earlier_keys))
        earlier = ranks < len(self._earlier_keys)
        keys[earlier] = self._earlier_keys[ranks[earlier]]
        return keys

    def _positions_of_keys(self, keys: np.ndarray) -> np.ndarray:
        """The positions of live keys. The padding, -1, stays -1."""
        positions = self._earlier_keys.searchsorted(keys, "right") + np.maximum(keys - self._later_keys_from, -1)
        if count := self._irregular.size():
            positions += (self.irregular_positions - np.arange(count)).searchsorted(positions, "right")
        return positions
