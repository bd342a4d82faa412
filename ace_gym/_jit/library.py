"""Compiles a set of functions on first use, keeps the machine code, and calls it."""

import ctypes
import hashlib
import inspect
import os
import struct
import sys
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from importlib.util import cache_from_source
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from ace_gym._files import replacing
from ace_gym._jit.kinds import Array, Kind, members, parameters, words

Function = Callable[..., None]

# Python's raw allocator needs no lock and has one name on every platform.
_ALLOCATORS = {
    "ace_malloc": "PyMem_RawMalloc",
    "ace_calloc": "PyMem_RawCalloc",
    "ace_free": "PyMem_RawFree",
}
_DTYPES = {float: np.dtype(np.float64), int: np.dtype(np.int64)}


class _Packer:
    """Lays values out as 8-byte words, in the way that compiled code reads a record."""

    def __init__(self, kinds: Iterable[Kind]) -> None:
        kinds = list(kinds)
        self._layout = struct.Struct("".join("d" if k is float else "q" * words(k) for k in kinds))
        # An array's type and rank, or None and whether the value is a named tuple.
        self._fields = [
            (_DTYPES[kind.element], kind.rank)
            if isinstance(kind, Array)
            else (None, issubclass(kind, tuple))
            for kind in kinds
        ]

    def __call__(self, values: Iterable[Any]) -> bytes:
        fields = []
        for (dtype, rank), value in zip(self._fields, values, strict=True):
            if dtype is None:
                fields.append(value.address if rank else value)
                continue
            if value.dtype != dtype or value.ndim != rank:
                raise TypeError(f"expected {dtype} of rank {rank}: got {value.dtype} {value.shape}")
            try:  # four times as fast as NumPy's own way, for a contiguous, writable array
                fields.append(ctypes.addressof(ctypes.c_char.from_buffer(value)))
            except (TypeError, ValueError):
                if not value.flags.c_contiguous:
                    raise TypeError("expected a contiguous array") from None
                fields.append(value.ctypes.data)
            fields += value.shape
        return self._layout.pack(*fields)


@cache
def _record_packer(record: Any) -> _Packer:
    return _Packer(members(record).values())


class Packed:
    """A named tuple laid out for compiled code, once for any number of calls."""

    def __init__(self, value: Any) -> None:
        record: Any = type(value)
        self.value, self._words = value, bytearray(_record_packer(record)(value))
        self.address = ctypes.addressof(ctypes.c_char.from_buffer(self._words))

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return Packed, (self.value,)  # addresses mean nothing in a copy


class Library:
    """`library(entry, *arguments)` runs the compiled `entry`, and releases the GIL meanwhile.

    Entries return nothing and fill in arrays. Pass named tuples as `Packed`.
    """

    def __init__(self, *entries: Function) -> None:
        self._entries = entries
        self._lock = threading.Lock()
        self._compiled: dict[Function, tuple[Any, _Packer]] = {}
        self._engine: Any = None  # owns the machine code
        self.interpret = os.environ.get("ACE_GYM_INTERPRET") == "1"

    def __call__(self, entry: Function, *arguments: Any) -> None:
        if self.interpret:
            with np.errstate(all="ignore"):
                return entry(*(a.value if isinstance(a, Packed) else a for a in arguments))
        if not self._compiled:
            self.load()
        function, pack = self._compiled[entry]
        function(pack(arguments))

    def load(self) -> None:
        """Make the entries ready to call. Only the first time on a machine is that slow."""
        with self._lock:
            if self._compiled or self.interpret:
                return
            llvm.initialize_native_target()
            llvm.initialize_native_asmprinter()
            for name, allocator in _ALLOCATORS.items():
                address = ctypes.cast(getattr(ctypes.pythonapi, allocator), ctypes.c_void_p)
                llvm.add_symbol(name, address.value)
            cpu, features = llvm.get_host_cpu_name(), ""
            with suppress(RuntimeError):
                features = llvm.get_host_cpu_features().flatten()
            target = llvm.Target.from_triple(_triple())
            machine = target.create_target_machine(cpu, features, opt=2, jit=True)
            code = self._machine_code(machine, f"{cpu} {features}")
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
            prototype = ctypes.CFUNCTYPE(None, ctypes.c_char_p)
            self._compiled = {
                entry: (
                    prototype(self._engine.get_function_address(f"run_{entry.__name__}")),
                    _Packer(parameters(entry).values()),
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
        code = _compile(self._entries, machine)
        with suppress(OSError), replacing(kept, sync=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        return code


def _triple() -> str:
    # LLVM's loader reads ELF on Windows.
    return llvm.get_process_triple() + ("-elf" if sys.platform == "win32" else "")


def _compile(entries: tuple[Function, ...], machine: Any) -> bytes:
    from ace_gym._jit.lowering import lower

    module = llvm.parse_assembly(lower(entries))
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_unrolling = False  # most loops are short, and unrolling them triples the wait
    tuning.loop_vectorization = True
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)
