"""The tuned numbers of the paper's methods. They decide speed, memory and degree; no guarantee rests on them."""

# Membership queries (set_cover/membership.py)

MAX_LIST_LENGTH = 1024  # The nearest points that are listed for each target, at 4 bytes each.
POINTS_PER_LIST_ENTRY = 16  # A list entry costs about as much time as 16 codes of a row that comes from memory.
LISTS_PER_TASK = 64  # Some milliseconds.
LIST_PREFETCH_TARGETS = 3  # A list is prefetched this many targets ahead,
LIST_PREFETCH_ENTRIES = 192  # as far as this entry. The processor follows a longer one by itself.
ROWS_PER_PASS = 8  # One source counts on this many rows at a time, which the processor can still prefetch.
TARGETS_PER_SHARED_PASS = 64  # A batch counts on this many, a multiple of 64. One strip of them is 16 KB.
NEAR_COPY_SAMPLE = 32  # Sources, and targets for each, on which close calls are counted.
MAX_POINTS_FOR_EXACT_MATRIX = 16_384  # Its float64 distances take 2 GB.
OPTIONAL_MEMORY_SHARE = 1 / 3  # A matrix that only saves time may take this share of the memory.

# Greedy set cover (greedy.py)

GREEDY_BATCH = 128  # The sources that share each row of codes that is read from memory.
MIN_GREEDY_BATCHES = 16  # A small build has smaller batches, so that threads finish together.
MIN_USES_OF_SHARED_ROWS = 2  # The sources of a batch go on alone once an average row would serve fewer of them.

# The practical constants of FindHeavySet (fast_set_cover.py)

EXPECTED_HITS = 16.0  # Of a heavy set, in the sample that all sets of a level are tested on.
HEAVY_CHOICES = 16  # The heavy sets with most hits, among which a second sample decides.
SECOND_SAMPLE = 256  # Each of its queries is a cache miss, so it is for few sets.
