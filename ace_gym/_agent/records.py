"""A problem's identity and a stage's envelopes, to and from a container's arrays."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ace_gym._agent.container import damaged
from ace_gym._arrays import Floats
from ace_gym._envelopes.envelopes import Envelopes, extended
from ace_gym._errors import AceError, ModelError
from ace_gym._model.identity import PARTS, Identity
from ace_gym._model.problem import Problem
from ace_gym._model.stage_model import StageModel
from ace_gym._solvers.tables import Table


@contextmanager
def parsing(path: str | os.PathLike[str]) -> Iterator[None]:
    """Report contents of the wrong form, behind a valid checksum, as a damaged file."""
    try:
        yield
    except AceError:
        raise
    except (LookupError, ValueError, TypeError, StopIteration, OverflowError) as error:
        raise damaged(path, "its contents do not have the documented form") from error


def identity_record(problem: Problem) -> tuple[dict[str, Any], list[Floats]]:
    identity = Identity.of(problem)
    return {**identity.outline, "stages": identity.kinds}, [identity.start, *identity.numbers]


def check_identity(
    path: str | os.PathLike[str], header: dict[str, Any], arrays: Iterator[Floats], problem: Problem
) -> None:
    """Take an identity's arrays, and refuse a problem that it does not describe."""
    outline = dict(header)
    kinds, start = outline.pop("stages"), next(arrays)
    numbers = [next(arrays) for _ in range((max(kinds) + 1) * len(PARTS))]
    if differing := Identity.of(problem).difference(Identity(outline, start, kinds, numbers)):
        raise ModelError(
            f"{path} was trained on a different problem: the two differ in the {differing}. Its "
            "bounds would be false for this one. Give the original problem with its original "
            "arguments, or train anew."
        )


def stage_record(envelopes: Envelopes) -> Iterator[Floats]:
    yield np.array([envelopes.error, envelopes.own_error, envelopes.cornered, envelopes.pruned])
    for mode in range(envelopes.modes):
        yield envelopes.cuts.of(mode)
        yield envelopes.points.of(mode)


def read_stage(arrays: Iterator[Floats], stage: StageModel) -> Envelopes:
    error, own_error, cornered, pruned = next(arrays).tolist()
    tables = [Table.empty(stage.modes, stage.states.size) for _ in range(2)]
    for mode in range(stage.modes):
        for i in range(2):
            rows = next(arrays).reshape(-1, stage.states.size + 1)
            if not (np.isfinite(rows).all() and error >= 0 and own_error >= 0):
                raise ValueError("a number is out of range")
            tables[i] = extended(tables[i], mode, rows)
    return Envelopes(tables[0], tables[1], error, own_error, bool(cornered), int(pruned))
