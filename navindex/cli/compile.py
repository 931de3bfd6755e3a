"""Compile all kernels now, so that no later process has to.

Run it when you build an image from source. It covers every instruction set of this
platform, so the image starts at once on any processor, and it lets all users read the
cache. A wheel needs none of this.

The cache is in NUMBA_CACHE_DIR, or else beside the package or in the user's cache
folder. Any number of processes can share it. It is ignored, with a warning, if other
users can write to it, or if its owner is not you, root or the owner of the package.
Beyond 64 MB the least recently used kernels are deleted.
"""

import argparse
import importlib
import pkgutil
from contextlib import suppress
from pathlib import Path
from typing import Any

import navindex
from navindex.cli.program import say

_WITHOUT_KERNELS = ("navindex.cli", "navindex.formats", "navindex.kernels", "navindex.__main__")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--instructions",
        nargs="+",
        metavar="SET",
        help="only these, such as avx2, or native for this processor's (default: all)",
    )
    parser.add_argument("--into", type=Path, metavar="FOLDER", help="also copy the kernels there, as a wheel has them")


def all_kernels() -> list[Any]:
    """Import every module that may define a kernel, and list the kernels."""
    from navindex.kernels.compiler.jit import KERNELS

    for module in pkgutil.walk_packages(navindex.__path__, "navindex."):
        if not module.name.startswith(_WITHOUT_KERNELS):
            importlib.import_module(module.name)
    return [kernel for kernel in KERNELS if kernel.function.__module__.startswith("navindex.")]


def run(args: argparse.Namespace) -> int:
    from navindex.kernels.compiler import folders, store, supply, target

    names = [target.INSTRUCTIONS if name == "native" else name for name in args.instructions or target.SETS]
    for name in names:
        if name not in target.SETS:
            raise ValueError(f"--instructions takes {', '.join(target.SETS)} or native on this platform, got {name!r}")
    if folders.writable_cache() is None and args.into is None:
        raise OSError("no folder for the kernels is writable; set NUMBA_CACHE_DIR to one")
    if cache := folders.writable_cache():
        with suppress(PermissionError):  # An image is often built as root and run as another user.
            cache.chmod(folders.READABLE_BY_ALL)
    if args.into is not None:
        args.into.mkdir(parents=True, exist_ok=True)
    for name in names:
        variants = {v._replace(instructions=name): k for k in all_kernels() for v in k.declared_variants()}
        supply.compile_all(variants)
        for variant, kernel in variants.items():
            if store.read(variant) is None and name == target.INSTRUCTIONS:
                supply.compile_here(kernel.function, variant)  # This raises the error that stopped the workers.
            if (code := store.read(variant)) is None:
                raise OSError(f"{variant.function} could not be compiled for {name} into {folders.writable_folder()}")
            if args.into is not None:
                store.write(args.into, variant.file_name, code.content)
                store.write(args.into, kernel.sources.file_name, kernel.sources.content)
        say(f"{len(variants)} kernels are ready for {name}")
    return 0
