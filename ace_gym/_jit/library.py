"""Compiles a set of functions on first use, keeps the machine code, and calls it."""

import ctypes
import hashlib
import inspect
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from importlib.util import cache_from_source
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from ace_gym._files import replacing
from ace_gym._jit.kinds import parameters
from ace_gym._jit.packing import Packer, unpacked

Function = Callable[..., None]

# Python's raw allocator needs no lock and has one name on every platform.
_ALLOCATORS = {
    "ace_malloc": "PyMem_RawMalloc",
    "ace_calloc": "PyMem_RawCalloc",
    "ace_free": "PyMem_RawFree",
}
_MATHEMATICS = {"ace_exp": "exp", "ace_log": "log", "ace_pow": "pow"}
_ERRORS = {error.__name__: error for error in (MemoryError, IndexError, ZeroDivisionError)}


class Library:
    """`library(entry, *arguments)` runs the compiled `entry`, and releases the GIL meanwhile.

    Entries return nothing and fill in arrays. Pass a record as `Packed`, and a sequence of records
    as a list of `Packed`.
    """

    def __init__(self, *entries: Function) -> None:
        self._entries = entries
        self._lock = threading.Lock()
        self._compiled: dict[Function, tuple[Any, Packer]] = {}
        self._engine: Any = None  # owns the machine code
        self.interpret = os.environ.get("ACE_GYM_INTERPRET") == "1"
        self._check_indices = os.environ.get("ACE_GYM_CHECK_INDICES") == "1"

    def __call__(self, entry: Function, *arguments: Any) -> None:
        if self.interpret:
            with np.errstate(all="ignore"):
                return entry(*map(unpacked, arguments))
        if not self._compiled:
            self.load()
        function, pack = self._compiled[entry]
        held: list[Any] = []
        if failure := function(pack(arguments, held)):
            error, place = failure.decode().split(" ", 1)
            raise _ERRORS[error](f"in the compiled kernel {place}")

    def load(self) -> None:
        """Make the entries ready to call. Only the first time on a machine is that slow."""
        with self._lock:
            if self._compiled or self.interpret:
                return
            llvm.initialize_native_target()
            llvm.initialize_native_asmprinter()
            c_library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
            for provider, names in [(ctypes.pythonapi, _ALLOCATORS), (c_library, _MATHEMATICS)]:
                for ours, theirs in names.items():
                    llvm.add_symbol(ours, ctypes.cast(provider[theirs], ctypes.c_void_p).value)
            cpu, features = llvm.get_host_cpu_name(), ""
            with suppress(RuntimeError):
                features = llvm.get_host_cpu_features().flatten()
            target = llvm.Target.from_triple(_triple())
            machine = target.create_target_machine(cpu, features, opt=2, jit=True)
            code = self._machine_code(machine, f"{cpu} {features} {self._check_indices}")
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
            prototype = ctypes.CFUNCTYPE(ctypes.c_char_p, ctypes.c_char_p)
            self._compiled = {
                entry: (
                    prototype(self._engine.get_function_address(f"run_{entry.__name__}")),
                    Packer(parameters(entry).values()),
                )
                for entry in self._entries
            }

    def _machine_code(self, machine: Any, processor: str) -> bytes:
        """Return the object code, from beside Python's own bytecode if it is there and whole."""
        source = Path(inspect.getfile(self._entries[0]))
        sha = hashlib.sha256(f"{llvmlite.__version__} {sys.platform} {processor}".encode())
        for path in sorted({*source.parent.glob("*.py"), *Path(__file__).parent.glob("*.py")}):
            sha.update(path.read_bytes())
        sha.update(" ".join(entry.__name__ for entry in self._entries).encode())
        kept = Path(cache_from_source(str(source))).with_name(f"{sha.hexdigest()[:16]}.o")
        with suppress(OSError):
            stored = kept.read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                return stored[32:]
        code = _compile(self._entries, machine, self._check_indices)
        with suppress(OSError), replacing(kept, sync=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        return code


def _triple() -> str:
    # LLVM's loader reads ELF on Windows.
    return llvm.get_process_triple() + ("-elf" if sys.platform == "win32" else "")


def _compile(entries: tuple[Function, ...], machine: Any, check_indices: bool) -> bytes:
    from ace_gym._jit.lowering import lower

    module = llvm.parse_assembly(lower(entries, check_indices))
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_unrolling = False  # most loops are short, and unrolling them triples the wait
    tuning.loop_vectorization = True
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)
