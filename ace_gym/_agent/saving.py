"""An agent as one file; docs/files.md specifies it."""

import math
import os
from collections.abc import Iterator
from dataclasses import astuple
from itertools import chain
from typing import Any

import numpy as np

from ace_gym import __version__
from ace_gym._agent import container, records
from ace_gym._agent.results import Round, Status
from ace_gym._agent.rule import read_rule, rule_record
from ace_gym._agent.run import Memory
from ace_gym._agent.store import Store
from ace_gym._arrays import Floats
from ace_gym._errors import DataError, ModelError
from ace_gym._gym import registry
from ace_gym._model.problem import Problem, compiled

Path = str | os.PathLike[str]


def save(path: Path, problem: Problem, store: Store, memory: Memory) -> None:
    identity, numbers = records.problem_record(problem, store.floors)
    shipped = compiled(problem).shipped
    header = {
        "kind": "agent",
        "written_by": __version__,
        **identity,
        "environment": shipped and {"id": shipped[0], "arguments": shipped[1]},
        "status": memory.status,
        "episodes": memory.episodes,
        "timesteps": memory.timesteps,
        "rng": memory.rng.bit_generator.state,
    }
    history = np.array([astuple(each) for each in memory.history], dtype=float)
    visited = np.empty(0) if memory.visited is None else memory.visited
    rule = rule_record(store.rule)
    stages = (array for t in range(len(store.ready)) for array in records.stage_record(store[t]))
    container.write(path, header, chain(numbers, [history, visited], stages, [rule]))


def load(path: Path, problem: Problem | None) -> tuple[Problem, Store, Memory]:
    if os.path.isdir(os.path.expanduser(path)):
        raise DataError(f"{path} is a folder. Resume from one with ACE(problem, checkpoint=...).")
    header, arrays = container.read(path)
    if header.get("kind") != "agent":
        raise DataError(f"{path} is part of a checkpoint. Use ACE(problem, checkpoint=folder).")
    with records.parsing(path):
        problem = problem or _shipped_problem(path, header["environment"])
        store = Store(problem, records.read_problem(path, header, arrays, problem))
        memory = _read_memory(header, arrays, problem)
        for t, stage in enumerate(compiled(problem).stages):
            store.put(t, records.read_stage(header, arrays, stage))
        store.rule = read_rule(next(arrays, np.empty(0)), compiled(problem).stages)
    return problem, store, memory


def _shipped_problem(path: Path, environment: dict[str, Any] | None) -> Problem:
    if environment is None:
        raise ModelError(
            f"{path} was trained on a problem of your own, and a file holds no code. "
            "Give the problem too: ACE.load(path, problem), or --env module:name."
        )
    if environment["id"] not in registry.SHIPPED:
        raise DataError(f"{path} names {environment['id']!r}, which this release does not ship.")
    env: Any = registry.make(environment["id"], **environment["arguments"])
    return env.unwrapped.problem


def _read_memory(header: dict[str, Any], arrays: Iterator[Floats], problem: Problem) -> Memory:
    rng = np.random.Generator(np.random.PCG64())
    rng.bit_generator.state = header["rng"]
    history = [
        Round(time, int(steps), int(cuts), lower, upper, None if math.isnan(guess) else guess)
        for time, steps, cuts, lower, upper, guess in next(arrays).reshape(-1, 6).tolist()
    ]
    status = header["status"] and Status(header["status"])
    memory = Memory(rng, status, history, int(header["episodes"]), int(header["timesteps"]))
    stages = compiled(problem).stages
    memory.remember(next(arrays).reshape(-1, len(stages), stages[0].states.size), len(stages))
    return memory
