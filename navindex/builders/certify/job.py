"""The data that all tasks of one certification work on."""

import threading
from typing import Any

import numpy as np

from navindex.builders.certify.panel import PANEL_DTYPES, Panel
from navindex.builders.certify.sweep import Workspace
from navindex.builders.geometry import Geometry
from navindex.builders.tasks.payloads import copy_for_kernels
from navindex.codes.coarse_queries import longest_half
from navindex.codes.int16 import Int16Codes, encode_int16


class Job:
    """The nodes and their near edges, with scratch space for each thread that works on them.

    A pickle holds only the public attributes, so a worker on another machine makes the rest for itself. Without
    `wants_int16`, close calls are rechecked on the int8 codes and then in float64, which suits a job that has few.
    """

    def __init__(self, geometry: Geometry, near: np.ndarray, wants_int16: bool = True) -> None:
        self.wants_int16 = wants_int16
        self.geometry = geometry
        self.near = near
        self._local = threading.local()
        self._lock = threading.Lock()

    @property
    def int16(self) -> Int16Codes:
        """The codes for rechecks. They are made on first use, since a build without a proof needs none."""
        with self._lock:
            if not hasattr(self, "_int16"):
                self._int16 = encode_int16(self.geometry.points, self.geometry.codes, self.wants_int16)
        return self._int16

    @property
    def longest_half(self) -> float:
        """The bound on the int8 codes that coarse targets need, measured on first use."""
        with self._lock:
            if not hasattr(self, "_longest_half"):
                self._longest_half = longest_half(self.geometry.codes.values)
        return self._longest_half

    def panel(self, panel_type: int, rows: int | None = None) -> Panel:
        """This thread's panel of that type, with `rows` rows or else one for each node."""
        panels = self._local.__dict__.setdefault("panels", {})
        if rows not in panels or panels[rows].bounds.dtype != PANEL_DTYPES[panel_type]:
            panels[rows] = Panel.empty(self.geometry, panel_type, rows or len(self.near))
        return panels[rows]

    def workspace(self) -> Workspace:
        """This thread's scratch space for a sweep."""
        if not hasattr(self._local, "workspace"):
            self._local.workspace = Workspace.empty(len(self.near))
        return self._local.workspace

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(copy_for_kernels(state), _local=threading.local(), _lock=threading.Lock())
