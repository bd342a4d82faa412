"""A problem's identity and a stage's envelopes, to and from a container's arrays."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ace_gym._agent.container import damaged
from ace_gym._arrays import Floats
from ace_gym._curvature.floors import Floor, floors_from
from ace_gym._envelopes.envelopes import Envelopes, extended
from ace_gym._errors import AceError, ModelError
from ace_gym._model import identity
from ace_gym._model.problem import Problem, compiled
from ace_gym._model.stage_model import StageModel
from ace_gym._solvers.tables import Table

Floors = tuple[Floor, ...] | None
_TABLES = ("cuts", "points", "retired", "origins", "fences")


@contextmanager
def parsing(path: str | os.PathLike[str]) -> Iterator[None]:
    """Report contents of the wrong form, behind a valid checksum, as a damaged file."""
    try:
        yield
    except AceError:
        raise
    except (LookupError, ValueError, TypeError, StopIteration, OverflowError) as error:
        raise damaged(path, "its contents do not have the documented form") from error


def check_identity(
    path: str | os.PathLike[str], header: dict[str, Any], arrays: Iterator[Floats], problem: Problem
) -> None:
    """Take an identity's arrays, and refuse a problem that it does not describe."""
    if differing := identity.mismatch(problem, header, arrays):
        raise ModelError(
            f"{path} was trained on a different problem: the two differ in the {differing}. Its "
            "bounds would be false for this one. Give the original problem with its original "
            "arguments, or train anew."
        )


def problem_record(problem: Problem, floors: Floors) -> tuple[dict[str, Any], list[Floats]]:
    """Return the header's entries and the arrays that say which function the envelopes are of."""
    header, numbers = identity.record(problem)
    roots = [floor.roots for floor in floors or ()]
    return {"problem": header, "floors": [each.shape[1] for each in roots]}, numbers + roots


def read_problem(
    path: str | os.PathLike[str], header: dict[str, Any], arrays: Iterator[Floats], problem: Problem
) -> Floors:
    """Take the arrays of `problem_record`, and return the floors."""
    check_identity(path, header["problem"], arrays, problem)
    if header["format_version"] == 1 or not header["floors"]:
        return None
    model = compiled(problem)
    shapes = zip(model.stages, header["floors"], strict=True)
    roots = [next(arrays).reshape(s.modes, rank, s.states.size + 1) for s, rank in shapes]
    return floors_from(model, roots)


def stage_record(envelopes: Envelopes) -> Iterator[Floats]:
    numbers = [envelopes.error, envelopes.own_error, envelopes.cornered, envelopes.pruned]
    yield np.array([*numbers, envelopes.steepness, *envelopes.pinned])
    for mode in range(envelopes.modes):
        yield from (getattr(envelopes, name).of(mode) for name in _TABLES)


def read_stage(header: dict[str, Any], arrays: Iterator[Floats], stage: StageModel) -> Envelopes:
    """Version 1 has only cuts and points. Without their origins, none of its cuts may retire."""
    current = header["format_version"] > 1
    error, own_error, cornered, pruned, *rest = next(arrays).tolist()
    tables = {name: Table.empty(stage.modes, stage.states.size) for name in _TABLES}
    for mode in range(stage.modes):
        for name in _TABLES if current else _TABLES[:2]:
            rows = next(arrays).reshape(-1, stage.states.size + 1)
            if not (np.isfinite(rows).all() and error >= 0 and own_error >= 0):
                raise ValueError("a number is out of range")
            tables[name] = extended(tables[name], mode, rows)
    counts = tables["cuts"].counts
    steepness, *pinned = rest if current else [0.0, *counts]
    envelopes = Envelopes(
        **tables,
        pinned=np.array(pinned).reshape(stage.modes).astype(np.int64).clip(0, counts),
        error=error,
        own_error=own_error,
        cornered=bool(cornered),
        pruned=int(pruned),
    )
    envelopes.steepest[0] = max(envelopes.steepness, steepness)
    return envelopes
