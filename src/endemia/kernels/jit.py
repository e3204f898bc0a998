"""LLVM code to a function that Python can call, compiled for this processor."""

import ctypes
import threading
from functools import cache

import llvmlite.binding as llvm

from endemia.kernels.builder import Builder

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
