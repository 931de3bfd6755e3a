"""The constants that steer the tuning. Those that a search reads too are in `search/config.py`."""

# The sample (sample.py, fit.py).
MAX_KEPT_QUERIES = 16_384  # Of those given to `calibrate`. Each costs a scan whenever the index is tuned.
SAMPLE_QUERIES = 1536  # Measured by a calibration. At a recall@10 of 0.99 they show over a hundred misses.
QUICK_SAMPLE_QUERIES = 384  # Enough to choose among shortcuts.
MEANS = {2: 512, 3: 128, 5: 64, 20: 64}  # How many means of each number of rows are guards. Those of 2 are the hardest.
GUARD_ROWS = 256  # Stored rows that are measured beside given queries.
NEWEST_ROW_SHARE = 1 / 16  # The rows of a fresh graph that count as new, and are sampled more.
EQUAL_NORM_SPREAD = 0.01  # If the norms' deviation is under this share of their mean, inner product ranks as distance.
NEAR_COPY_GAP = 1.7  # A group of near copies ends where the squared distances from its row jump by this factor.
MAX_NEAR_COPIES = 300  # In a group that is held out. A larger one overflows a beam, and its queries are scanned.
NEAR_COPY_PILOT_ROWS = 128  # A scan for 300 hits is slow, so only these rows get one, to show how large groups are.
NEAR_COPY_PILOT_FACTOR = 4  # Groups are cut at this many times the pilot's largest; larger ones are too rare.

# The choice of walk codes (code_choice.py).
CODE_TEST_QUERIES = 128  # Each candidate code is tried on this many queries,
CODE_TEST_NEIGHBOURS = 64  # by ranking this many true neighbours of each.
MAX_RERANK_DEPTH = 28  # A code fails a query unless its first this many results hold the true 10 nearest.
RERANK_DEPTH_QUANTILE = 0.995  # The rerank must go deep enough to reach this share of the true 10 nearest.
CODE_LINES = (1, 2, 3, 4, 5, 6, 8, 12, 16)  # The sizes of projected codes that are tried, in cache lines.
MAX_PROJECTED_DIMENSION = 2048  # Beyond this, projecting a query costs more than it saves.
PCA_ROWS_PER_DIMENSION = 6  # The principal axes are fitted on this many rows for each dimension,
PCA_ROW_LIMITS = (1024, 4096)  # within these limits.
CENTRE_ROWS = 128  # Enough where only the centre is fitted.
MIN_AXIS_WIDTH = 1e-3  # A share of the widest. An axis that the sample leaves flat must not get an extreme weight.
CACHE_BYTES = 1 << 19  # A small second-level cache.
CACHED_LINES_PER_LINE = 8  # This many lines in that cache cost as much as one from memory.
BASE_BEAM = 20  # A search needs about this beam, plus one for each place that its rerank goes deep.
DECODED_VALUES_AT_ONCE = 1 << 24  # Of rounded rows: enough for several threads to encode.

# Shortcuts (shortcuts.py, fit.py).
MIN_LEARNING_QUERIES = 2000  # With fewer, most rows answer no query, and all queries are better spent on measuring.
LEARNING_K = 100  # The best rows of each given query that are linked to each other.
MAX_LEARNED_EDGES = 24  # Of a node's 32. The near edges that remain lead to rows that no sample query wanted.
LEARNED_ENTRIES = 48  # Every query scores them all.
PLAIN_ENTRIES = 16  # Of the graph's own entry points, kept beside those for given queries.
ENTRY_THINNING = 4  # With no given queries, a walk is also tried from only one in this many of them.
ENTRY_RANK = 20  # An entry point serves a query if it is among this many of the query's best rows.
SERVED_QUERY_WEIGHT = 0.1  # A query that has an entry point counts for this much when the next one is chosen.
HALF_WEIGHT_RANK = 10  # The rank at which a row counts half as much for a query as its best row does.
MAX_VOTING_QUERIES = 64  # For one node: those that rank it highest. More change little, and hubs would take long.
POPULARITY_EXPONENT = 0.6  # Votes are divided by popularity to this power. At 0 all link to hubs; at 1, to rare rows.
# Where norms matter, the longest 1/64 and the longest 1/8 of the rows are linked by direction, with this many edges.
LONG_ROW_EDGES = {64: 10, 8: 16}
OWN_ANSWER_EDGES = (24, 12, 3)  # The numbers of edges from a row to its own best matches that are tried.
MAX_LONGEST_ROWS = 32_768  # A row's own best matches are sought among these only, which keeps that linear in n.

# Calibration (calibration.py, held_out.py).
WORK_GROWTH = 1.45  # From one measurement to the next; squared while the miss rate is over HIGH_MISS_RATE.
HIGH_MISS_RATE = 0.1
MAX_WORK_JUMP = 2.5  # A slack that raises the cost by more is tried smaller: nothing between could be interpolated.
FIRST_SLACK = 0.02  # In hundreds of dimensions this already widens a beam by half.
MIN_SLACK_STEP = 1e-5  # The estimates are float32.
MAX_SLACK = 8.0  # Three times the distance, which on a navigable graph would leave no row out.
MIN_BEAM_UNDER_SLACK = 4  # The estimate for a single node is too noisy to measure a slack from.
# The settings of the default search that are tried. Each is a pair: the beam to which the slack is added, as a share of
# the fixed beam for the recall (but at least k), and the quantile of the sample's hardness above which a beam grows.
SEARCH_SHAPES = ((0.5, 0.85), (0.0, 0.7))
MAX_MEASURED_BEAM = 1024  # Wider beams take long to measure, and are extrapolated.
CYCLES_PER_MEASUREMENT = 20_000_000  # About 10 ms. Beyond this, only some of the queries are asked.
COST_QUERIES = 16  # Asked in every measurement, for its mean cost. No measurement has fewer.
K10_BUDGET_FACTOR = 4  # Most searches use k=10, so that is calibrated with this many times the two numbers above.
KIND_MISS_FACTOR = 1.5  # An expected kind of query that misses this many times what all do must reach the recall alone.
# The expected queries with near copies held out, and those without, may each miss this many times what is allowed.
SAMPLE_HALF_MISS_FACTOR = 1.35
FIRST_HIT_MISS_FACTOR = 1.6  # The first hit of ten may be missed this many times more often, as its sample is smaller.
GUARD_ALLOWANCE = 0.005  # The recall of a kind of guard may be this much under the asked one.
MEAN_OF_TWO_ALLOWANCE = 0.025  # Unless the rows form clusters, that of means of two rows may be this much under,
MEAN_OF_MORE_ALLOWANCE = 0.012  # and that of means of more rows this much.
CLUSTERED_REMOTENESS = 1.5  # They do if a typical mean of two is this many times as remote as a typical query.
MIN_MISS_RATE = 0.002  # Calibration stops here: its sample cannot resolve much less.
MISS_RATE_FLOORS = (0.1, 0.025, 0.006)  # The first three measurements, from a beam of k / 2, miss at least this.
MAX_GRADUAL_FALL = 5.0  # Of the miss rate, from one measurement to the next. On smooth data it falls 2 to 4 times.
TIE_SHARE = 1e-12  # Float64 scores that differ by less than this share differ only in the order of their sums.
# The beam with which the sample's hardness is measured. A wider one hardly changes the tenth distance.
HARDNESS_BEAM = 24  # The cost of a tolerance is tried with it too.
ARRIVAL_TOLERANCE = 0.1  # Such a walk has arrived if its best score is within this share of the true one.
# The *spread* is the hardness at the sample's 99th percentile divided by the median one.
BEAM_FACTOR_PER_SPREAD = 4.0  # A beam grows by this factor each time that the hardness grows by the spread.
MIN_HARDNESS_SPREAD = 1.25  # Smaller differences are mostly the noise of the codes.
# A query is scanned if its remoteness exceeds this quantile of the sample's, times (scan cost / walk cost) ** exponent.
# The costlier a scan, the rarer it must be: on 100,000 rows, one in a thousand queries would add a tenth to the time.
REMOTE_QUANTILE = 0.995
REMOTE_MARGIN_EXPONENT = 0.13
# Under inner product with given queries, so is a query whose remoteness is this many times below the least of theirs.
LOWEST_REMOTENESS_MARGIN = 1.1
SPACING_EDGES = 8  # A node's spacing is measured on this many of its first edges, which are its shortest.
MAX_COST_GROWTH = 1.5  # If an update makes a search this much costlier, its codes and shortcuts are fitted again.
# Edges that were restored for other queries make a walk look too good: with twice the edges it misses up to half.
# So its misses are multiplied by 1 + this * (restored edges / original edges).
RESTORED_EDGE_GAIN = 1.0
HELD_OUT_MISS_WEIGHT = 0.8  # Where no edges were restored, a held-out row misses more than a new query does.
GUESSED_QUERY_WEIGHT = 2.0  # Where rows say little about the real queries, those miss up to this many times more.
MAX_RESTORED_GROUP = 4  # Held-out nodes of one query. The edges of a larger group of near copies stay inside it.

# The default tolerance (tolerance.py).
TOLERANCE_SHARE = 0.02  # Of the median distance to the nearest row. It adds about 1% to the distances of a search.
TOLERANCE_ROWS = 1024  # On which that median is measured,
TOLERANCE_QUANTILE = 0.56  # as this quantile: nearly four standard deviations of the sample above it.
TOLERANCE_COST_QUERIES = 64  # These show whether a tolerance as large as the rows' rounding is affordable.

# The estimate of what rounded rows cost (rounding_loss.py).
MAX_SILENT_ROUNDING_LOSS = 0.05  # Of recall@10. More gives a warning.
ROUNDING_QUERIES = 256  # The estimate's standard error is then about 0.005.
ROUNDING_NEIGHBOURS = 40  # Of each query, that are ranked again.
ROUNDING_MAX_VALUES = 1 << 23  # Of those neighbours in all. Long rows get fewer queries.
GUESS_MAX_DIMENSION = 2048  # Guessing queries that are unlike the rows costs d³.
GUESS_ROWS_PER_DIMENSION = 5  # With fewer rows, a sample has narrow directions by chance.
FLAT_VARIANCE_FACTOR = 3  # A direction is flat if its variance is under this many times that of the rounding.
SUBSPACE_FLAT_SHARE = 1 / 16  # With more flat directions, the rows lie in a subspace, and most likely the queries too.
