"""The paper's three hard instances, each with its explicit sparse graph."""

from navindex.constructions.gadget import SetCoverGadget, set_cover_instance
from navindex.constructions.path import perturbed_path
from navindex.constructions.tree import binary_tree

__all__ = ["SetCoverGadget", "binary_tree", "perturbed_path", "set_cover_instance"]
