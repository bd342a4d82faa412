"""Checks on what users pass to the agent."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ace_gym._agent.cost_to_go import CostToGo, Starts
from ace_gym._arrays import Floats
from ace_gym._checks import whole
from ace_gym._errors import ModelError, suggest
from ace_gym._model.problem import Problem, compiled
from ace_gym._model.stage_model import StageModel
from ace_gym._policies.inputs import observations
from ace_gym._solvers.projection import into_polytope


def state_in(problem: Problem, t: int, state: Mapping[str, Any] | None) -> Floats:
    """Return a user's state, by default the initial one, as a physical vector in the domain."""
    stage = compiled(problem).stages[t]
    vector = compiled(problem).initial_state if state is None else stage.states.pack(state)
    if broken := stage.domain.violation(vector):
        raise ModelError(
            f"{stage.states.describe(vector)} is outside stage {t}'s domain, "
            f"which requires {broken}."
        )
    return vector


def places_in(value: CostToGo, t: int, state: Mapping[str, Any] | None, mode: Any) -> Starts:
    """Return a scaled state and a mode; in stage 0, each possible one for what is left out."""
    problem, domain = value.problem, value.stages[t].domain
    model = compiled(problem)
    states, weights = model.starts, model.start_probabilities
    if t or state is not None:
        states, weights = state_in(problem, t, state)[None], np.ones(1)
    modes = model.first_modes
    if t or mode is not None:
        modes = np.eye(1, value.stages[t].modes, mode_in(problem, t, mode))[0]
    return Starts.of(into_polytope(domain, domain.scaled(states)), weights, modes)


def switch(value: Any, name: str) -> bool | None:
    if not isinstance(value, bool | np.bool_ | None):
        raise ModelError(f"{name} must be True or False: got {value!r}.")
    return None if value is None else bool(value)


def observation_rows(given: Any, size: int) -> Floats:
    """Return observations as rows. A replay buffer has an axis for its environments too."""
    if hasattr(given, "detach"):
        given = given.detach().cpu().numpy()
    if isinstance(given, np.ndarray) and given.ndim > 2:
        given = given.reshape(-1, given.shape[-1])
    return observations(given, size).reshape(-1, size)


def mode_in(problem: Problem, t: int, mode: int | Mapping[str, int] | None) -> int:
    """Return the joint mode, from its index or from each chain's."""
    stage = compiled(problem).stages[t]
    counts = {chain.name: len(chain.values) for chain in stage.chains}
    if mode is None:
        if t and stage.modes > 1:
            raise ModelError(
                f"Stage {t} has {stage.modes} modes of {', '.join(counts)}. Say which, with mode=."
            )
        return 0 if t else compiled(problem).initial_mode
    if not isinstance(mode, Mapping):
        return whole(mode, f"The mode in stage {t}", 0, stage.modes - 1)
    for name in mode.keys() - counts.keys():
        raise ModelError(f"There is no Markov chain '{name}'. {suggest(name, counts)}")
    each = [whole(mode.get(name), f"The mode of '{name}'", 0, n - 1) for name, n in counts.items()]
    return int(np.ravel_multi_index(each, list(counts.values()))) if counts else 0


def seen_in(
    problem: Problem, t: int, observed: Mapping[str, Any] | None, mode: Any
) -> tuple[int, Floats]:
    """Return the joint mode and the seen noise. A chain's value and its mode imply each other."""
    stage: StageModel = compiled(problem).stages[t]
    layout = stage.seen.layout
    if not isinstance(observed, Mapping | None):
        raise ModelError(f"observed must map names to values: got {observed!r}.")
    given = dict(observed or {})
    by_value = mode is None and all(chain.name in given for chain in stage.chains)
    joint = 0 if by_value else mode_in(problem, t, mode)
    listed = layout.unpack(stage.seen.values[joint * stage.observed])
    certain = {
        n.name: listed[n.name]
        for n in stage.noises
        if n.kind == "markov" or (n.kind == "observed" and len(n.values) == 1)
    }
    seen = layout.pack(certain | given)
    if by_value:
        for chain in stage.chains:
            nearest = chain.nearest(seen[layout.slices[chain.name]])
            if (chain.values[nearest[1:]] == chain.values[nearest[0]]).all() and len(nearest) > 1:
                raise ModelError(f"Several modes of '{chain.name}' have that value. Give mode=.")
            joint = joint * len(chain.values) + int(nearest[0])
    return joint, seen
