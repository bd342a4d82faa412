"""Compiles annotated numeric Python to machine code, with llvmlite.

Numba accepts the same kernels, but takes about 40 seconds over them, which every new installation
would feel. The subset that they need is small enough to hand to LLVM directly:

- `int`, `float`, `bool`, C-contiguous arrays and named tuples of these; tuples as results;
- `if`, `for` over a range or an array, `break`, `continue`, `return`, and assignment;
- arithmetic, comparisons, indexing by non-negative integers, and slices of the first axis;
- `len`, `abs`, `min`, `max`, `.shape`, `np.sqrt`, `np.zeros`, `np.empty`, and module constants.

A variable keeps the type of its first value. Indices are not checked. Nothing is reordered or
fused, so compiled and interpreted code give the same bits.
"""

from ace_gym._jit.library import Library, Packed

__all__ = ["Library", "Packed"]
