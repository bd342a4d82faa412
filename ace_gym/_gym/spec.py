"""An environment's `spec`, in a form that can be written as JSON, as Minari does with it."""

import json
from dataclasses import fields, replace
from typing import Any
from uuid import uuid4
from weakref import WeakKeyDictionary

import numpy as np
from gymnasium.envs.registration import EnvSpec

from ace_gym._errors import ModelError
from ace_gym._model.problem import Problem

# JSON holds no code, so a problem is written as a label that only this process can look up.
_LABELS: WeakKeyDictionary[Problem, str] = WeakKeyDictionary()


class WritableSpec(EnvSpec):
    """A spec whose arguments may hold arrays and a problem."""

    @classmethod
    def of(cls, spec: EnvSpec) -> "WritableSpec":
        return cls(**{each.name: getattr(spec, each.name) for each in fields(spec) if each.init})

    def to_json(self) -> str:
        plain = json.loads(json.dumps(self.kwargs, default=_written))
        return EnvSpec.to_json(replace(self, kwargs=plain))


def labelled_problem(label: str) -> Problem:
    """Return the problem of a spec that was written as JSON."""
    for problem, known in _LABELS.items():
        if known == label:
            return problem
    raise ModelError(
        f"A spec that was written as JSON holds only the label of its problem: {label}. Build the "
        "problem again, and pass it: gym.make(spec, problem=problem)."
    )


def _written(value: Any) -> Any:
    if isinstance(value, Problem):
        return _LABELS.setdefault(value, f"{value!r} #{uuid4().hex[:12]}")
    if hasattr(value, "__array__") or isinstance(value, range):
        return np.asarray(value).tolist()
    raise TypeError(f"An argument of type {type(value).__name__} cannot be written as JSON.")
