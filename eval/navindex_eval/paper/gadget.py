"""Set cover, solved by building a navigable graph."""

import math

import numpy as np

from navindex import build_graph
from navindex.constructions import SetCoverGadget
from navindex.paper.set_cover.integer_program import smallest_cover
from navindex_eval.paper.outcome import Panel


def greedy_trap(depth: int) -> list[range]:
    """Two interleaved rows of 2^depth − 1 elements. The rows cover them; greedy takes `depth` blocks of columns."""
    size = 2 * (2**depth - 1)
    return [range(2 * (2**i - 1), 2 * (2 ** (i + 1) - 1)) for i in range(depth)] + [
        range(row, size, 2) for row in (0, 1)
    ]


def experiment(quick: bool, seed: int) -> list[Panel]:
    """The cover read from each method's graph, on instances where greedy set cover is a log factor off."""
    depths = [2, 3] if quick else [2, 3, 4, 5, 6]
    found: dict[str, list[float]] = {method: [] for method in ("greedy", "lazy", "optimal")}
    sizes = []
    smallest = []
    for depth in depths:
        sets = greedy_trap(depth)
        gadget = SetCoverGadget(sets, copies=2)
        for method, covers in found.items():
            graph = build_graph(gadget.distances, metric="precomputed", method=method, seed=seed, drop_redundant=False)
            covers.append(len(gadget.cover_from_graph(graph)))
        sizes.append(len(set().union(*sets)))
        holds = np.array([[element in members for members in sets] for element in range(sizes[-1])])
        smallest.append(float(len(smallest_cover(holds, math.inf))))
    title = "Set cover through the gadget"
    return [Panel(title, "elements", "sets in the cover", sizes, found, {"smallest cover": smallest}, log_x=True)]
