"""The station's proven gap against time: partitions alone, the paper's loop, and `learn`."""

import time
from itertools import count

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

import ace_gym as ace
from ace_gym._agent.agent import trained
from ace_gym._agent.partition import partition
from ace_gym._agent.passes import forward
from ace_gym._agent.run import Run
from ace_gym._agent.schedule import Mix
from ace_gym._arrays import Floats
from ace_gym._envelopes.rules import Target, sections_of, split, worst_point
from experiments._report import IMAGES, machine, publish, table

SECONDS = 12.0
SEEDS = (0, 1, 2)
COARSE = 20  # cuts per stage in the partition that the paper's loop starts from

Curve = list[tuple[float, float]]  # seconds, relative gap


def partitioning(env: gym.Env, seed: int) -> Curve:
    """Fresh partitions by the hull rule, each with more cuts than the last."""
    curve: Curve = []
    for step in count():
        agent = ace.ACE(env, seed, threads=1).partition(0, budget=int(10 * 1.6**step))
        curve.append((agent.history[-1].time, agent.bounds().gap))
        if curve[-1][0] > SECONDS / 2:
            break
    return curve


def importance(env: gym.Env, seed: int) -> Curve:
    """The paper's loop: along a played path, split each state's section there if it is too coarse.

    The sections' stored values go stale, so the only proven upper bound stays the partition's.
    """
    agent, started = ace.ACE(env, seed, threads=1), time.perf_counter()
    value = trained(agent).value
    run = Run(value, trained(agent).memory)
    stages: list[list[Floats]] = []

    def keep_sections(target: Target, corners: Floats, values: Floats) -> float:
        finished = sections_of(target, corners, values)
        stages.insert(0, [section for _, section in finished])
        return max(worst_point(section, target.cuts)[0] for section in stages[0])

    partition(run, 0.0, COARSE, keep_sections)
    curve, mode = [(time.perf_counter() - started, agent.bounds().gap)], np.zeros(1, dtype=int)
    inverses = [[_inverse(section) for section in sections] for sections in stages]
    while curve[-1][0] < SECONDS:
        path = forward(run, Mix(1, 0, 0, len(stages))).states[0]
        for t in reversed(range(len(path))):
            mixes = np.array(inverses[t]) @ np.concatenate([[1], path[t]])
            i = int(mixes.min(axis=1).argmax())
            with value.store.editing(t) as envelopes:
                if worst_point(stages[t][i], envelopes.cuts.of(0))[0] > 1e-3:
                    backup = value.backup(t, path[t][None], mode, 0, run.poll)
                    envelopes.add_cuts(0, path[t][None], backup.cuts)
                    point = np.concatenate([backup.values, path[t]])
                    parts = split(stages[t][i], np.where(mixes[i] > 1e-6, mixes[i], 0), point)
                    stages[t][i : i + 1], inverses[t][i : i + 1] = parts, map(_inverse, parts)
        curve.append((time.perf_counter() - started, agent.bounds().gap))
    return curve


def _inverse(section: Floats) -> Floats:
    """Return the matrix that takes (1, state) to its weights in a section."""
    return np.linalg.pinv(np.vstack([np.ones(len(section)), section[:, 1:].T]))


def learning(env: gym.Env, seed: int) -> Curve:
    agent = ace.ACE(env, seed, threads=1).learn(gap=0, time_limit=SECONDS)
    return [(each.time, ace.Bounds(each.lower, each.upper).gap) for each in agent.history]


METHODS = {"Partitioning alone": partitioning, "The paper's loop": importance, "learn": learning}


def main() -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    rows = [[name] for name in METHODS]
    for ax, levels in zip(figure.subplots(1, 2, sharey=True), (3, 8), strict=True):
        env = gym.make("ace/BatteryStation-v0", levels=levels)
        ace.ACE(env).partition(0, budget=10)  # so that no method pays for first use
        for i, (name, method) in enumerate(METHODS.items()):
            seeds = SEEDS[:1] if method is partitioning else SEEDS  # it draws no random numbers
            curves = [np.array(method(env, seed)) for seed in seeds]
            for j, (seconds, gaps) in enumerate(curve.T for curve in curves):
                style = ".-" if method is partitioning else "-"
                ax.loglog(seconds, 100 * gaps, style, color=f"C{i}", label=None if j else name)
            last = [curve[curve[:, 0] <= SECONDS + 1, 1].min() for curve in curves]
            rows[i].append(" to ".join(dict.fromkeys(f"{g:.2%}" for g in (min(last), max(last)))))
        ax.set(title=f"{levels} levels", xlabel="Time (s)", ylabel="Proven gap (%)")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.grid(alpha=0.3)
    figure.axes[0].legend()
    figure.savefig(IMAGES / "convergence.png", dpi=100)
    header = [f"Proven gap in {SECONDS:g} s", "3 levels", "8 levels"]
    note = f"One thread, {len(SEEDS)} seeds; {machine()}."
    publish("docs/results.md", "convergence", f"{table(header, rows)}\n\n{note}")


if __name__ == "__main__":
    main()
