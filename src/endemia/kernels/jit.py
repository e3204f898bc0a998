"""LLVM code to a function that Python can call, compiled for this processor."""

import ctypes
import os
import threading
from functools import cache

import llvmlite.binding as llvm

from endemia.kernels.builder import Builder
from endemia.results import Array

_C_TYPES = {"ptr": ctypes.c_void_p, "i64": ctypes.c_int64}
_compiling = threading.Lock()


@cache
def _host() -> tuple[llvm.Target, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system; the processor's name then implies them
        features = ""
    return llvm.Target.from_triple(llvm.get_process_triple()), llvm.get_host_cpu_name(), features


@cache
def vector_width() -> int:
    """How many doubles the processor's widest registers hold. ENDEMIA_LANES overrides it, for testing."""
    features = _host()[2].split(",")
    return int(os.environ.get("ENDEMIA_LANES") or (8 if "+avx512f" in features else 4 if "+avx" in features else 2))


def address(array: Array) -> int:
    assert array.flags.c_contiguous
    return array.ctypes.data


class MachineCode:
    """Calls release the interpreter lock, so threads can run them side by side."""

    def __init__(self, code: Builder, optimise: bool = True) -> None:
        with _compiling:
            target, processor, features = _host()
            machine = target.create_target_machine(processor, features, opt=2 if optimise else 0, jit=True)
            module = llvm.parse_assembly(code.module("kernel"))
            module.triple = machine.triple
            module.verify()
            # The emitters share common parts and hoist constants themselves, so the usual passes would only cost time.
            passes = llvm.create_new_module_pass_manager()
            passes.add_sroa_pass()
            passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
            self._engine = llvm.create_mcjit_compiler(module, machine)
            self._engine.finalize_object()
            prototype = ctypes.CFUNCTYPE(None, *(_C_TYPES[kind] for kind in code.signature))
            self.address: int = self._engine.get_function_address("kernel")
            self.call = prototype(self.address)
            # Whoever holds only the function must keep its code alive, and any code that it invokes.
            self.call.needs = self._engine, code.invoked  # type: ignore[attr-defined]
