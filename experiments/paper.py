"""The paper's inventory example: its three figures, and its numbers beside ours."""

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

import ace_gym as ace
from ace_gym._agent.agent import trained
from experiments._report import IMAGES, publish, table

# What the paper reports at tolerance 0.1, by stages left: the order-up-to level and the error.
PAPER = {1: (4, 0.058), 2: (8, None), 3: (9, None), 10: (9, 0.558)}


def draw(agent: ace.ACE) -> None:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    stock = np.linspace(0, 15, 301)
    for ax, left in zip(figure.subplots(1, 3), (1, 2, 10), strict=True):
        intercepts, slopes = agent.cuts(10 - left)
        lines = intercepts + stock[:, None] * slopes[:, 0]
        envelope = lines.max(axis=1)
        ax.plot(stock, lines, color="0.7", linewidth=0.7)[0].set_label(f"{len(intercepts)} cuts")
        ax.plot(stock, envelope, linewidth=2, label="Lower envelope")
        margin = 0.08 * np.ptp(envelope)
        ax.set(xlim=(0, 15), ylim=(envelope.min() - margin, envelope.max() + margin))
        ax.set(title=f"$J_{{T-{left}}}$", xlabel="Stock", ylabel="Cost-to-go")
        ax.legend()
    figure.savefig(IMAGES / "paper.png", dpi=100)


def main() -> None:
    agents = [
        ace.ACE(gym.make("ace/Inventory-v0", backlog=backlog)).partition(0.1, rule="paper")
        for backlog in (False, True)
    ]
    rows = []
    for left, (level, _) in PAPER.items():
        ours = [f"{agent.act({'stock': 0}, 10 - left)['order']:.1f}" for agent in agents]
        rows.append([f"Order up to, {left} left", level, *ours])
    for left in (1, 10):
        summed = [f"{trained(agent).value.store[10 - left].error:.3f}" for agent in agents]
        rows.append([f"Summed error, {left} left", PAPER[left][1], *summed])
    rows.append(["`error_bound()`, 10 left", "", *(f"{a.error_bound():.3f}" for a in agents)])
    publish("docs/results.md", "paper", table(["Stages", "Paper", "Lost sales", "Backlog"], rows))
    draw(agents[0])


if __name__ == "__main__":
    main()
