"""Dense simplex kernels, in the subset of Python that Numba compiles."""
