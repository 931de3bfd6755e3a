"""Slow-DiskANN is dense on the binary tree, where set cover is not."""

from navindex import build_graph
from navindex.constructions import binary_tree
from navindex_eval.paper.outcome import Panel


def experiment(quick: bool, seed: int) -> list[Panel]:
    """The maximum degree of each method as the tree grows."""
    sizes = [8, 16, 32] if quick else [16, 32, 64, 128, 256, 512, 1024]
    trees = [binary_tree(leaves) for leaves in sizes]
    measured = {
        method: [
            float(build_graph(points, method=method, seed=seed, drop_redundant=False).degrees.max())
            for points, _ in trees
        ]
        for method in ("slow-diskann", "fast-set-cover", "greedy", "lazy")
    }
    explicit = {"the paper's graph": [float(graph.degrees.max()) for _, graph in trees]}
    return [Panel("The binary tree", "leaves", "maximum degree", sizes, measured, explicit, log_x=True, log_y=True)]
