"""The paper's hard instances, each with its explicit sparse graph. Each has at most 2¹⁴ points."""

from navindex.constructions.gadget import SetCoverGadget, set_cover_instance
from navindex.constructions.path import perturbed_path
from navindex.constructions.tree import binary_tree

__all__ = ["SetCoverGadget", "binary_tree", "perturbed_path", "set_cover_instance"]
