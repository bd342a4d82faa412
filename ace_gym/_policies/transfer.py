"""Lets a policy that was made for one problem act in another, by names and physical values."""

import math
from collections.abc import Callable

import numpy as np

from ace_gym._arrays import Floats, Ints
from ace_gym._errors import ModelError
from ace_gym._model.domain import ROUNDING
from ace_gym._model.identity import difference
from ace_gym._model.layout import Layout
from ace_gym._model.problem import Problem, compiled
from ace_gym._model.stage_model import StageModel
from ace_gym._policies.inputs import ModelPolicy
from ace_gym._policies.rollout import Decide
from ace_gym._policies.rule import Rule, rule_for


def decisions_in(
    played: Problem, policy: ModelPolicy, exact: bool, note: Callable[[str], None]
) -> Decide:
    """Return a policy as a function of the played problem's stages, states and noise.

    Args:
        exact: Whether the states never went through float32.
        note: Takes what the user should know about the result.
    """
    own = policy.problem
    if not difference(own, played):
        return policy._decide_exactly if exact else policy._decide
    _check_fit(type(policy).__name__, own, played)
    if isinstance(policy, Rule):  # a function of names and values has no bounds of its own
        return decisions_in(played, rule_for(policy, played), exact, note)
    ours, theirs = compiled(own).stages, compiled(played).stages

    def decide(t: int, states: Floats, modes: Ints, seen: Floats) -> Floats:
        known, shown = ours[t % len(ours)], theirs[t]
        states = states[:, _columns(known.states, shown.states)]
        inside = states.clip(known.states.low, known.states.high)
        if (abs(states - inside) > ROUNDING * known.domain.scale).any():
            note(
                "Some states lay outside the bounds of the policy's own problem, and it acted as "
                "at the nearest one inside."
            )
        seen = seen[:, _columns(known.seen.layout, shown.seen.layout)]
        actions = policy._decide(t % len(ours), inside, _modes(known, shown, modes, seen), seen)
        actions = actions[:, _columns(shown.actions, known.actions)]
        return actions.clip(shown.actions.low, shown.actions.high)

    return decide


def _check_fit(title: str, own: Problem, played: Problem) -> None:
    ours, theirs = compiled(own).stages, compiled(played).stages
    refusal = f"{title} was made for another problem, and cannot act in this one:"
    if played.horizon > own.horizon:
        raise ModelError(
            f"{refusal} it knows {own.horizon} stages, but the horizon is {played.horizon}. "
            "Make it for this horizon."
        )
    if played.horizon == math.inf and len(theirs) % len(ours):
        raise ModelError(
            f"{refusal} its period is {len(ours)}, but the environment's is {len(theirs)}."
        )
    pairs = {(ours[t % len(ours)], shown): t for t, shown in reversed(list(enumerate(theirs)))}
    for (known, shown), t in sorted(pairs.items(), key=lambda pair: pair[1]):
        for kind, wanted, given in [
            ("states", known.states, shown.states),
            ("actions", known.actions, shown.actions),
            ("observed noises", known.seen.layout, shown.seen.layout),
        ]:
            if wanted.shapes != given.shapes:
                raise ModelError(
                    f"{refusal} in stage {t} its {kind} are {_listed(wanted)}, but the "
                    f"environment's are {_listed(given)}. Names and shapes must agree."
                )


def _listed(layout: Layout) -> str:
    names = [f"'{n}' of shape {shape}" if shape else f"'{n}'" for n, shape in layout.shapes.items()]
    return ", ".join(names) or "none"


def _columns(wanted: Layout, given: Layout) -> Ints:
    """Return where each entry of `wanted` is in `given`, which has its names in any order."""
    entries = np.arange(given.size)
    return np.concatenate([entries[:0], *(entries[given.slices[name]] for name in wanted.shapes)])


def _modes(known: StageModel, shown: StageModel, modes: Ints, seen: Floats) -> Ints:
    """Return the policy's joint modes: for each chain, the one nearest to the value that is seen.

    Where several are, the one with the played mode's index stands.
    """
    counts = [len(chain.values) for chain in shown.chains]
    played = np.unravel_index(modes, counts) if counts else ()
    indices = {chain.name: index for chain, index in zip(shown.chains, played, strict=True)}
    joint, rows = np.zeros(len(modes), dtype=np.int64), np.arange(len(modes))
    for chain in known.chains:
        table = chain.values.reshape(len(chain.values), -1)
        misses = np.square(table - seen[:, None, known.seen.layout.slices[chain.name]]).sum(axis=2)
        same = np.minimum(indices.get(chain.name, 0), len(table) - 1)
        nearest = np.where(misses[rows, same] == misses.min(axis=1), same, misses.argmin(axis=1))
        joint = joint * len(table) + nearest
    return joint
