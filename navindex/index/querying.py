"""Takes a checked search to its plans: picks the snapshot, builds if it must, and splits a batch by its filters."""

import numpy as np

from navindex.checks import as_rows
from navindex.graph.guarantee import Guarantee
from navindex.index.filters import Restriction, select
from navindex.index.manager import SnapshotManager
from navindex.index.state import Snapshot
from navindex.search.hits import Results
from navindex.search.plan import Plan, Request, cached_plan, remember
from navindex.search.radius import search_within_radius
from navindex.search.walk.plan import WalkPlan

_IMMUTABLE = {int, float, bool, type(None), np.int32, np.int64, np.float32, np.float64}


def searchable(manager: SnapshotManager, raw_queries: np.ndarray | None, needs_graph: bool = True) -> Snapshot:
    # A bad query should not have to wait for a build.
    return manager.searchable(needs_graph, lambda: raw_queries is None or as_rows(raw_queries, "q"))


def with_tolerance(manager: SnapshotManager, request: Request, snapshot: Snapshot) -> Request:
    """A tolerance that was asked for, and that the graph cannot prove, makes the request exact."""
    tolerance = manager.tolerance_of(snapshot)
    if tolerance and not snapshot.is_navigable:
        return request._replace(exact=True)
    return request._replace(tolerance=tolerance)


def search(
    manager: SnapshotManager, asked: tuple, restrictions: list[Restriction], raw_queries: np.ndarray, threads: int
) -> Results:
    """`NavigableIndex.search`. `asked` has the first fields of a `Request`, and is the key of its plans."""
    snapshot = manager.snapshot
    if (request := snapshot.requests.get(asked)) is None:
        snapshot, request = _prepare(manager, Request(*asked), raw_queries)
        remember(snapshot.requests, asked, request)

    def answer(restriction: Restriction, queries: np.ndarray) -> Results:
        return cached_plan(snapshot, asked, request, select(snapshot, restriction), threads).search(queries, threads)

    if len(restrictions) == 1:
        return answer(restrictions[0], raw_queries)
    as_rows(raw_queries, "q")  # So that an error has the query's place in the whole batch.
    order = np.argsort([query for restriction in restrictions for query in restriction.queries or ()])
    values, ids = zip(*(answer(one, raw_queries.take(one.queries or [], axis=0)) for one in restrictions), strict=True)
    return np.concatenate(values)[order], np.concatenate(ids)[order]


def search_again(manager: SnapshotManager, arguments: tuple, query: np.ndarray, threads: int | None) -> Results | None:
    """Answer one query by the walk that an earlier call with these `arguments` took, or return None.

    A search pushes the interpreter out of the processor's caches, so checking the arguments again would add a tenth
    to the time of a short search.
    """
    snapshot = manager.snapshot
    try:
        walk = snapshot.walks.get(arguments)
    except TypeError:  # An argument cannot be hashed.
        return None
    if walk is None:
        return None
    if snapshot.table.file is not None:
        snapshot.table.file.check_before_search()
    return walk.search_one(query, threads or manager.asked_threads)


def remember_walk(snapshot: Snapshot, arguments: tuple, plan: Plan) -> None:
    """Keep the plan of a call with no filter for `search_again`, if it is a walk and the arguments cannot change."""
    if type(plan) is WalkPlan and _IMMUTABLE.issuperset(arguments[-1]):
        remember(snapshot.walks, arguments, plan)


def _prepare(manager: SnapshotManager, request: Request, raw_queries: np.ndarray) -> tuple[Snapshot, Request]:
    """The snapshot to search, and the request as that snapshot must answer it."""
    if request.approximation and manager.settings.metric == "ip":
        if request.approximation > 1:
            raise ValueError(
                f"approximation={request.approximation:g} is a ratio of distances, which inner product lacks; "
                "use 1, or recall"
            )
        request = request._replace(exact=True)
    needs_graph = bool(request.beam or request.approximation)
    snapshot = manager.snapshot if request.exact else searchable(manager, raw_queries, needs_graph)
    if request.approximation and not request.exact and snapshot.built is not None and not snapshot.built.certified:
        if not manager.settings.background and snapshot.built.aim != Guarantee.NAVIGABLE:
            raise ValueError("approximation needs a certified graph; call build(certify=True) first")
        request = request._replace(exact=True)
    manager.check_rounding(snapshot)
    return snapshot, with_tolerance(manager, request, snapshot)


def range_search(
    manager: SnapshotManager, radius: np.float32, exact: bool, restrictions: list[Restriction], raw_queries: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`NavigableIndex.range_search`."""
    manager.snapshot.table.check_file()
    snapshot = manager.snapshot if exact else searchable(manager, raw_queries, False)
    manager.check_rounding(snapshot)
    request = with_tolerance(manager, Request(1, 0, manager.settings.recall, exact), snapshot)
    parts = []
    for restriction in restrictions:
        chosen = np.arange(len(raw_queries)) if restriction.queries is None else np.array(restriction.queries)
        selection = select(snapshot, restriction)
        parts += search_within_radius(snapshot, selection, raw_queries, chosen, radius, request, manager.asked_threads)
    owners, values, ids = parts[0]
    if len(parts) > 1:
        owners, values, ids = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(owners, kind="stable")
        owners, values, ids = (part[order] for part in (owners, values, ids))
    return owners.searchsorted(np.arange(len(raw_queries) + 1)).view(np.uint64), values, ids
