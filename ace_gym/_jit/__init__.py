"""Compiles annotated numeric Python to machine code, with llvmlite.

Numba accepts the same kernels, but takes about 40 seconds over them, which every new installation
would feel. The subset that they need is small enough to hand to LLVM directly:

- `int`, `float`, `bool`, C-contiguous arrays, records (named tuples of any of these types), and
  `Sequence[Record]`; tuples as results;
- `if`, `while`, `for` over a range, an array or a sequence, `break`, `continue`, `return`,
  assignment, and calls with positional, keyword or default arguments;
- arithmetic, comparisons, indexing by non-negative integers, and slices of the first axis;
- `len`, `abs`, `min`, `max`, `int`, `float`, `bool`, `.shape`, `np.zeros`, `np.empty`, module
  constants, and the `sqrt`, `exp`, `log`, `isfinite` and `isnan` of `np` or `math`;
- `atomic_add` and `yield_thread`, for threads that share one piece of work.

A variable keeps the type of its first value. A function that returns only numbers, or nothing,
frees all that it and its callees allocated, so the body of a long loop belongs in a function.

Nothing is reordered or fused, so compiled and interpreted code give the same bits. The exceptions
are `np.exp` and `np.log`, whose last bit NumPy computes in its own way on some processors.

A failed allocation raises `MemoryError`, and an integer divided by zero `ZeroDivisionError`.
Indices are checked only under ACE_GYM_CHECK_INDICES=1.
"""

from ace_gym._jit.atomics import atomic_add, yield_thread
from ace_gym._jit.library import Library
from ace_gym._jit.packing import Packed

__all__ = ["Library", "Packed", "atomic_add", "yield_thread"]
