"""Someone else's simulator, seen through the spaces of a model of it."""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, SupportsFloat

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ace_gym._errors import InfeasibleError, ModelError
from ace_gym._gym.codec import Scaled
from ace_gym._gym.inputs import NoEpisodeError, read_actions, read_problem
from ace_gym._gym.mechanics import Mechanics
from ace_gym._gym.rows import Names

if TYPE_CHECKING:
    from ace_gym._model.problem import Problem


class AdaptedEnv(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """A simulator with the observations and actions of `ProblemEnv(problem)`.

    An agent for `problem` can then refine on the simulator and act in it. Transitions and rewards
    stay the simulator's. An episode that outlasts the problem's horizon is truncated there.

    Args:
        env: The simulator.
        problem: A convex model of it.
        to_state: Takes the simulator's observation and returns `(t, state)`, or
            `(t, state, observed)` if the model has observed noise or Markov chains.
            `state` and `observed` map the model's names to physical values.
        to_action: Takes a mapping of the model's action names to physical values, feasible in the
            model, and returns the simulator's action.
        max_episode_steps: For an endless problem, where episodes are truncated, as in `ProblemEnv`.
    """

    def __init__(
        self,
        env: gym.Env,
        problem: "Problem",
        to_state: Callable[[Any], tuple],
        to_action: Callable[[dict[str, Any]], Any],
        *,
        max_episode_steps: int | None = None,
    ) -> None:
        if not isinstance(env, gym.Env):
            raise ModelError(f"AdaptedEnv wraps a gymnasium.Env, which comes first: got {env!r}.")
        self._problem = read_problem(problem, "AdaptedEnv")
        for name, function in [("to_state", to_state), ("to_action", to_action)]:
            if not callable(function):
                raise ModelError(f"{name} must be a function: got {function!r}.")
        gym.utils.RecordConstructorArgs.__init__(
            self,
            _disable_deepcopy=True,
            problem=problem,
            to_state=to_state,
            to_action=to_action,
            max_episode_steps=max_episode_steps,
        )
        gym.Wrapper.__init__(self, env)
        self._to_state, self._to_action = to_state, to_action
        self._mechanics = Mechanics(problem, max_episode_steps=max_episode_steps)
        self.observation_space, self.action_space = self._mechanics.codec.spaces()
        self._running, self._t = False, 0

    @property
    def problem(self) -> "Problem":
        """The model of the simulator."""
        return self._problem

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Scaled, dict[str, Any]]:
        """Reset the simulator. `info` gains `t`, `state`, `observed`, and an `action` of 0."""
        raw, info = self.env.reset(seed=seed, options=options)
        observation, ours = self._observe(raw, ended=False)
        if self._t >= self._problem.horizon:
            raise ModelError(
                f"to_state puts the first observation in stage {self._t}, but the problem's "
                f"stages run from 0 to {self._problem.horizon - 1}."
            )
        self._running, self._played = True, 0
        ours["action"] = Names(self._mechanics.stages[0].actions).zeros()
        return observation, info | ours

    def step(self, action: ArrayLike) -> tuple[Scaled, SupportsFloat, bool, bool, dict[str, Any]]:
        """Step the simulator. `info["action"]` is as it was given to `to_action`."""
        if not self._running:
            raise NoEpisodeError("No episode is running. Call reset before step.")
        world, t = self._mechanics, self._t
        layout = world.stages[t].actions
        scaled = read_actions(action, (layout.size,))
        actions = world.codec.stages[t].actions.decode(scaled)[None]
        # Where the simulator has gone beyond the model, it is the judge of what can be done.
        with suppress(InfeasibleError):
            actions = world.project(t, self._states, actions, self._modes, self._seen)
        command = self._to_action(layout.unpack(actions[0]))
        raw, reward, terminated, truncated, info = self.env.step(command)
        observation, ours = self._observe(raw, ended=terminated or truncated)
        self._played += 1
        over = (self._played if world.endless else self._t) >= world.steps
        truncated = truncated or (over and not terminated)
        self._running = not (terminated or truncated)
        ours["action"] = layout.unpack(actions[0])
        return observation, reward, bool(terminated), bool(truncated), info | ours

    def _observe(self, raw: Any, ended: bool) -> tuple[Scaled, dict[str, Any]]:
        t, state, observed = _read_answer(self._to_state(raw))
        world = self._mechanics
        t, horizon = world.stage(t), len(world.stages)
        stage = world.stages[min(t, horizon - 1)]
        layout = stage.seen.layout
        unneeded = t >= horizon or (ended and not observed)
        try:
            states = stage.states.pack(state)
            seen = stage.seen.values[0] if unneeded else layout.pack(observed)
        except ModelError as error:
            raise ModelError(
                f"Stage {t}: to_state must return (t, state) or (t, state, observed). {error}"
            ) from None
        mode = 0
        for chain in stage.chains:
            mode = mode * len(chain.values) + chain.nearest(seen[layout.slices[chain.name]])[0]
        self._t, self._modes, self._seen = t, np.array([mode]), seen[None]
        self._states = np.clip(states, stage.states.low, stage.states.high)[None]
        observation = world.codec.encode(min(t, horizon), self._states, self._modes, self._seen)
        named = Names(layout).zeros() if unneeded else layout.unpack(seen)
        return observation[0], {"t": t, "state": stage.states.unpack(states), "observed": named}


def _read_answer(answer: Any) -> tuple[int, Any, Any]:
    if not isinstance(answer, tuple | list) or len(answer) not in (2, 3):
        raise ModelError(f"to_state must return (t, state) or (t, state, observed): got {answer}.")
    t = np.asarray(answer[0])
    if t.size != 1 or t.dtype.kind not in "iuf" or not t.item() >= 0 or t.item() % 1 != 0:
        raise ModelError(
            f"to_state must return the stage first, a whole number from 0: got {answer[0]!r}. "
            "Round it if it comes from a scaled observation."
        )
    return int(t.item()), answer[1], {} if len(answer) == 2 or answer[2] is None else answer[2]
