"""What the tasks of a certification work on."""

import threading
from typing import Any

import numpy as np

from navindex.builders.certify.panel import PRECISIONS, Panel
from navindex.builders.certify.sweep import Workspace
from navindex.builders.geometry import Geometry
from navindex.builders.tasks.payloads import laid_out
from navindex.codes.int16 import Int16Codes, encode_int16
from navindex.codes.small_probes import longest_half


class Job:
    """What all tasks of one certification share, with scratch space for each thread that works on it."""

    def __init__(self, geometry: Geometry, near: np.ndarray, has_many_close_calls: bool = True) -> None:
        self.has_many_close_calls = has_many_close_calls
        self.geometry = geometry
        self.near = near
        self._local = threading.local()
        self._encoding = threading.Lock()

    @property
    def int16(self) -> Int16Codes:
        """Made on first use: a build without a proof needs none, and a worker makes its own."""
        with self._encoding:
            if not hasattr(self, "_int16"):
                self._int16 = encode_int16(self.geometry.points, self.geometry.codes, self.has_many_close_calls)
        return self._int16

    @property
    def longest_half(self) -> float:
        with self._encoding:
            if not hasattr(self, "_longest_half"):
                self._longest_half = longest_half(self.geometry.codes.values)
        return self._longest_half

    def panel(self, precision: int, rows: int | None = None) -> Panel:
        """This thread's panel with a row for each node, or with `rows`."""
        panels = self._local.__dict__.setdefault("panels", {})
        if rows not in panels or panels[rows].bounds.dtype != PRECISIONS[precision]:
            panels[rows] = Panel.empty(self.geometry, precision, rows or len(self.near))
        return panels[rows]

    def workspace(self) -> Workspace:
        if not hasattr(self._local, "workspace"):
            self._local.workspace = Workspace.empty(len(self.near))
        return self._local.workspace

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(laid_out(state), _local=threading.local(), _encoding=threading.Lock())
