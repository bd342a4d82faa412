"""The agent that users hold."""

import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple, Self

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ace_gym._agent import arguments, saving, sensitivity
from ace_gym._agent.cluster import Cluster
from ace_gym._agent.cost_to_go import CostToGo
from ace_gym._agent.learn import learn
from ace_gym._agent.partition import RULES, partition
from ace_gym._agent.policy import Policy
from ace_gym._agent.progress import display
from ace_gym._agent.recourse import disagreement
from ace_gym._agent.refine import refine, refine_at
from ace_gym._agent.results import Bounds, Round, Status
from ace_gym._agent.run import Memory, Run, Stop
from ace_gym._agent.store import open_store
from ace_gym._arrays import Floats, Ints
from ace_gym._checks import non_negative, whole
from ace_gym._envelopes.rules import widest_gap
from ace_gym._errors import ModelError, RecourseWarning, suggest
from ace_gym._gym.env import ProblemEnv
from ace_gym._kernel import kernels
from ace_gym._model.problem import Problem
from ace_gym._policies.inputs import ModelPolicy, observations, problem_of
from ace_gym._solvers.threads import default_threads

Named = Mapping[str, ArrayLike]
Mode = int | Mapping[str, int] | None
_SOLVERS = ("auto", "plain")


class ACE(ModelPolicy):
    """Adaptive Convex Enveloping: a greedy convex policy, with proven bounds on the optimum.

    `partition`, `refine` and `learn` return the agent, can be called again in any order, and go
    on from what it knows. Ctrl-C ends any of them with the status `interrupted`.

    Args:
        problem_or_env: A `Problem`, or an environment made from one.
        seed: The same seed and the same calls give the same cuts, on any number of threads.
        checkpoint: A folder that takes each finished stage, so that only a few stay in memory.
            An agent made with the same folder resumes from it.
        solver: "auto", or "plain" to solve every stage with HiGHS or Clarabel.
        threads: How many solves run at once. By default one per core, up to 8.
        curvature: Whether cuts stand on a quadratic floor, found from the model's squared costs.
            By default they do above three states, unless training starts with `partition`.
        cluster: A Dask client or a scheduler's address, to spread the solves over.
    """

    def __init__(
        self,
        problem_or_env: Problem | gym.Env[Any, Any],
        seed: int | None = None,
        *,
        checkpoint: str | os.PathLike[str] | None = None,
        solver: str = "auto",
        threads: int | None = None,
        curvature: bool | None = None,
        cluster: Any = None,
    ) -> None:
        problem = problem_of(problem_or_env)
        if solver not in _SOLVERS:
            raise ModelError(f"There is no solver {solver!r}. {suggest(solver, _SOLVERS)}")
        threads = default_threads() if threads is None else whole(threads, "threads", 1)
        rng = np.random.default_rng(None if seed is None else whole(seed, "seed", 0))
        workers = None if cluster is None else Cluster(cluster, solver == "auto")
        store = open_store(problem, arguments.switch(curvature, "curvature"), checkpoint)
        self._begin(
            problem_or_env, CostToGo(problem, store, solver == "auto", threads), Memory(rng)
        )
        self._value.cluster, self._curvature = workers, curvature

    def _begin(self, problem_or_env: object, value: CostToGo, memory: Memory) -> None:
        kernels.load()
        self._env = problem_or_env if isinstance(problem_or_env, gym.Env) else None
        self._value, self._policy, self._memory = value, Policy(value), memory
        self._warned = False

    @property
    def problem(self) -> Problem:
        return self._value.problem

    @property
    def status(self) -> Status | None:
        """Why training last stopped; None before any."""
        return self._memory.status

    @property
    def history(self) -> list[Round]:
        """Time, cuts and bounds after each round of training."""
        return list(self._memory.history)

    def partition(
        self,
        tolerance: float,
        budget: int | None = None,
        rule: str = "hull",
        *,
        progress_bar: bool = False,
    ) -> Self:
        """Bring each stage's error over its whole domain within `tolerance`, last stage first.

        Args:
            tolerance: In cost units, measured against the next stage's lower envelope.
            budget: The most cuts for one stage and mode.
            rule: "hull", or "paper" for the paper's Algorithm 1.

        Raises:
            InfeasibleError: No policy is feasible from the start.
        """
        tolerance = non_negative(tolerance, "tolerance")
        budget = None if budget is None else whole(budget, "budget", 1)
        if rule not in RULES:
            raise ModelError(f"There is no rule {rule!r}. {suggest(rule, RULES)}")
        if tolerance == 0 and budget is None:
            raise ModelError("A tolerance of 0 may never be met. Raise it, or give a budget.")
        value = self._value
        if self._curvature is None and value.floors and not value.store.cut_counts.any():
            # A partition promises that the linear cuts themselves are within the tolerance.
            value.store.drop_floors()
            self._value = value.over(value.store)
            self._policy = Policy(self._value)
        return self._train(
            "partition", lambda run: partition(run, tolerance, budget, RULES[rule]), progress_bar
        )

    def refine(
        self,
        episodes: int,
        env: gym.Env[Any, Any] | None = None,
        tolerance: float = 0.0,
        *,
        policy: Any = None,
        progress_bar: bool = False,
    ) -> Self:
        """Play episodes, then add cuts backwards where a visited state's error exceeds `tolerance`.

        Args:
            env: By default the one that the agent was made from, or else the problem's own.
            policy: Anything that `evaluate` takes, to play instead of the greedy policy.
        """
        episodes = whole(episodes, "episodes", 0)
        tolerance = non_negative(tolerance, "tolerance")
        if env is None:
            env = ProblemEnv(self.problem) if self._env is None else self._env
        return self._train(
            "refine",
            lambda run: refine(run, self._policy, env, policy, episodes, tolerance),
            progress_bar,
        )

    def refine_at(self, observations: ArrayLike, *, progress_bar: bool = False) -> Self:
        """Solve at a batch of observations from any mix of stages, such as a replay buffer."""
        codec = self._policy.codec
        batch = arguments.observation_rows(observations, codec.size)
        return self._train("refine", lambda run: refine_at(run, codec, batch), progress_bar)

    def learn(
        self,
        total_timesteps: int | None = None,
        *,
        gap: float = 0.01,
        time_limit: float | None = None,
        callback: Callable[["ACE"], object] | None = None,
        progress_bar: bool = False,
        proof: bool = True,
    ) -> Self:
        """Train until `upper - lower <= gap * max(abs(lower), abs(upper))` at the initial state.

        A lower bound and a policy come first, and the upper bound after. It always ends, and
        `status` says why.

        Args:
            total_timesteps: The most stages to play, rounded up to whole episodes.
            time_limit: In seconds.
            callback: Called with the agent after each round. Returning False stops training.
            proof: False spends nothing on upper bounds, and stops once the policy's simulated
                cost is within the gap.
        """
        gap = non_negative(gap, "gap")
        if total_timesteps is not None:
            total_timesteps = whole(total_timesteps, "total_timesteps", 0)
        if time_limit is not None:
            time_limit = non_negative(time_limit, "time_limit")
            time_limit = None if time_limit == np.inf else time_limit
        if callback is not None and not callable(callback):
            raise ModelError(f"callback must be a function of the agent: got {callback!r}.")
        prove = arguments.switch(proof, "proof") is not False
        on_round = None if callback is None else lambda: callback(self)
        return self._train(
            "learn",
            lambda run: learn(run, gap, total_timesteps, prove),
            progress_bar,
            time_limit,
            on_round,
        )

    def bounds(self, state: Named | None = None, t: int = 0, mode: Mode = None) -> Bounds:
        """Return proven bounds on the optimal cost-to-go, before stage `t`'s noise.

        Args:
            state: Values by name. By default the start, or the mean over random starts.
            mode: The Markov mode's index, or each chain's by name. Stage 0 has a default.
        """
        t = self._stage(t)
        return self._value.mean_bounds(t, arguments.places_in(self._value, t, state, mode))

    def error_bound(self, t: int = 0) -> float:
        """Return the most that the lower envelope can be off, anywhere in stage `t`'s domain.

        States that are known to be dead ends do not count.
        """
        t = self._stage(t)
        envelopes, polytope = self._value.store[t], self._value.polytope
        measured = max(widest_gap(polytope(t, m), envelopes, m) for m in range(envelopes.modes))
        return float(min(envelopes.error, measured))

    def cuts(self, t: int, mode: Mode = 0) -> tuple[Floats, Floats]:
        """Return `(intercepts, slopes)`: the cost-to-go is at least `intercepts + slopes @ state`.

        The state is a physical vector, with the states in the order of their declaration. The
        highest cut is the lower envelope. With a quadratic floor the envelope is curved, and these
        are its tangents at the states that were solved.
        """
        t = self._stage(t)
        domain = self._value.stages[t].domain
        table = self._value.linear_cuts(t, arguments.mode_in(self.problem, t, mode))
        slopes = table[:, 1:] / domain.scale
        return table[:, 0] - slopes @ domain.offset, slopes

    def marginal_values(self, state: Named, t: int = 0, *, mode: Mode = None) -> dict[str, Any]:
        """Return by state the slope of the cost-to-go before stage `t`'s noise, in cost per unit.

        A slope is an estimate and no bound. At a kink it lies between those of the two sides.
        """
        t = self._stage(t)
        at, stage = arguments.places_in(self._value, t, state, mode), self._value.stages[t]
        each = [sensitivity.slopes(self._value, t, x, m) for x, m in zip(*at[:2], strict=True)]
        return stage.states.unpack(at.chances @ each / stage.domain.scale + 0.0)

    def prices(
        self, state: Named, t: int = 0, observed: Named | None = None, *, mode: Mode = None
    ) -> dict[str, Any]:
        """Return by name the multiplier of each constraint that `require` named, in its shape.

        It is the cost saved, now and later, per unit added to b in `a <= b` or `a == b`, or taken
        off b in `a >= b`, as in CVXPY. A constraint that waits for hidden noise is eased in every
        outcome at once. The arguments are those of `act`.
        """
        t = self._stage(t)
        joint, seen = arguments.seen_in(self.problem, t, observed, mode)
        scaled = arguments.places_in(self._value, t, state, joint).states[0]
        return sensitivity.prices(self._value, t, scaled, joint, seen)

    def act(
        self, state: Named, t: int = 0, observed: Named | None = None, *, mode: Mode = None
    ) -> dict[str, Any]:
        """Return the greedy action by name, in physical units.

        Args:
            observed: Observed noise and Markov values by name; they need not be listed outcomes.
            mode: The Markov mode. By default the one nearest to the value in `observed`.
        """
        t = self._stage(t)
        vector = arguments.state_in(self.problem, t, state)
        joint, seen = arguments.seen_in(self.problem, t, observed, mode)
        action = self._policy.actions(t, vector[None], np.array([joint]), seen[None])[0]
        return self._value.stages[t].actions.unpack(action + 0.0)

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[NDArray[np.float32], None]:
        """Return `(actions, None)` for one observation or a batch, as Stable-Baselines3 does.

        The policy is deterministic and has no memory, so the other arguments change nothing.
        """
        batch = observations(observation, self._policy.codec.size)
        if batch.ndim == 1:
            return self._policy.predict(batch[None])[0], None
        return self._policy.predict(batch), None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the agent to one file, atomically."""
        saving.save(path, self.problem, self._value.store, self._memory)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], problem_or_env: Problem | gym.Env[Any, Any] | None = None
    ) -> Self:
        """Read a saved agent. The problem is needed unless it is a shipped environment's.

        Raises:
            DataError: The file is missing, damaged, or from a newer release.
            ModelError: The problem is not the one that the agent was trained on.
        """
        given = None if problem_or_env is None else problem_of(problem_or_env)
        problem, store, memory = saving.load(path, given)
        agent = cls(problem if problem_or_env is None else problem_or_env, curvature=False)
        agent._begin(problem_or_env, CostToGo(problem, store, True, default_threads()), memory)
        return agent

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_env": None}  # an environment may hold anything

    def __repr__(self) -> str:
        return f"ACE({self.problem!r}, status={self.status}, bounds={tuple(self.bounds())})"

    def _decide(self, t: int, states: Floats, modes: Ints, seen: Floats) -> Floats:
        return self._policy.actions(t, states, modes, seen)

    def _stage(self, t: int) -> int:
        return whole(t, "The stage t", 0, len(self._value.stages) - 1)

    def _train(
        self,
        name: str,
        verb: Callable[[Run], Status],
        progress_bar: bool,
        time_limit: float | None = None,
        on_round: Callable[[], object] | None = None,
    ) -> Self:
        memory, status = self._memory, Status.INTERRUPTED
        with display(memory.history) if progress_bar else nullcontext() as show:
            run = Run(self._value, memory, time_limit, on_round, show)
            try:
                try:
                    status = verb(run)
                except Stop as stop:
                    status = stop.status
                if (
                    not self._warned
                    and any(self._value.store.cornered)
                    and (text := disagreement(run))
                ):
                    self._warned = True
                    warnings.warn(text, RecourseWarning, stacklevel=3)
            except KeyboardInterrupt:
                status = Status.INTERRUPTED
            finally:
                memory.status = status
                self._value.set_careful(False)
                run.record()
            if show:
                show(f"{name}: {status}", 1.0)
        return self


class Trained(NamedTuple):
    """What the other packages may know of an agent."""

    value: CostToGo
    policy: Policy
    memory: Memory


def trained(agent: ACE) -> Trained:
    return Trained(agent._value, agent._policy, agent._memory)


def recourse_differs(agent: ACE) -> bool:
    """Whether the environment was found to settle recourse worse than the solver does."""
    return agent._warned or bool(disagreement(Run(agent._value, agent._memory)))
