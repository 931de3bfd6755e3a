"""The tuned numbers of the joins. They decide the speed, and no exact answer depends on them."""

# The choice of a method (neighbors.py). A plain scan is quicker than finding limits first if
# n * (d + PAIR_COST_IN_VALUES) < MIN_SCAN_VALUES, or if n < MIN_ROWS_PER_NEIGHBOR * k.
MIN_SCAN_VALUES = 5_500_000
PAIR_COST_IN_VALUES = 130  # The work that a pair takes whatever d is, counted as extra dimensions.
MIN_ROWS_PER_NEIGHBOR = 256
ROWS_PER_TASK = 512  # Some milliseconds.
LIMIT_CELLS = 0.25  # An exact search takes its limits from this many of a row's nearest cells for each neighbour,
MIN_LIMIT_CELLS = 4  # or at least this many.
FIRST_CELLS = 1.0  # The same for the first step of an approximate search.
MIN_FIRST_CELLS = 12
# The cells that a row is joined with in each step of one clustering, as multiples of those in its first step. The next
# clustering starts with as many cells as this one ends with.
CELL_STEPS = (1, 1.5, 2.25)
ROUND_COST_IN_CELLS = 48  # A clustering and its local joins cost as much as this many cells.
MAX_CELL_SHARE = 1 / 6  # All steps together may join a row with this share of the cells: the cost of an exact search.
BEST_CELL_EXPONENT = 0.7  # At best, -ln(share missed) grows as this power of the cells. It was 0.4 to 0.6 on real data.
BEST_LOCAL_JOIN_GAIN = 5  # At best, local joins divide the misses by this.
# If more than this share of the rows lie within an average row's limit, scoring them costs what the half scan saves.
MAX_LISTED_SHARE = 1 / 128

# The check of the recall (neighbors.py).
SAMPLE_MISSES = 8  # The sample has this many rows divided by (1 - recall),
ROWS_PER_SAMPLE_ROW = 64  # but at most one row in this many, since each is scanned exactly.
MIN_SAMPLE_MISSES = 2  # If that leaves fewer rows than this divided by (1 - recall), the search is exact.
SAMPLE_DEVIATIONS = 1.0  # The sample's recall must pass by this many standard errors.

# Approximate neighbours (approximate.py).
SPARE_NEIGHBORS = 4  # A pool holds at least this many more than k, since estimates misplace the last few.
TRAINING_ROWS_PER_CELL = 32  # For k-means. Training on all the rows finds no more neighbours.
LONGEST_ROWS_PER_SQRT_N = 4  # Under inner product, every row is joined with this many times √n of the longest.
LOCAL_JOIN_NEIGHBORS = 24  # A local join takes up to this many of a row's neighbours,
LOCAL_JOIN_ROWS = 48  # and rows that have it as a neighbour, up to this many in all.

# The half scan (half_scan.py).
FIRST_LIST = 96  # Rows that each query has room to list at first. Queries that need more are scanned again,
LIST_GROWTH = 8  # with this many times the room.

# Close pairs (pairs.py).
BYTES_PER_PAIR = 32  # 20 in the result, and 12 while its pieces are gathered.
ESTIMATE_QUERIES = 256  # The size of the result is estimated from this many rows,
ESTIMATE_ROWS = 8192  # against this many.
