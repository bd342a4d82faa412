"""Compiles a set of functions on first use, keeps the machine code, and calls it."""

import hashlib
import os
import threading
import warnings
from contextlib import suppress
from importlib.util import cache_from_source
from pathlib import Path
from typing import Any

import numpy as np

from ace_gym._files import replacing
from ace_gym._jit import emitter, expressions, kinds, lowering, machine
from ace_gym._jit.imported import fingerprint, module_fingerprint
from ace_gym._jit.kinds import Function, parameters
from ace_gym._jit.packing import Packer, unpacked

_COMPILER = module_fingerprint([emitter, expressions, kinds, lowering, machine])
_ERRORS = {error.__name__: error for error in (MemoryError, IndexError, ZeroDivisionError)}
_DIGEST = 32  # bytes of the checksum that opens a file of machine code


class Library:
    """`library(entry, *arguments)` runs the compiled `entry`, and releases the GIL meanwhile.

    Entries return nothing and fill in arrays. Pass a record as `Packed`, and a sequence of records
    as a list of `Packed`. Where nothing can be compiled, it warns, and Python runs the entries.
    """

    def __init__(self, *entries: Function) -> None:
        self._entries = entries
        self._lock = threading.Lock()
        self._compiled: dict[Function, tuple[Any, Packer]] = {}
        self._machine: machine.Machine | None = None  # owns the machine code
        self._fell_back = False
        self._check_indices = os.environ.get("ACE_GYM_CHECK_INDICES") == "1"
        self.interpret = os.environ.get("ACE_GYM_INTERPRET") == "1"

    def __call__(self, entry: Function, *arguments: Any) -> None:
        if not self._compiled:
            self.load()
        if self.interpret:
            with np.errstate(all="ignore"):
                return entry(*map(unpacked, arguments))
        function, pack = self._compiled[entry]
        held: list[Any] = []
        if failure := function(pack(arguments, held)):
            error, place = failure.decode().split(" ", 1)
            raise _ERRORS[error](f"in the compiled kernel {place}")

    @property
    def usable(self) -> bool:
        """False if compiling has failed: prefer any other solver to Python running the entries."""
        if not self._compiled:
            self.load()
        return not self._fell_back

    def load(self) -> None:
        """Make the entries ready to call. Only the first time on a machine is that slow."""
        with self._lock:
            if self._compiled or self.interpret:
                return
            try:
                self._load()
            except lowering.OutsideSubset:
                raise
            except Exception as error:
                self.interpret = self._fell_back = True
                reason = str(error).rstrip(".") or type(error).__name__
                warnings.warn(
                    f"ace-gym cannot compile its kernels here: {reason}. "
                    "It uses slower solvers instead, whose bounds are just as true.",
                    RuntimeWarning,
                    stacklevel=1,  # one place, so that Python shows it once for all libraries
                )

    def _load(self) -> None:
        host = self._machine = machine.Machine()
        host.load(self._object_code(host))
        self._compiled = {
            entry: (host.function(f"run_{entry.__name__}"), Packer(parameters(entry).values()))
            for entry in self._entries
        }

    def _object_code(self, host: machine.Machine) -> bytes:
        """Return the object code, from beside Python's own bytecode if it is there and whole."""
        key = f"{host.name} {_COMPILER} {fingerprint(self._entries)} {self._check_indices}"
        source = self._entries[0].__globals__["__file__"]
        name = f"{hashlib.sha256(key.encode()).hexdigest()[:16]}.o"
        kept = Path(cache_from_source(str(source))).with_name(name)
        with suppress(OSError):
            stored = kept.read_bytes()
            if hashlib.sha256(stored[_DIGEST:]).digest() == stored[:_DIGEST]:
                return stored[_DIGEST:]
        code = host.compile(lowering.lower(self._entries, self._check_indices))
        with suppress(OSError), replacing(kept, sync=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        return code
