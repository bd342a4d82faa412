"""Any problem as a Gymnasium environment."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import ArrayLike, NDArray

from ace_gym._arrays import Floats, Ints
from ace_gym._errors import ModelError, suggest
from ace_gym._gym.codec import Scaled
from ace_gym._gym.episode import Episode
from ace_gym._gym.inputs import NoEpisodeError, read_options, read_problem
from ace_gym._gym.mechanics import Mechanics
from ace_gym._gym.picture import plain_picture
from ace_gym._gym.precision import warn_if_coarse, warn_of_infinite_cost
from ace_gym._gym.rows import RowEncoder, RowStage
from ace_gym._gym.spec import WritableSpec, labelled_problem
from ace_gym._gym.text import describe

if TYPE_CHECKING:
    from ace_gym._model.problem import Problem


class ProblemEnv(gym.Env[NDArray[Any], NDArray[Any]]):
    """A `Problem` as an environment whose episode return is minus the objective.

    Observation: the scaled states, observed noise, Markov modes and time, in [-1, 1].

    Action: the actions in [-1, 1], scaled to their bounds. One outside that box is clipped to it,
    and an infeasible one becomes the nearest feasible one.

    Reward: minus the stage's cost times `discount**t`, with the terminal cost in the last step.

    Info, in physical units: `t`, `state` and `observed` describe the new observation; `action`
    (as applied), `noise` and `recourse` describe the stage just played, and are 0 after `reset`.

    An endless problem pays undiscounted rewards and is truncated, not terminated, so a learner
    should use `gamma=problem.discount`. Its time is the place in the period.

    Args:
        problem: The model.
        render_mode: `"rgb_array"`, `"ansi"` or `None`.
        max_episode_steps: The length of an endless problem's episodes. By default they stop once
            `discount**t` is under 0.001.
        dead_end_cost: The cost of a stage that has no feasible action. The episode terminates
            there, with `info["dead_end"]` true. Without it, `step` raises `InfeasibleError`.
    """

    metadata = {"render_modes": ["rgb_array", "ansi"], "render_fps": 4}  # noqa: RUF012
    _task_hooks: Any = None  # the hooks of a `TaskEnv`
    _spec: EnvSpec | None = None

    def __init__(
        self,
        problem: "Problem",
        render_mode: str | None = None,
        *,
        max_episode_steps: int | None = None,
        dead_end_cost: float | None = None,
    ) -> None:
        if isinstance(problem, str) and problem.startswith("Problem("):
            problem = labelled_problem(problem)
        self._problem = read_problem(problem, "ProblemEnv")
        if render_mode is not None and render_mode not in (modes := self.metadata["render_modes"]):
            raise ModelError(
                f"There is no render mode '{render_mode}'. {suggest(render_mode, modes)}"
            )
        self.render_mode = render_mode
        self._mechanics = world = Mechanics(
            problem, self._task_hooks, max_episode_steps, dead_end_cost
        )
        warn_if_coarse(problem)
        if world.endless:
            self.max_episode_steps = world.steps
        self._encoder = RowEncoder(world.codec)
        pairs = dict(zip(world.stages, world.codec.stages, strict=True))
        rows = {stage: RowStage(stage, codec) for stage, codec in pairs.items()}
        self._rows = [rows[stage] for stage in world.stages]
        self.observation_space, self.action_space = world.codec.spaces()
        if type(self) is ProblemEnv:  # lets Gymnasium make it again, as its checker wants to
            arguments: dict[str, Any] = {"problem": problem, "render_mode": render_mode}
            more = {"max_episode_steps": max_episode_steps, "dead_end_cost": dead_end_cost}
            arguments |= {name: value for name, value in more.items() if value is not None}
            self.spec = EnvSpec("ace/Problem-v0", "ace_gym:ProblemEnv", kwargs=arguments)
        self._steps_played = self._t = 0
        self._running = False
        self._episode: Episode | None = None  # kept only for rendering

    @property
    def problem(self) -> "Problem":
        """The model that this environment plays."""
        return self._problem

    @property
    def spec(self) -> EnvSpec | None:
        """How Gymnasium makes this environment again."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = WritableSpec.of(spec) if type(spec) is EnvSpec else spec

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Scaled, dict[str, Any]]:
        """Start an episode. A seed fixes its start and its noise, whatever the actions are.

        `options={"state": {...}, "noise": {...}}` sets the start of some states and replays some
        noises, one value per stage. If that leads out of the domain, the episode is truncated
        and `info["truncation"]` says why.
        """
        world, asked = self._mechanics, read_options(options, self._mechanics)
        super().reset(seed=seed)
        self._paths = world.sampler.draw([self.np_random], asked.replay)
        self._steps_played, self._states = 0, asked.starts(self._paths.starts)
        self._running, self._custom = True, asked.custom
        self._replayed = bool(asked.replay)
        observation, info = self._observe()
        first = self._rows[0]
        info["action"], info["recourse"] = first.actions.zeros(), first.recourse.zeros()
        info["noise"] = first.seen.zeros() | first.hidden.zeros()
        if world.dead_end_cost is not None:
            info["dead_end"] = False
        if self.render_mode is not None:
            self._episode = Episode(self._problem, self._paths.steps, info)
        return observation, info

    def step(self, action: ArrayLike) -> tuple[Scaled, float, bool, bool, dict[str, Any]]:
        """Play one stage."""
        if not self._running:
            raise NoEpisodeError("No episode is running. Call reset before step.")
        world, step, names = self._mechanics, self._steps_played, self._rows[self._t]
        actions, seen, hidden = names.decode(action), self._seen, self._hidden
        move = world.move(self._t, self._states, actions, self._mode, seen, hidden, self._custom)

        self._steps_played, self._states = step + 1, move.states
        reward = 0.0 - move.costs.item() * world.weight(step)
        if reward == -np.inf:
            warn_of_infinite_cost(self._t)
        dead, last = move.dead_ends is not None, self._steps_played == self._paths.steps
        terminated = dead or (last and not world.endless)
        truncated = bool(move.truncations) or (last and not terminated)
        self._running = not (terminated or truncated)
        observation, info = self._observe()
        info["action"] = names.actions.of(move.actions)
        info["recourse"] = names.recourse.of(move.recourse)
        info["noise"] = names.hidden.of(hidden)
        if seen.size:
            info["noise"] = names.seen.of(seen) | info["noise"]
        if world.dead_end_cost is not None:
            info["dead_end"] = dead
        if move.truncations:
            info["truncation"] = move.truncations[0]
        if self._episode is not None:
            self._episode.record(reward, info)
        return observation, reward, terminated, truncated, info

    def to_action(self, /, **values: ArrayLike) -> Scaled:
        """Return the action that has these physical values in the current stage."""
        return scaled_action(self._mechanics, self._t if self._running else 0, values)

    def render(self) -> Any:
        """Return the episode so far: an RGB array or a table, by the render mode."""
        if self.render_mode is None:
            gym.logger.warn("Nothing to render. Pass render_mode='rgb_array' or 'ansi'.")
            return None
        if self._episode is None:
            raise NoEpisodeError("There is no episode to render. Call reset first.")
        return show(self, self._episode)

    def _observe(self) -> tuple[Scaled, dict[str, Any]]:
        world, states = self._mechanics, self._states
        self._t = t = world.stage(self._steps_played)
        if t < len(self._rows):
            self._mode, self._seen, self._hidden = world.noise(self._paths, self._steps_played)
            observed = self._rows[t].seen.of(self._seen)
        else:
            observed = self._rows[-1].seen.zeros()
        observation = self._encoder.encode(t, states, self._mode, self._seen)
        return observation, {"t": t, "state": self._rows[0].states.of(states), "observed": observed}


class Position(NamedTuple):
    """Where a running episode stands, before its next action. Each array has one row."""

    step: int
    t: int
    states: Floats
    modes: Ints
    seen: Floats
    hidden: Floats  # what the coming step will reveal
    custom: bool  # whether `reset` was given a start or noise
    replayed: bool  # whether it was given noise


def mechanics(env: ProblemEnv) -> Mechanics:
    """Return what other packages may know of an environment. Deep-copy it for another thread."""
    return env._mechanics


def position(env: ProblemEnv) -> Position:
    """Return where an environment that was reset stands. Later steps do not change the record."""
    chance = env._mode, env._seen, env._hidden
    return Position(env._steps_played, env._t, env._states, *chance, env._custom, env._replayed)


def plays_as_written(env: ProblemEnv) -> bool:
    """Whether neither a subclass nor an assignment has replaced the methods that play."""
    methods = ("reset", "step", "_observe")
    return all(
        getattr(getattr(env, m), "__func__", None) is getattr(ProblemEnv, m) for m in methods
    )


def scaled_action(world: Mechanics, t: int, values: Mapping[str, ArrayLike]) -> Scaled:
    """Return the action with these physical values. One that cannot vary may be left out."""
    layout = world.stages[t].actions
    fixed: dict[str, ArrayLike] = {
        name: layout.low[at].reshape(layout.shapes[name])
        for name, at in layout.slices.items()
        if (layout.low[at] == layout.high[at]).all()
    }
    return world.codec.stages[t].actions.encode(layout.pack({**fixed, **values})).astype(np.float32)


def show(env: ProblemEnv, episode: Episode) -> Any:
    """Return an episode as text or as an image, by the environment's render mode."""
    units: Mapping[str, str] = getattr(env._task_hooks, "units", {})
    if env.render_mode == "ansi":
        return describe(episode, type(env).__name__, units)
    from ace_gym._gym.image import draw

    return draw(getattr(env._task_hooks, "picture", plain_picture)(episode), episode, units)
