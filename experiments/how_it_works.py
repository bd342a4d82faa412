"""Draws the pictures of docs/how-it-works.md and docs/tutorial.md, from real agents."""

import re
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

import ace_gym as ace
from experiments._report import DOCS, IMAGES

LOWER, UPPER = "tab:blue", "tab:orange"
STOCKS = np.linspace(0, 15, 151)


def last_stage(cuts: int) -> tuple[ace.ACE, np.ndarray]:
    """Return an agent with at most so many cuts, and its bounds at each stock."""
    agent = ace.ACE(gym.make("ace/Inventory-v0", horizon=1), threads=1).partition(0, budget=cuts)
    return agent, np.array([agent.bounds({"stock": stock}) for stock in STOCKS])


def envelopes() -> Figure:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    truth = last_stage(200)[1][:, 0]
    for ax, cuts in zip(figure.subplots(1, 3, sharey=True), (2, 3, 5), strict=True):
        agent, bounds = last_stage(cuts)
        intercepts, slopes = agent.cuts(0)
        ax.plot(STOCKS, intercepts + np.outer(STOCKS, slopes), color=LOWER, lw=0.6, ls=":")
        ax.fill_between(STOCKS, *bounds.T, color="0.92")
        ax.plot(STOCKS, bounds[:, 1], color=UPPER, label="Upper envelope")
        ax.plot(STOCKS, truth, color="black", lw=1, label="True cost-to-go")
        ax.plot(STOCKS, bounds[:, 0], color=LOWER, label="Lower envelope")
        title = f"{len(slopes)} solves: at most {agent.error_bound():.2g} apart"
        ax.set(title=title, xlabel="Stock", xlim=(0, 15), ylim=(-3, 16))
    figure.axes[0].set_ylabel("Expected cost")
    figure.axes[-1].legend(frameon=False)
    return figure


def gap() -> Figure:
    env = gym.make("ace/Inventory-v0")
    agent = ace.ACE(env, seed=0, threads=1).learn(gap=1e-4)
    result = ace.evaluate(
        lambda t, state: {"order": max(7 - state["stock"], 0)}, env, 1000, reference=agent
    )
    assert result.gap is not None
    assert result.gap_by_stage is not None
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    closing, by_stage = figure.subplots(1, 2)
    cuts = range(2, 11)
    lower, upper = np.array(
        [ace.ACE(env, threads=1).partition(0, budget=n).bounds() for n in cuts]
    ).T
    cost = agent.bounds().lower + result.gap
    closing.axhline(cost, color="black", ls="--", lw=1, label="Ordering up to 7")
    closing.plot(cuts, upper, ".-", color=UPPER, label="Upper bound")
    closing.plot(cuts, lower, ".-", color=LOWER, label="Lower bound")
    closing.set(
        title="The bounds close in on the optimum", xlabel="Solves a stage", ylabel="Expected cost"
    )
    closing.legend(frameon=False)
    by_stage.bar(range(len(result.gap_by_stage)), result.gap_by_stage, color="0.5")
    by_stage.set(title="Where ordering up to 7 loses", xlabel="Stage", ylabel="Expected regret")
    return figure


def tutorial() -> Figure:
    """Run the tutorial's model and training, and draw what it does."""
    blocks = re.findall(
        r"```python\n(.*?)```", (DOCS / "tutorial.md").read_text("utf-8"), re.DOTALL
    )
    names: dict[str, Any] = {}
    exec("".join(blocks[:2]), names)
    ax = Figure(figsize=(6, 3.2), layout="constrained").subplots()
    return ace.plots.policy(names["agent"], t=1, ax=ax)


if __name__ == "__main__":
    tutorial().savefig(IMAGES / "tutorial-policy.png", dpi=110)
    envelopes().savefig(IMAGES / "how-envelopes.png", dpi=110)
    gap().savefig(IMAGES / "how-gap.png", dpi=110)
