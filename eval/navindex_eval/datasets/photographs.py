"""Real vectors that need no download: patches of the two photographs that come with scikit-learn."""

import numpy as np

from navindex.errors import import_extra
from navindex_eval.datasets.dataset import Source

_SIDE = 8
_STRIDE = 4


def photo_patches() -> Source:
    """Every 8 × 8 colour patch on a grid of 4 pixels: about 33,000 vectors of 192 values.

    Each loses its mean colour and is compared by cosine, so that patches match by texture and not by brightness.
    """
    photographs = import_extra("sklearn.datasets", "eval").load_sample_images().images
    windows = [np.lib.stride_tricks.sliding_window_view(photo, (_SIDE, _SIDE, 3)) for photo in photographs]
    patches = np.concatenate([grid[::_STRIDE, ::_STRIDE].reshape(-1, _SIDE * _SIDE, 3) for grid in windows])
    rows = (patches - patches.mean(axis=1, keepdims=True, dtype=np.float32)).reshape(len(patches), -1)
    return Source("photo-patches", rows[rows.any(axis=1)], metric="cosine")
