"""Any problem as a Gymnasium environment."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import ArrayLike, NDArray

from ace_gym._errors import ModelError, suggest
from ace_gym._gym.codec import Codec, Scaled
from ace_gym._gym.dynamics import Dynamics, SolvedDynamics, guarded_move
from ace_gym._gym.episode import Episode
from ace_gym._gym.inputs import NoEpisodeError, read_options, read_problem
from ace_gym._gym.paths import PathSampler
from ace_gym._gym.rows import RowEncoder, RowStage
from ace_gym._gym.text import describe
from ace_gym._model.problem import compiled

if TYPE_CHECKING:
    from ace_gym._gym.picture import Picture
    from ace_gym._model.problem import Problem


class ProblemEnv(gym.Env[NDArray[Any], NDArray[Any]]):
    """A `Problem` as an environment whose episode return is minus the objective.

    Observation: the scaled states, observed noise, Markov modes and time, in [-1, 1].

    Action: the actions in [-1, 1], scaled to their bounds. One outside that box is clipped to it,
    and an infeasible one becomes the nearest feasible one.

    Reward: minus the stage's cost times `discount**t`, with the terminal cost in the last step.

    Info, in physical units: `t`, `state` and `observed` describe the new observation; `action`
    (as applied) and `noise` describe the stage just played.

    Args:
        problem: The model.
        render_mode: `"rgb_array"`, `"ansi"` or `None`.
    """

    metadata = {"render_modes": ["rgb_array", "ansi"], "render_fps": 4}  # noqa: RUF012
    _units: ClassVar[Mapping[str, str]] = {}  # by the name of a quantity, or "cost"
    _unsigned: ClassVar[tuple[str, ...]] = ()  # noise for which a negative value means nothing

    def __init__(self, problem: "Problem", render_mode: str | None = None) -> None:
        self._problem = read_problem(problem, "ProblemEnv")
        if render_mode is not None and render_mode not in (modes := self.metadata["render_modes"]):
            raise ModelError(
                f"There is no render mode '{render_mode}'. {suggest(render_mode, modes)}"
            )
        self.render_mode = render_mode
        self._codec = Codec(problem)
        self._encoder = RowEncoder(self._codec)
        pairs = dict(zip(compiled(problem).stages, self._codec.stages, strict=True))
        rows = {stage: RowStage(stage, codec) for stage, codec in pairs.items()}
        self._rows = [rows[stage] for stage in compiled(problem).stages]
        self._sampler = PathSampler(problem)
        self._dynamics: Dynamics = SolvedDynamics(problem)
        self.observation_space, self.action_space = self._codec.spaces()
        if type(self) is ProblemEnv:  # lets Gymnasium make it again, as its checker wants to
            arguments = {"problem": problem, "render_mode": render_mode}
            self.spec = EnvSpec("ace/Problem-v0", "ace_gym:ProblemEnv", kwargs=arguments)
        self._t = 0
        self._running = False
        self._episode: Episode | None = None  # kept only for rendering

    @property
    def problem(self) -> "Problem":
        """The model that this environment plays."""
        return self._problem

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Scaled, dict[str, Any]]:
        """Start an episode. A seed fixes its noise, whatever the actions are.

        `options={"state": {...}, "noise": {...}}` sets the start of some states and replays some
        noises, one value per stage. If that leads out of the domain, the episode is truncated
        and `info["truncation"]` says why.
        """
        start = read_options(options, self._problem, self._sampler.layout, self._unsigned)
        super().reset(seed=seed)
        uniforms = self.np_random.random(self._sampler.draws)[:, None]
        self._modes, self._noise = self._sampler.paths(uniforms, start.replay)
        self._t, self._states = 0, start.state[None]
        self._running, self._custom = True, start.custom
        observation, info = self._observe()
        if self.render_mode is not None:
            self._episode = Episode(self._problem, info)
        return observation, info

    def step(self, action: ArrayLike) -> tuple[Scaled, float, bool, bool, dict[str, Any]]:
        """Play one stage."""
        if not self._running:
            raise NoEpisodeError("No episode is running. Call reset before step.")
        t, states, dynamics, names = self._t, self._states, self._dynamics, self._rows[self._t]
        actions = names.decode(action)
        modes, seen = self._mode, self._seen
        hidden = self._noise[t][:, self._sampler.columns[t].hidden]
        if self._custom:
            stage = compiled(self._problem).stages[t]
            move = guarded_move(dynamics, stage, t, states, actions, modes, seen, hidden)
            actions, costs, states = move[:3]
            truncation = move.truncations.get(0)
        else:
            actions, truncation = dynamics.project(t, states, actions, modes, seen), None
            costs, states = dynamics.advance(t, states, actions, modes, seen, hidden)

        self._t, self._states = t + 1, states
        reward = 0.0 - costs.item() * self._problem.discount**t
        terminated, truncated = self._t == self._codec.horizon, truncation is not None
        self._running = not (terminated or truncated)
        observation, info = self._observe()
        info["action"] = names.actions.of(actions)
        info["noise"] = names.hidden.of(hidden)
        if seen.size:
            info["noise"] = names.seen.of(seen) | info["noise"]
        if truncated:
            info["truncation"] = truncation
        if self._episode is not None:
            self._episode.record(reward, info)
        return observation, reward, terminated, truncated, info

    def to_action(self, /, **values: ArrayLike) -> Scaled:
        """Return the action that has these physical values in the current stage."""
        t = self._t if self._running else 0
        layout = compiled(self._problem).stages[t].actions
        fixed: dict[str, ArrayLike] = {
            name: layout.low[at].reshape(layout.shapes[name])
            for name, at in layout.slices.items()
            if (layout.low[at] == layout.high[at]).all()
        }
        return self._codec.stages[t].actions.encode(layout.pack(fixed | values)).astype(np.float32)

    def render(self) -> Any:
        """Return the episode so far: an RGB array or a table, by the render mode."""
        if self.render_mode is None:
            gym.logger.warn("Nothing to render. Pass render_mode='rgb_array' or 'ansi'.")
            return None
        if self._episode is None:
            raise NoEpisodeError("There is no episode to render. Call reset first.")
        return self._show(self._episode)

    def _show(self, episode: Episode) -> Any:
        if self.render_mode == "ansi":
            return describe(episode, type(self).__name__, self._units)
        from ace_gym._gym.picture import draw

        return draw(self._picture(episode), episode, self._units)

    def _picture(self, episode: Episode) -> "Picture":
        from ace_gym._gym.picture import plain_picture

        return plain_picture(episode)

    def _observe(self) -> tuple[Scaled, dict[str, Any]]:
        t, states = self._t, self._states
        observed: dict[str, Any] = {}
        if t < len(self._rows):
            self._mode, self._seen = (
                self._modes[t],
                self._noise[t][:, self._sampler.columns[t].seen],
            )
            observed = self._rows[t].seen.of(self._seen)
        observation = self._encoder.encode(t, states, self._mode, self._seen)
        return observation, {"t": t, "state": self._rows[0].states.of(states), "observed": observed}
