"""The tuned numbers of the search.

They decide how fast a search is and which plan it takes. No guarantee rests on them: the allowances for rounding stand
beside the bounds that use them, and docs/internals/bounds.md derives those.
"""

# The cost model (costs.py), in rough cycles of a core with AVX2. Fitted to the sets in docs/research/benchmarks.md.
PRODUCTS_PER_CYCLE = 14  # Multiply-adds of a float32 matrix product.
PAIR_CYCLES = 1.5  # To compare one row's score with a query's k-th best.
INT8_SCAN_SHARE = 0.5  # The cost of a scan on the int8 codes, over that of a scan on floats.
QUERY_CYCLES = 3000  # To encode a query and report its hits.
NODE_CYCLES = 25  # To queue a node and rank it, apart from reading its walk code.
LINE_CYCLES = 15  # To read and score one cache line of a walk code.
ROW_LINE_FACTOR = 1.25  # A cache line of a row, over one of a walk code.
ROW_CYCLES = 100  # To fetch a stored row. Scoring it takes one more cycle for each value.
NODES_PER_EXPANSION = 15  # Neighbours that are new, and so are scored, when a walk expands a node.
EXPANSIONS_TO_ARRIVE = 10  # From an entry point to the query's neighbourhood, whatever the beam.
RANK_EXPONENT = 0.75  # Hits that lie r times deeper among the neighbours need a beam that is r ** this times wider.

# The choice of a plan (plan.py).
MAX_WALK_SHARE = 0.6  # Walk if that costs under this share of a float scan. The rest is room for the model's error.
# The same where compact codes cannot rank the rows, as in tight clusters. The int8 codes then spare a scan little.
MAX_WALK_SHARE_WITHOUT_CODES = 0.8
GIVE_UP_SHARE = 0.35  # Give a query's walk up at this share, so that it and the scan after it cost under a float scan.
MAX_BEAM = 8192  # The candidate pool is a sorted array, so beyond this an insertion costs far more than the model says.
MAX_WALKED_K = MAX_BEAM  # The pool must hold the hits.
# A slack may always widen a beam to twice its size plus this: a short walk beats even a cheap scan of one query.
MIN_BEAM_GROWTH = 32
MIN_CALIBRATED_NODES = 100  # A smaller graph has too few sample queries to measure a recall, and is scanned.
MAX_CACHED_PLANS = 8  # For a snapshot or a filter. Each keeps scratch space for its threads.
MAX_MASK_BYTES_PER_ID = 32  # A sparser filter gets no mask, and a walk looks its rows up in a sorted list.

# Reading a calibration (calibration.py).
CALIBRATED_K = (1, 10, 100)  # The k at which recall is measured. Others are interpolated or extrapolated.
TYPICAL_K = 10  # Stands for all k where only one can be measured or described.

# More effort for a hard query (walk/hardness.py).
HARDNESS_RANK = 10  # The place in the pool whose distance counts, whatever k is.
CENTRE_WEIGHT = 0.6  # Of the query's distance to the centre, in the geometric mean that divides it.
MAX_BEAM_FACTOR = 8.0  # No query gets more than this many times the usual beam.

# The walk (walk/).
START_NODES = 4  # Entry points at which a walk begins.
NODES_PER_CHUNK = 16  # Queued nodes that are scored together.
MIN_QUEUED_NODES = 32  # Nodes are expanded until this many neighbours wait for their codes to come from memory.
QUEUE_WRAP = 512  # After this many nodes the queue moves back to the start of its array, and so stays in cache.
LIKELY_HIT_GAP = 3  # A node this many places before the one being expanded is likely to be a hit: prefetch its row.

# The route of a reachable graph (walk/route.py) is followed if the best node's squared distance is over this many times
# the mean squared length of that node's shortest edges.
MAX_SPACINGS_WITHOUT_ROUTE = 1.6

# Filters (walk/filtered.py, plan.py, costs.py).
EFFORT_DEPTHS = (1, 10, 20, 40, 100, 400, 1600, 6400)  # The beam is looked up at these depths, and interpolated.
FILTERED_POOL = 48  # A filtered walk keeps this many candidates more than usual, to see how deep its hits lie,
FILTERED_POOL_PER_HIT = 3  # and this many more for each hit.
DEPTH_HEADROOM = 1.2  # The hits turn out a little deeper once the beam is wider.
# A filter by id prefetches the ids of this many best candidates, which makes `exclude` up to 1.08 times as fast.
PREFETCHED_IDS = 64
FILTERED_ERROR_SAMPLES = 6  # Down to the depth of the hits, the rerank measures the error on about this many nodes.
DEEP_HIT_DEVIATIONS = 1.3  # It then also goes this many more standard deviations past the k-th hit.
EXACT_FILTER_SCAN_FACTOR = 2.0  # Scattered rows take this many times as long to scan as `float_scan_cost` says.
CODE_SCAN_NODE_CYCLES = 3  # To scan one node's walk code,
CODE_SCAN_LINE_CYCLES = 7  # and this many more for each cache line of it.
CODE_SCAN_POOL = 96  # The candidates that such a scan keeps,
CODE_SCAN_POOL_PER_HIT = 4  # and this many more for each hit.
CODE_SCAN_ERROR_SAMPLES = 12  # As MIN_ERROR_SAMPLES, after such a scan.
MAX_CODE_SCAN_K = 256  # Beyond this, its pool costs more than its codes.
MAX_CODE_SCAN_RECALL = 0.995  # Its rerank is not calibrated, and reaches about this.
MIN_CODE_SCAN_ADVANTAGE = 1.5  # If such a scan costs under this many unfiltered walks, no full walk is tried first.
ARRIVAL_BEAM = 2  # A walk with this beam then only finds a node for the finish to start from.

# The finish (walk/finish.py, plan.py).
MAX_RADIUS_FOR_WALK_CODES = 0.08  # Of the best node's distance. Beyond that, their bounds rule out too few nodes.
PROOF_GIVE_UP_SHARE = 1.5  # Of a float scan's cost in a batch, which is about half of one query's scan of int8 codes.
MIN_PROOF_DISTANCES = 1000  # This many take some tens of microseconds, and are never worth starting a scan for.

# Exact scores (scores.py, hits.py, walk/rerank.py).
MAX_SORTED_HITS = 32  # Up to this k, hits are kept sorted and not in a heap. They arrive nearly in order.
RERANK_BYTES_AHEAD = 6144  # Bytes of rows that the rerank prefetches: about what a core keeps in flight.
MIN_LONG_ROW_VALUES = 400  # From here on, it prefetches a row a line at a time.
MIN_ERROR_SAMPLES = 4  # Exact scores that the rerank needs before it trusts the spread of the estimates' errors.
RERANK_DEVIATIONS = 0.8  # Rerank a node whose estimate is within this many standard deviations of the k-th hit,
RERANK_DEVIATIONS_PER_DOUBLING = 0.5  # and this many more for each doubling of beam / k, which asks for more recall.

# Sharing a batch of walks between threads (walk/plan.py). Work is counted as beam times queries.
MIN_QUERY_WORK = 16  # Preparing a query costs about as much as a walk with this beam.
SLACK_WORK_FACTOR = 3  # How much a slack typically widens a beam.
MIN_CLAIM_WORK = 64  # The least that a thread takes at once. With less, threads contend for the shared counter.
MIN_THREAD_WORK = 300  # A fraction of a millisecond. Less is done before another thread has woken.
WORK_PER_KERNEL_CALL = 20_000  # Some ten milliseconds, after which Python gets a chance to see Ctrl-C.
MAX_SORTED_QUERIES = 32_768  # Queries that are encoded and sorted by start node together. This bounds the memory.
MAX_SPINS = 20_000  # Polls for a batch that another thread is preparing, before sleeping: a fraction of a millisecond.

# The choice of a scan (scan/plan.py, radius.py).
MIN_BLOCK_QUERIES = 5  # From this many queries on, one pass over the rows for all beats a pass for each.
MAX_BLOCK_HITS = 1 << 21  # For all queries of a block. Their lists take 24 bytes for each.
MIN_RESERVOIR_K = 24  # From here on a block's hits are listed first and sorted last.
GUESS_STRIDE = 1.5  # The k-th score is guessed from a sample, of one row in this many times √k.
# The guess is the sample's score at the rank that the k-th hit should have there, plus this many standard deviations.
GUESS_DEVIATIONS = 2.5  # About 1% of the guesses are then too low.
MIN_THREADED_SCAN_BYTES = 4_000_000  # Of int8 codes. Below this, waking a thread takes as long as it saves.
NUMPY_QUERIES_PER_STEP = 256  # Between two checks of whether the kernels have been compiled.
RADIUS_BEAM = 32  # An exact range search needs its beam search only to arrive near the query.
RADIUS_BATCH_GIVE_UP_SHARE = 0.25  # As PROOF_GIVE_UP_SHARE, where the queries would share a scan.
RADIUS_TRIAL_QUERIES = 16  # A batch's first queries, whose walks decide whether the rest walk too.
RADIUS_RETRY_QUERIES = 32  # This many are scanned for each walk that was given up, before the graph is tried again.
RADIUS_FIRST_K = 32  # A range search first asks for this many hits,
RADIUS_K_GROWTH = 8  # then for this many times more while all of them are inside the radius,
RADIUS_MAX_K = 256  # and past this scans, since listing the hits then costs as much as the scan that finds them.

# The scan of one query (scan/single.py). A rescore is wasted if a tighter bound could have ruled the row out.
SINGLE_MAX_FLOAT_DIMENSION = 24  # Up to here a float row is read as quickly as its int8 code and statistics.
SINGLE_MIN_PREFETCH_DIMENSION = 65  # From here on the processor's own prefetcher does not keep up with four rows.
SINGLE_ROWS_PER_WASTED_RESCORE = 12  # With more than one wasted rescore in this many rows, use the next bound.
# Wasted rescores that are not counted: the first rows meet a loose k-th score, and so say little about the codes.
SINGLE_FREE_RESCORES = 128
WIDE_AXIS_ROWS_AHEAD = 8  # Rows whose values on the wide axes are prefetched.

# The scan of a block of queries (scan/block.py, scan/candidates.py).
BLOCK_MAX_FLOAT_DIMENSION = 12  # Up to here the float32 product, with its simpler bound, is the quicker.
BLOCK_PAIRS_PER_WASTED_RESCORE = 20  # With more than one wasted rescore in this many pairs, the next pass is cheaper.
BLOCK_FREE_RESCORE_LISTS = 1.5  # Candidate lists for each query that are not counted, as SINGLE_FREE_RESCORES.
CANDIDATES_PER_HIT = 8  # A query's candidates are rescored when there are about this many times k of them.
MAX_CANDIDATES = 1024  # In one query's list. 64 such lists stay in the second-level cache.
MAX_SORTED_CANDIDATES = 256  # Only the best are rescored in order: sorting more costs more than it saves.
COARSE_MIN_DIMENSION = 48  # With fewer values in a row, the product is not where the time goes.
COARSE_MIN_ROWS = 1024  # Fewer rows do not repay rounding the queries a second time.
COARSE_ROWS_PER_HIT = 64  # With fewer, the hits alone would need too many rechecks.
COARSE_PAIRS_PER_RECHECK = 24  # With more than one recheck in this many pairs, 8-bit queries are cheaper.
COARSE_FREE_RECHECK_LISTS = 8  # Candidate lists for each query that are not counted.
