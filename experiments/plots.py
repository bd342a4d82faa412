"""The picture of `ace_gym.plots` in the docs."""

import gymnasium as gym
from matplotlib.figure import Figure

import ace_gym as ace
from ace_gym import plots
from experiments._report import IMAGES


def main() -> None:
    agent = ace.ACE(gym.make("ace/BatteryStation-v0"), seed=0).learn(gap=0.005)
    figure = Figure(figsize=(11, 8), layout="constrained")
    first, *others = figure.subplots(2, 2).ravel()
    plots.history(agent, ax=first)
    for draw, ax in zip((plots.envelopes, plots.policy, plots.partition), others, strict=True):
        draw(agent, 9, ax=ax)
    figure.savefig(IMAGES / "plots.png", dpi=85)


if __name__ == "__main__":
    main()
