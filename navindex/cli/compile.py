"""Compile all kernels now, so that no later process has to.

Run it when you build an image from source. It covers every instruction set of this
platform, so the image starts at once on any processor. A wheel needs none of this.
"""

import argparse
import importlib
import pkgutil
from pathlib import Path
from typing import Any

import navindex
from navindex.cli.program import say

_WITHOUT_KERNELS = ("navindex.cli", "navindex.formats", "navindex.kernels", "navindex.__main__")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--instructions", nargs="+", metavar="SET", help="only these, such as avx2 (default: all)")
    parser.add_argument("--into", type=Path, metavar="FOLDER", help="also copy the kernels there, as a wheel has them")


def all_kernels() -> list[Any]:
    from navindex.kernels.compiler.jit import KERNELS

    for module in pkgutil.walk_packages(navindex.__path__, "navindex."):
        if not module.name.startswith(_WITHOUT_KERNELS):
            importlib.import_module(module.name)
    return [kernel for kernel in KERNELS if kernel.function.__module__.startswith("navindex.")]


def run(args: argparse.Namespace) -> int:
    from navindex.kernels.compiler import store, supply, target

    for name in args.instructions or ():
        if name not in target.SETS:
            raise ValueError(f"--instructions takes {', '.join(target.SETS)} on this platform, got {name!r}")
    if store.lasting_folder() is None and args.into is None:
        raise OSError("no folder for the kernels is writable; set NUMBA_CACHE_DIR to one")
    if args.into is not None:
        args.into.mkdir(parents=True, exist_ok=True)
    for name in args.instructions or target.SETS:
        orders = {o._replace(instructions=name): k for k in all_kernels() for o in k.declared_orders()}
        supply.compile_all(orders)
        for order, kernel in orders.items():
            if store.read(order) is None and name == target.INSTRUCTIONS:
                supply.compile_here(kernel.function, order)  # This says what stopped the workers.
            if (code := store.read(order)) is None:
                raise OSError(f"{order.function} could not be compiled for {name} into {store.writable_folder()}")
            if args.into is not None:
                store.write(args.into, order.file_name, code.content)
                store.write(args.into, kernel.sources.file_name, kernel.sources.content)
        say(f"{len(orders)} kernels are ready for {name}")
    return 0
