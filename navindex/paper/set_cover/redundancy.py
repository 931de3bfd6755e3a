"""Drops the redundant edges of a source's finished cover, with few exact distances.

It keeps the edges that `greedy.drop_redundant` would keep if the chosen sets were listed. Listing them would settle
every close call, but an edge is needed as soon as one target is found that it alone covers.
"""

import numpy as np

from navindex.kernels.arrays import BoolArray, UInt64Matrix
from navindex.kernels.bits import lowest_bit
from navindex.kernels.compiler.jit import kernel, subroutine
from navindex.paper.set_cover.membership import DEGREE, Instance, coded_members, holds


def finished_edges(instance: Instance, drop_redundant: bool) -> np.ndarray:
    """A copy of the edges of a finished cover, without those that the others make redundant if `drop_redundant`."""
    edges = instance.edges[: instance.state[DEGREE]]
    is_kept = np.ones(len(edges), bool)
    if drop_redundant:
        sure, maybe = np.zeros((2, len(edges) + 2, len(instance.members)), np.uint64)
        _mark_redundant(instance, sure, maybe, is_kept)
    return edges[is_kept]


@kernel
def _mark_redundant(instance: Instance, sure: UInt64Matrix, maybe: UInt64Matrix, is_kept: BoolArray) -> None:
    """Look at the last edge first.

    Row i of `sure` gets the targets that the first i edges surely cover, and its last row those of the later edges that
    were kept. `maybe` is the same with the close calls.
    """
    words = sure.shape[1]
    for i in range(len(is_kept)):
        for word in range(words):
            own_sure, own_maybe = coded_members(instance, instance.edges[i], word)
            sure[i + 1, word] = sure[i, word] | np.uint64(own_sure)
            maybe[i + 1, word] = maybe[i, word] | np.uint64(own_maybe)
    for i in range(len(is_kept) - 1, -1, -1):
        is_kept[i] = False
        is_kept[i] = _covers_a_target_alone(instance, i, sure, maybe, is_kept)
        for word in range(words if is_kept[i] else 0):
            own_sure, own_maybe = coded_members(instance, instance.edges[i], word)
            sure[-1, word] |= np.uint64(own_sure)
            maybe[-1, word] |= np.uint64(own_maybe)


@subroutine
def _covers_a_target_alone(instance: Instance, i: int, sure: np.ndarray, maybe: np.ndarray, others: np.ndarray) -> bool:
    """Whether edge `i` covers a target that none of the edges in the mask `others` covers."""
    u = instance.edges[i]
    for word in range(sure.shape[1]):
        if coded_members(instance, u, word)[0] & ~np.int64(maybe[i, word] | maybe[-1, word]):
            return True
    for word in range(sure.shape[1]):
        candidates = coded_members(instance, u, word)[1] & ~np.int64(sure[i, word] | sure[-1, word])
        while candidates:
            t = 64 * word + lowest_bit(candidates)
            candidates &= candidates - 1
            is_alone = holds(instance, u, t)
            for j in range(len(others)):
                is_alone = is_alone and not (others[j] and holds(instance, instance.edges[j], t))
            if is_alone:
                return True
    return False
