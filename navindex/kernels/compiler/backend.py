"""Compiles one kernel to object code for an instruction set, in this process."""

import gc
from collections.abc import Callable
from typing import Any

from llvmlite import binding as llvm

from navindex.kernels.compiler import frontend
from navindex.kernels.compiler.loader import start_llvm
from navindex.kernels.compiler.store import Code, Variant
from navindex.kernels.compiler.target import SETS

_NUMBAS_SYMBOLS = ("numba", "NRT_", "_ZN")


def compile_variant(function: Callable[..., Any], variant: Variant) -> Code:
    # Compiling makes millions of objects that stay alive, and the collector would walk them again and again.
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        entry, parts = frontend.translate(function, variant.signature, variant.name)
    finally:
        if was_enabled:
            gc.enable()
    module = llvm.parse_assembly(str(entry))
    for part in parts:
        module.link_in(part, preserve=True)
    machine = _target_machine(variant.instructions)
    _optimise(module, machine, variant.name)
    if needed := [f.name for f in module.functions if f.is_declaration and f.name.startswith(_NUMBAS_SYMBOLS)]:
        raise TypeError(f"the kernel {variant.function} needs numba's {needed[0]}; it may not allocate or print")
    return Code(variant.name, machine.emit_object(module))


def _target_machine(instructions: str) -> Any:
    """It has the settings of numba's own, so that the code loads wherever numba's does."""
    start_llvm()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    needs = SETS[instructions]
    return target.create_target_machine(
        cpu=needs.cpu,
        features=needs.llvm_features,
        opt=3,
        reloc="static" if target.name.startswith("x86") else "default",
        codemodel="jitdefault",
        jit=True,
    )


def _optimise(module: Any, machine: Any, symbol: str) -> None:
    """All but `symbol` becomes private, so that kernels which share a function cannot link to each other's copy."""
    for part in (*module.functions, *module.global_variables):
        if not part.is_declaration and part.name != symbol and not part.name.startswith("llvm."):
            part.linkage = "internal"
    options = llvm.create_pipeline_tuning_options(speed_level=3)
    options.loop_vectorization = True
    options.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
