"""Gives all sources the same list of edges first, where the graph must be dense.

Sparse rows under cosine need this: a build on TF-IDF vectors is over 1.8 times as fast with it. Each source would
otherwise find much the same long list for itself, a few targets at a time. As in the paper's FastSetCover, the edges
are chosen on a sample. The sweep then finds what they leave.
"""

from typing import Annotated

import numpy as np

from navindex.builders import config
from navindex.builders.certify.job import Job
from navindex.builders.certify.panel import UINT16, Panel, fill_rows, likely_limits, set_targets
from navindex.builders.geometry import Geometry
from navindex.graph.edges import Edges
from navindex.kernels.arrays import Contiguous, Int32Array, Int64Array, Int64Matrix
from navindex.kernels.bits import count_bits
from navindex.kernels.compiler.jit import Use, kernel, kernel_for
from navindex.kernels.tile import BLOCK
from navindex.kernels.vector import less, load_64

_Masks = Annotated[np.ndarray, Contiguous(3, ("int64",))]  # (candidates, sources, blocks): one bit for each target


def choose_shared_edges(job: Job, cover: Edges, sources: np.ndarray, targets: np.ndarray) -> Edges:
    """Return edges to add to `cover`. There are none unless all `sources` need many, and much the same ones."""
    nodes = len(job.near)
    if min(len(sources), len(targets)) < config.SHARED_MIN_NODES:
        return Edges.none(nodes)
    edges = Edges.from_near(job.near).joined(cover)
    random = np.random.default_rng(0)
    sample_sources = random.choice(sources, config.SHARED_SAMPLE_SOURCES, replace=False)
    sample_targets = np.sort(random.permutation(targets)[: config.SHARED_SAMPLE_TARGETS])
    uncovered = _mask_uncovered(job, sample_sources, edges.pick(sample_sources), sample_targets)
    pairs = len(sample_sources) * len(sample_targets)
    if np.bitwise_count(uncovered.view(np.uint64)).sum() < config.SHARED_MIN_UNCOVERED_SHARE * pairs:
        return Edges.none(nodes)

    candidates = random.permutation(job.geometry.nodes)[: config.SHARED_CANDIDATES]
    masks = _mask_likely_covered(job, sample_sources, candidates, sample_targets)
    gains = np.empty((len(candidates), len(sample_sources)), np.int64)
    picks = np.empty(len(candidates), np.int64)
    hubs = candidates[picks[: _pick_hubs(masks, uncovered, gains, picks)]]
    if len(hubs) < config.SHARED_MIN_EDGES:
        return Edges.none(nodes)
    return _link_to_hubs(edges, sources, hubs)


def _link_to_hubs(edges: Edges, sources: np.ndarray, hubs: np.ndarray) -> Edges:
    """Edges from each source to each hub, except those that `edges` has already, and loops."""
    nodes = len(edges.degrees)
    column = np.full(nodes, len(hubs))  # The nodes that are not hubs share a spare last column.
    column[hubs] = np.arange(len(hubs))
    is_new = np.ones((len(sources), len(hubs) + 1), bool)
    present = edges.pick(sources)
    is_new[present.sources, column[present.ends]] = False
    is_new[np.arange(len(sources)), column[sources]] = False
    is_new = is_new[:, :-1]
    lists = Edges.from_degrees(is_new.sum(axis=1), np.broadcast_to(hubs, is_new.shape)[is_new])
    return Edges.from_parts([lists], sources, nodes)


def _mask_uncovered(job: Job, sources: np.ndarray, own: Edges, targets: np.ndarray) -> np.ndarray:
    """Masks of shape (sources, blocks): the targets that a source's `own` edges are not likely to cover."""
    masks = _mask_likely_covered(job, sources, own.ends[: config.SHARED_CANDIDATES], targets)
    covered = [np.bitwise_or.reduce(masks[own.starts[s] : own.starts[s + 1], s], axis=0) for s in range(len(sources))]
    is_target = np.arange(masks.shape[2] * BLOCK) < len(targets)
    return ~np.array(covered) & np.packbits(is_target, bitorder="little").view(np.int64)


def _mask_likely_covered(job: Job, sources: np.ndarray, candidates: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The targets that an edge from each source to each candidate is likely to cover. Spare bits mean nothing."""
    nodes = np.concatenate([candidates, sources]).astype(np.int32)
    masks = np.empty((len(candidates), len(sources), -(-len(targets) // BLOCK)), np.int64)
    panel = Panel.empty(job.geometry, UINT16, len(nodes))
    _fill_masks(job.geometry, nodes, np.arange(len(nodes), dtype=np.int32), targets, panel, masks)
    return masks


@kernel_for(Use.BUILD)
def _fill_masks(
    geometry: Geometry,
    nodes: Int32Array,
    panel_rows: Int32Array,
    targets: Int32Array,
    panel: Annotated[Panel, "uint16"],
    masks: _Masks,
) -> None:
    candidates, sources, blocks = masks.shape
    for block in range(blocks):
        set_targets(panel, geometry, targets[block * BLOCK : (block + 1) * BLOCK])
        fill_rows(panel, geometry, nodes, panel_rows)
        for source in range(sources):
            limits = likely_limits(panel, candidates + source)
            for candidate in range(candidates):
                masks[candidate, source, block] = less(load_64(panel.bounds, candidate * BLOCK), limits)


@kernel
def _pick_hubs(masks: _Masks, uncovered: Int64Matrix, gains: Int64Matrix, picks: Int64Array) -> int:
    """Run greedy set cover for all sampled sources at once, while one choice serves them all. Returns the count."""
    candidates, sources, blocks = masks.shape
    for count in range(candidates):
        best = best_total = 0
        for candidate in range(candidates):
            total = 0
            for source in range(sources):
                gain = 0
                for block in range(blocks):
                    gain += count_bits(masks[candidate, source, block] & uncovered[source, block])
                gains[candidate, source] = gain
                total += gain
            if total > best_total:
                best = candidate
                best_total = total
        separate_total = 0  # What the sources would gain if each chose for itself.
        for source in range(sources):
            own_best = 0
            for candidate in range(candidates):
                own_best = max(own_best, gains[candidate, source])
            separate_total += own_best
        if best_total < max(config.SHARED_MIN_GAIN * sources, config.SHARED_MIN_EFFICIENCY * separate_total):
            return count
        picks[count] = best
        for source in range(sources):
            for block in range(blocks):
                uncovered[source, block] &= ~masks[best, source, block]
    return candidates
