"""Checks that a graph is navigable, and bounds how far it is from the sparsest.

Nothing here uses the builders, the codes or their vector instructions, so a fault in those cannot hide itself.
"""
