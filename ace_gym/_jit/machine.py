"""Turns a module of LLVM into object code for this processor, and loads that into memory."""

import ctypes
import sys
from contextlib import suppress
from typing import Any

import llvmlite

# Python's raw allocator needs no lock and has one name on every platform.
_ALLOCATORS = {
    "ace_malloc": "PyMem_RawMalloc",
    "ace_calloc": "PyMem_RawCalloc",
    "ace_free": "PyMem_RawFree",
}
# The very functions that `math` calls. Under names of ours, LLVM does not rewrite the calls.
_MATHEMATICS = {"ace_exp": "exp", "ace_log": "log", "ace_pow": "pow"}


def _providers() -> list[tuple[Any, dict[str, str]]]:
    """Return each library that compiled code calls, with our names for its functions."""
    windows = sys.platform == "win32"
    yielding = {"ace_yield": "SwitchToThread" if windows else "sched_yield"}
    return [
        (ctypes.pythonapi, _ALLOCATORS),
        (ctypes.CDLL("ucrtbase" if windows else None), _MATHEMATICS),
        (ctypes.CDLL("kernel32" if windows else None), yielding),
    ]


class Machine:
    """Raises where this process may not run new machine code, which LLVM would crash on."""

    def __init__(self) -> None:
        import llvmlite.binding as llvm  # this too can fail, where executable memory is denied

        llvm.check_jit_execution()
        self._llvm, self._is_llvm_15 = llvm, llvm.llvm_version_info[0] == 15  # llvmlite 0.44
        if self._is_llvm_15:
            llvm.initialize()
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        for provider, names in _providers():
            for ours, theirs in names.items():
                llvm.add_symbol(ours, ctypes.cast(provider[theirs], ctypes.c_void_p).value)
        cpu, features = llvm.get_host_cpu_name(), ""
        with suppress(RuntimeError):
            features = llvm.get_host_cpu_features().flatten()
        # LLVM's loader reads ELF on Windows.
        triple = llvm.get_process_triple() + ("-elf" if sys.platform == "win32" else "")
        target = llvm.Target.from_triple(triple)
        self._target = target.create_target_machine(cpu, features, opt=2, jit=True)
        self._engine: Any = None  # owns the loaded code
        self.name = f"{llvmlite.__version__} {triple} {cpu} {features}"

    def compile(self, assembly: str) -> bytes:
        llvm = self._llvm
        # A context of our own leaves Numba's alone. LLVM 15 must be asked for untyped pointers.
        if self._is_llvm_15:
            context = llvm.context.ContextRef(llvm.ffi.lib.LLVMPY_ContextCreate(True))
        else:
            context = llvm.create_context()
        with llvm.parse_assembly(assembly, context) as module:
            module.triple, module.data_layout = self._target.triple, str(self._target.target_data)
            module.verify()
            tuning = llvm.create_pipeline_tuning_options(speed_level=2)
            tuning.loop_unrolling = False  # most loops are short, and unrolling triples the wait
            tuning.loop_vectorization = True
            with llvm.create_pass_builder(self._target, tuning) as passes:
                passes.getModulePassManager().run(module, passes)
            return self._target.emit_object(module)

    def load(self, code: bytes) -> None:
        self._engine = self._llvm.create_mcjit_compiler(self._llvm.parse_assembly(""), self._target)
        self._engine.add_object_file(self._llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()

    def function(self, name: str) -> Any:
        """Return a loaded function from packed arguments to the message of an error, or None."""
        if not (address := self._engine.get_function_address(name)):
            raise RuntimeError(f"LLVM did not load {name}")
        return ctypes.CFUNCTYPE(ctypes.c_char_p, ctypes.c_char_p)(address)
