"""Dense simplex kernels, in the subset of Python that `ace_gym._jit` compiles.

They also run as they stand, and give the same bits: set ACE_GYM_INTERPRET=1 to debug them.
"""

from ace_gym._jit import Library
from ace_gym._kernel.bellman import solve_states
from ace_gym._kernel.envelope import evaluate_envelope
from ace_gym._kernel.growth import append_cuts, append_points
from ace_gym._kernel.knots import interpolate
from ace_gym._kernel.linear import solve_programs
from ace_gym._kernel.passes import advance_paths, assist, average_states, descend, guide, walk_paths

kernels = Library(
    solve_states,
    evaluate_envelope,
    solve_programs,
    append_cuts,
    append_points,
    interpolate,
    *(walk_paths, advance_paths, guide, descend, assist, average_states),
)
