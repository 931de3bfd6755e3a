"""The tuned numbers of the builds, in the order in which a build uses them.

They decide speed, memory and degree. No error bound rests on them: such a number stays beside its bound, and
docs/internals/bounds.md derives it. The cost estimates that choose between two ways of working are in
`certify/costs.py`. Kernels compile these numbers in, so patching one at run time affects only plain Python.

A *block* is up to 64 targets that are computed together. A *panel* holds bounds on the distances from many nodes to
one block; see `certify/panel.py`.
"""

# K-means cells (near/cells.py)

MIN_NODES_PER_CELL = 96  # On average. The nodes of a cell share their candidates, so they should fill a block.
CELLS_PER_SQRT_N = 2.5  # With 2.5·√n cells, assigning nodes to cells costs less than ranking their candidates.
CELLS_PER_NODE = 64  # A node is a candidate in its 64 nearest cells. With fewer, missed neighbours slow searches down.
KMEANS_ITERATIONS = 2  # Cells only supply candidates and overlap widely, so rough ones do.

# Near edges and entry points (near/pruning.py, near/long_edges.py, near/entry_points.py)

NEAR_CANDIDATES = 96  # The nearest nodes that pruning chooses from: three for each edge that it may keep.
REVERSE_EDGE_NODES_PER_TASK = 2048  # Some milliseconds.
REGIONS_PER_SQRT_N = 2.5  # As many as there are cells.
SEARCHES_PER_REGION = 4
FAILURES_OF_ISOLATED_REGION = 2  # Of those. A single failure happens on data with no clusters too.
REGION_SEARCH_BEAM = 16  # Half that of a default search.
FIRST_REGIONS = 32  # See `add_long_edges`.
REGIONS_PER_TASK = 32  # Some milliseconds.
MAX_LONG_EDGES = 8  # Of one node, without those that lead back.
MAX_ENTRY_POINTS = 256  # Every query scores them all, which at this number costs about a tenth of a search.
CHOICES_PER_ENTRY_POINT = 32  # Enough sampled nodes for one of them to lie near the centre of its region.

# Rounds of sweeping and repairing (certify/rounds.py)

PAIRS_PER_NODE = 64  # A round is sized to find this many uncovered pairs for each node, which bounds its memory.
MIN_PAIRS_PER_ROUND = 2_000_000  # Some tens of megabytes, which even a small build may use.
LARGE_ROUND_PAIRS = 8_000_000  # Above this, the number of pairs grows only a third as fast with the nodes.
MAX_ROUND_GROWTH = 6  # A round's size is extrapolated from the rounds before it, to at most 6 times their total.
LAST_ROUND_FACTOR = 2  # The last round may have twice its planned size, which spares a small round after it.
EARLY_MIN_GAIN = 3  # Before the last round, an edge is added only if it covers at least 3 targets.
MIN_TASKS_PER_ROUND = 32  # Tasks are shortened until there are this many, so that threads and workers finish together.
MAX_BLOCKS_PER_TASK = 16  # Neighbouring blocks go to one task: they share their best edges and their rechecks' rows.
PAIRS_PER_REPAIR_TASK = 20_000  # A fraction of a second, so that threads finish together.
MIN_TARGETS_FOR_DISCOUNTS = 16_384  # For fewer targets, measuring every edge's length costs more than it saves.

# The trial that decides whether a sweep rounds its targets coarsely, with AVX2 (certify/rounds.py)

MIN_VALUES_FOR_COARSE_TARGETS = 2_000_000  # Sources times dimensions. Fewer do not repay rounding a block.
TRIAL_SOURCES = 384  # Enough for a stable count of rechecks.
MAX_TRIAL_BLOCKS = 4  # From different parts of the space, since blocks differ in how tightly their targets lie.
BLOCKS_PER_TRIAL_BLOCK = 4  # A sweep must be 4 times as long as its trial to repay it.

# The range of a panel (certify/panel.py)

RANGE_NORM_QUANTILE = 0.98  # The range is fitted to 98% of the nodes, or one outlier would coarsen every bound.
RANGE_NORM_SAMPLE = 4096  # Enough norms for that quantile.
RANGE_DISTANCE_SAMPLE = 48  # Nodes against which a uint8 panel measures its block: under 1% of a large panel.
RANGE_HEADROOM = 1.1  # The largest distance in that sample falls a little short of the largest of all.
WORST_TO_USUAL_ERROR = 10  # The worst-case error of int8 codes over their usual one, in some hundred dimensions.

# The sweep (certify/sweep.py, certify/early_exit.py)

SOURCES_PER_CHUNK = 256  # They take each step together. Their loads are independent, so their cache misses overlap.
EDGES_PER_PASS = 8  # A source tries this many edges between two tests of whether its block is covered.
SWEEP_PREFETCH_EDGES = 192  # Panel rows are prefetched this many edges ahead: about the latency of memory.
EARLY_EXIT_PREFETCH_SOURCES = 8  # The same distance for the early exit, in sources.
MAX_SHARE_FOR_ROWS_ON_DEMAND = 0.2  # If fewer of the nodes are sources, only the panel rows that they read are filled.
MAX_CACHED_PANEL_BYTES = 16 << 20  # A larger panel is read from memory, and then the early exit pays.
MAX_DEGREE_WITHOUT_EARLY_EXIT = 48  # It also pays above this mean degree.
MAX_UNDECIDED_SHARE_FOR_EARLY_EXIT = 0.03  # It is switched off while more of the sources need all their edges anyway.

# Rechecks of close calls (certify/recheck.py)

RECHECK_QUEUE_ENTRIES = 1 << 20  # 13 MB for each thread: room for the close calls of one task.
RECHECK_QUEUE_SEGMENTS = 1 << 16  # A task of 16 blocks on a million sources makes about this many.
RECHECK_PREFETCH_ENTRIES = 8  # Rows are prefetched this many entries ahead.

# Repair (certify/repair.py)

REPAIR_CANDIDATES = 96  # Each costs one panel row for every block of uncovered targets.
REPAIR_TARGET_CANDIDATES = 32  # The nearest uncovered targets are candidates themselves.
REPAIR_EXPANDED_TARGETS = 8  # The neighbours of the 8 nearest are candidates too.
REPAIR_CANDIDATES_PER_TARGET = 12  # A source with few uncovered targets has little to gain from many candidates.
REPAIR_RENEWAL_FACTOR = 4  # Candidates are renewed once the best covers 4 times fewer targets than the first did.

# Data with many ties (certify/ties.py)

TIE_TRIALS = 1000  # Sampled pairs of an edge and a target.
TIE_TOLERANCE = 1e-4  # Of the most that an edge of that length could gain. By chance, under 1% of trials are as close.
MIN_TIE_SHARE = 0.1  # Of the trials. Above it, close calls on far targets count as uncovered.
FAR_TARGET_ERRORS = 4  # A target is far from 4 error bounds on. An edge to the target itself then surely covers it.

# Edges shared by all sources of a dense graph (certify/shared_cover.py). The sample takes 8 MB and under 0.1 s.

SHARED_MIN_NODES = 256  # Fewer sources or targets are repaired in less time than the sample takes.
SHARED_SAMPLE_SOURCES = 8
SHARED_SAMPLE_TARGETS = 4096
SHARED_CANDIDATES = 2048
SHARED_MIN_UNCOVERED_SHARE = 0.05  # Of the sampled pairs. Where fewer are uncovered, the graph will be sparse.
SHARED_MIN_GAIN = 2  # Sampled targets for each source. An edge that covers one has covered itself, or was lucky.
SHARED_MIN_EFFICIENCY = 0.5  # A shared edge must cover half of what each source's own best choice would.
SHARED_MIN_EDGES = 32  # A shorter list saves little time, and is longer than the sources' own lists would be.

# The degree bound (certify/degree_bound.py)

DEGREE_BUDGET_SHARE = 0.25  # Of the panels that the sweep fills.
DEGREE_BUDGET_BASE_CYCLES = 6.25e7  # Some hundredths of a second more, so that a small build has a budget too.
DEGREE_BUDGET_BONUS_CYCLES = 6.25e9  # A second or two more, only for solves that halve a source's cover edges.
PANELS_PER_EXAMINED_SOURCE = 64  # A batch of sources is sized so that each may fill this many panels.
MAX_LOWER_BOUND_TARGETS = 1024  # The targets from which a source's lower bound is computed.
MIN_SOURCES_FOR_FORCED_EDGES = 9  # For fewer sources, examining each costs less than measuring all edges.

# The forecast (certify/forecast.py)

FORECAST_MIN_NODES = 4000  # Even the complete graph on this many nodes is built in seconds.
FORECAST_SOURCES = 24  # Degrees vary little between sources, and each sampled one costs a sweep of all targets.
FORECAST_PAIRS_PER_SOURCE = 48  # The size of its rounds, which should be as many as in the real build.
WARN_SECONDS = 600  # A longer build is worth a warning.

# A reachable graph (certify/reach.py)

RECORDED_ROUTE_NODES = 16  # One cache line for each route. Nearly all routes are shorter.
ROUTES_PER_TASK = 1024  # Some milliseconds.
MAX_STUCK_PAIRS_PER_TASK = 8 * ROUTES_PER_TASK  # Further pairs are left to the next round.

# The `lazy` method on exact distances (lazy/rounds.py, lazy/hard_targets.py)

LAZY_MAX_EXACT_VECTORS = 4096  # Up to here exact distances are quick enough, and there is much less to compile.
LAZY_NEIGHBORS = 256  # Kept for each target. A target that more nodes cover is easy, and meets only a shortlist.
LAZY_SHORTLIST = 192  # The candidates against which easy targets are tested.
LAZY_FIRST_TARGETS = 192  # The hardest targets, with which a source starts: a few hundred nearly decide its cover.
LAZY_OWN_NEIGHBORS = 16  # A source's nearest nodes are hard targets too, whatever their own lists say.
LAZY_SOLVING_ROUNDS = 12  # Rounds that solve each source from scratch. Later ones only add edges, so they end.
LAZY_MIN_QUOTA = 32  # The uncovered targets that a source collects in one sweep, plus twice the mean degree.

# The `lazy` method on int8 codes (lazy/coded_rounds.py, lazy/coded_cover.py, lazy/local_search.py)

CODED_LAZY_NEIGHBORS = 64  # Kept for each target, at 256 bytes a node.
CODED_LAZY_STRIDES = (16, 4)  # The first two sweeps take every 16th and 4th target: a sample exposes a poor cover.
# The steps of local search in each round that solves sources from scratch. The first covers are soon replaced, and a
# last one that fits its targets less closely misses fewer others. Later rounds only add edges: about a tenth too many.
CODED_LAZY_SWAPS = (10, 30, 100, 100, 30)
CODED_LAZY_MIN_QUOTA = 64  # The uncovered targets that a source collects in one sweep, plus twice the mean degree.
CODED_LAZY_MAX_QUOTA = 512  # It bounds the memory of a dense graph.
CODED_LAZY_MAX_TARGETS = 4096  # A source with more hard targets only gains edges, which bounds its time and memory.
CODED_LAZY_BLOCKS_PER_TASK = 4  # Of a sweep. They are neighbours.
CODED_LAZY_SOURCES_PER_TASK = 64  # A fraction of a second, so that threads finish together.
CODED_LAZY_VOTED_CANDIDATES = 192  # The candidates that a source's hard targets choose by a vote.
CODED_LAZY_UNCOVERED_VOTE = 4.0  # A target that the last cover missed has 4 times the vote of one that it covered.
CODED_LAZY_REPLACEMENTS_PER_EDGE = 6  # The nodes nearest to a present neighbour are candidates to replace it.
LOCAL_SEARCH_PENALTY = 0.05  # The weight that a target gains with each swap that leaves it uncovered.
