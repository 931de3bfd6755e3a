"""Puts compiled kernels into the wheel, if .ci/make-wheel has made some. Any other build is of the source alone."""

import os
import platform
import sys
import sysconfig
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


def platform_tag() -> str:
    """The kernels link to nothing, so the oldest system that llvmlite serves will do."""
    if sys.platform == "linux":
        return f"manylinux_2_17_{platform.machine()}"
    if sys.platform == "darwin":
        return f"macosx_11_0_{platform.machine()}"
    return sysconfig.get_platform().replace("-", "_").replace(".", "_")


class KernelsHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if kernels := os.environ.get("NAVINDEX_WHEEL_KERNELS"):
            build_data["force_include"][kernels] = "navindex/kernels/prebuilt"
            build_data["pure_python"] = False
            build_data["tag"] = f"py3-none-{platform_tag()}"
