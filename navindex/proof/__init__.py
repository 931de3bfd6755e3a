"""What can be proved about a graph: that it is navigable, and how far it is from the sparsest."""
