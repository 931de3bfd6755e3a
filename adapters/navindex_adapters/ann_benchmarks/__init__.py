"""navindex as an entry in ann-benchmarks and VIBE. The folders beside this file hold each one's configuration."""

from navindex_adapters.ann_benchmarks.module import Navindex

__all__ = ["Navindex"]
