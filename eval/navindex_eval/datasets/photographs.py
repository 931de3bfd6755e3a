"""Real vectors that need no download: patches of the two photographs that come with scikit-learn."""

import numpy as np

from navindex.errors import import_extra
from navindex_eval.datasets.dataset import Source

_SIDE = 8
_STRIDE = 4


def photo_patches() -> Source:
    """Every 8 × 8 colour patch on a grid of 4 pixels: about 33,000 vectors of 192 values."""
    photographs = import_extra("sklearn.datasets", "eval").load_sample_images().images
    windows = [np.lib.stride_tricks.sliding_window_view(photo, (_SIDE, _SIDE, 3)) for photo in photographs]
    patches = [grid[::_STRIDE, ::_STRIDE].reshape(-1, _SIDE * _SIDE * 3) for grid in windows]
    return Source("photo-patches", np.concatenate(patches).astype(np.float32), metric="l2")
