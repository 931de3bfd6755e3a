"""Readers for the files in which people keep vectors."""

from navindex.formats.reader import read_vectors

__all__ = ["read_vectors"]
