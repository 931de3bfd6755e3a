import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from navindex.kernels.compiler.jit import kernel
from navindex.kernels.pool import EMPTY, TAG_MASK, clear, insert, key_value, make_key

PAIRS = st.lists(st.tuples(st.floats(width=32, allow_nan=False), st.integers(0, TAG_MASK)), max_size=200)


@kernel
def keep_lowest(values, tags, pool, kept):
    clear(pool, 0, len(pool))
    for place in range(len(values)):
        insert(pool, 0, len(pool), make_key(values[place], tags[place]))
    for place in range(len(pool)):
        kept[place] = key_value(pool[place])


@given(PAIRS, st.sampled_from([8, 32, 96]))
@example([(0.0, 7), (-0.0, 9), (1e-45, 1), (-1e-45, 2), (-np.inf, 0), (-3.4e38, TAG_MASK), (3.4e38, 0)], 8)
def test_a_pool_holds_the_lowest_pairs_in_order(pairs, size):
    pairs = [(np.float32(value), tag) for value, tag in pairs if value < np.inf]
    values, tags = np.array([pair[0] for pair in pairs], np.float32), np.array([pair[1] for pair in pairs], np.int64)
    pool, kept = np.empty(size, np.int64), np.empty(size, np.float32)
    keep_lowest(values, tags, pool, kept)
    lowest = sorted(pairs, key=lambda pair: (pair[0], not np.signbit(pair[0]), pair[1]))[:size]
    assert list(zip(kept, pool & TAG_MASK, strict=True))[: len(lowest)] == lowest
    assert (pool[len(lowest) :] == EMPTY).all() and (kept[len(lowest) :] == np.inf).all()
    assert (pool.view(np.float64) >= np.finfo(np.float64).tiny).all()  # Safe where subnormals are flushed to zero.
