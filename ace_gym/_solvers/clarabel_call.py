"""One call of Clarabel: quick to set up, open to interruption, and safe from its panics."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import clarabel
import numpy as np

from ace_gym._arrays import Floats
from ace_gym._solvers.conic_program import Entries

_ALWAYS = {"verbose": False, "max_threads": 1, "direct_solve_method": "qdldl"}
_ALWAYS |= {"presolve_enable": False, "chordal_decomposition_enable": False}
_LARGE = 20_000  # entries, from which a solve is long enough to poll in


def run_clarabel(
    curvature: Floats,
    cost: Floats,
    matrix: Entries,
    offsets: Floats,
    cones: list[Any],
    changes: dict[str, Any],
    poll: Callable[[], None],
) -> tuple[str, Floats, Floats, Floats]:
    """Minimise `curvature @ w**2 / 2 + cost @ w` with `s = offsets + matrix @ w` in the cones.

    `matrix` is sorted by column, and `curvature` may be empty. Return the status, w, s and the
    multipliers.
    """
    (height, size), diagonal = matrix.shape, np.arange(len(curvature))
    hessian = Entries(diagonal, diagonal, curvature, (size, size))
    settings, raised = clarabel.DefaultSettings(), []
    for name, value in {**_ALWAYS, **changes}.items():
        setattr(settings, name, value)

    def stops(_: object) -> bool:
        try:
            poll()
        except BaseException as error:
            raised.append(error)
        return bool(raised)

    rows = _by_columns(matrix._replace(values=-matrix.values))
    try:
        solver = clarabel.DefaultSolver(
            _by_columns(hessian), cost.tolist(), rows, offsets.tolist(), cones, settings
        )
        if len(matrix.values) > _LARGE and hasattr(solver, "set_termination_callback"):
            solver.set_termination_callback(stops)
        found = solver.solve()
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # Rust's, which is no Exception
            raise
        return "Panic", np.full(size, np.nan), np.zeros(height), np.zeros(height)
    if raised:
        raise raised[0]
    return str(found.status), np.array(found.x), np.array(found.s), np.array(found.z)


def _by_columns(matrix: Entries) -> Any:
    """Return sorted entries with what Clarabel reads of a SciPy matrix, which is slow to make."""
    starts = np.searchsorted(matrix.columns, np.arange(matrix.shape[1] + 1))
    return SimpleNamespace(
        shape=matrix.shape,
        indptr=starts.tolist(),
        indices=matrix.rows.tolist(),
        data=matrix.values.tolist(),
        has_canonical_format=True,
    )
