"""Train a small network by gradients through the dynamics, and report its gap.

python -m experiments.env_gradients
"""

from time import process_time

import gymnasium as gym
import torch
from torch import nn

import ace_gym as ace
from ace_gym.torch import Simulator
from experiments._report import DOCS, machine, publish, table

PAGE = DOCS / "environments" / "gradients.md"
NAMES = ("Inventory", "LinearQuadratic", "EnergyStorage", "LostSales")
UPDATES, EPISODES = 300, 64


def train(env: gym.Env, seed: int = 0) -> nn.Module:
    torch.manual_seed(seed)
    simulator = Simulator(env, EPISODES)
    (inputs,), (outputs,) = (
        simulator.single_observation_space.shape,
        simulator.single_action_space.shape,
    )
    network = nn.Sequential(
        nn.Linear(inputs, 32),
        nn.Tanh(),
        nn.Linear(32, 32),
        nn.Tanh(),
        nn.Linear(32, outputs),
    )
    optimiser = torch.optim.Adam(network.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, UPDATES)
    simulator.reset(seed=seed)
    for _ in range(UPDATES):
        observations, _ = simulator.reset()
        loss = torch.zeros(())
        for _ in range(simulator.steps):
            actions = network(observations)
            observations, rewards, _, _, info = simulator.step(actions)
            # Beyond a constraint the gradient is zero, so pull wishes back to what was applied.
            loss = loss - rewards.mean() + (actions - info["scaled"].detach()).square().mean()
        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    return network


def main() -> None:
    torch.set_num_threads(1)
    rows = []
    for name in NAMES:
        env, started = gym.make(f"ace/{name}-v0"), process_time()
        network = train(env)
        seconds = process_time() - started
        result = ace.evaluate(network, env, 300, reference="auto")
        rows.append([f"`ace/{name}-v0`", f"{result.relative_gap:.2%}", f"{seconds:.0f} s"])
    method = (
        f"From `python -m experiments.env_gradients`: two layers of 32, {UPDATES} updates of "
        f"{EPISODES} episodes, one seed, one thread of {machine()}."
    )
    header = ["Environment", "Above the lower bound", "Training"]
    publish(PAGE, "env-gradients", f"{table(header, rows)}\n\n{method}")


if __name__ == "__main__":
    main()
