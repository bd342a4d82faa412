"""Holds a trained PPO critic against the oracle on the station, and times the oracle."""

import time
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from matplotlib.figure import Figure

import ace_gym as ace
from ace_gym.baselines import Random
from ace_gym.sb3 import make_model
from experiments._report import IMAGES, machine, publish, table

PAGE, STEPS, EPISODES, HOURS = "docs/oracle.md", 200_000, 300, 24


def visits(act: Any, env: gym.Env, episodes: int = EPISODES) -> np.ndarray:
    """Return the observations of a policy's episodes, as (hour, episode, entry)."""
    seen: list[np.ndarray] = []

    def watched(batch: np.ndarray) -> Any:
        seen.append(batch)
        return act(batch)

    ace.evaluate(watched, env, episodes)
    return np.array(seen)


def critic(model: Any, observations: np.ndarray) -> np.ndarray:
    """Return the critic's values in the environment's rewards, by undoing `VecNormalize`."""
    statistics = model.get_vec_normalize_env()
    flat = statistics.normalize_obs(observations.reshape(-1, observations.shape[-1]))
    with torch.no_grad():
        values = model.policy.predict_values(torch.as_tensor(flat)).numpy()
    return statistics.unnormalize_reward(values).reshape(observations.shape[:-1])


def widths(oracle: ace.Oracle, observations: np.ndarray) -> np.ndarray:
    low, high = oracle.value(observations)
    return (high - low).ravel()


def speeds(oracle: ace.Oracle, env: gym.Env) -> str:
    random = Random(env, seed=1)
    batch = visits(lambda each: random.predict(each)[0], env, 4000).reshape(-1, 4)
    batch = np.random.default_rng(0).permutation(batch)
    few = batch[:10_000]
    actions, rows = random.predict(few)[0], []
    oracle.advantage(few[:100], actions[:100])
    for name, count, call in [
        ("value", len(batch), lambda: oracle.value(batch)),
        ("value", 256, lambda: oracle.value(batch[:256])),
        ("q_value", len(few), lambda: oracle.q_value(few, actions)),
    ]:
        started = time.process_time()
        call()
        rate = count / (time.process_time() - started)
        rows.append([f"`{name}`", f"{count:,}", f"{float(f'{rate:.2g}'):,.0f}"])
    return table(["Method", "Batch", "Intervals a second"], rows) + f"\n\n{machine()}; one thread."


def draw(
    errors: dict[str, np.ndarray], states: dict[str, np.ndarray], spans: dict[str, Any]
) -> None:
    figure = Figure(figsize=(13, 4), layout="constrained")
    where, when, closing = figure.subplots(1, 3, width_ratios=[1.25, 1, 1])
    hours = np.arange(HOURS)
    waiting = {name: (each[..., :3] + 1).sum(axis=2) / 2 for name, each in states.items()}
    x, y = np.repeat(hours, 2 * EPISODES), np.hstack(list(waiting.values())).ravel()
    bins: list[Any] = [np.arange(HOURS + 1) - 0.5, np.linspace(0, 1.0001, 19)]
    sums = np.histogram2d(x, y, bins, weights=np.hstack(list(errors.values())).ravel())[0]
    counts = np.histogram2d(x, y, bins)[0]
    means = np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0)
    most = np.nanquantile(abs(means), 0.98)
    mesh = where.pcolormesh(*bins, means.T, cmap="RdBu_r", vmin=-most, vmax=most)
    figure.colorbar(mesh, ax=where, label="Critic minus optimal value", extend="both")
    for share, label in ((0.05, "90% of PPO's own states"), (0.95, None)):
        where.plot(hours, np.quantile(waiting["PPO"], share, axis=1), "k--", lw=1, label=label)
    where.set(title="Where the critic is off", xlabel="Hour", ylabel="Share of batteries waiting")
    where.legend(loc="upper left")
    for name, each in errors.items():
        low, middle, high = np.quantile(each, [0.05, 0.5, 0.95], axis=1)
        when.fill_between(hours, low, high, alpha=0.2)
        when.plot(hours, middle, label=f"{name} policy's states")
    when.axhline(0, color="k", lw=0.8)
    when.set(title="Median and middle 90%", xlabel="Hour", ylabel="Critic minus optimal value")
    when.legend()
    for (name, each), colour in zip(spans.items(), ("0.5", "tab:green"), strict=True):
        closing.ecdf(each.clip(1e-4), label=name, color=colour)
    closing.set(xscale="log", xlim=(1e-3, None), title="The oracle, at random states")
    closing.set(xlabel="Width of the interval", ylabel="Share that is narrower")
    closing.legend(loc="lower right")
    figure.savefig(IMAGES / "critic.png", dpi=90)


def main() -> None:
    torch.set_num_threads(1)
    env = gym.make("ace/BatteryStation-v0")
    model = make_model("ppo", env, seed=0).learn(STEPS)
    statistics: Any = model.get_vec_normalize_env()
    normalise, random = statistics.normalize_obs, Random(env, seed=0)
    states = {
        "PPO": visits(lambda batch: model.predict(normalise(batch), deterministic=True)[0], env),
        "Random": visits(lambda batch: random.predict(batch)[0], env),
    }
    agent = ace.ACE(env, seed=0, threads=1).learn(gap=0.005)
    oracle = ace.Oracle(agent)
    publish(PAGE, "oracle-speed", speeds(oracle, env))
    spans: dict[str, Any] = {}
    rows = []
    for name in ("After learn", "After refine_at"):
        started = time.process_time()
        if spans:
            agent.refine_at(np.concatenate(list(states.values())).reshape(-1, 4))
        seconds = f"{time.process_time() - started:.1f}" if spans else ""
        own, spans[name] = (widths(oracle, each) for each in states.values())
        cells = [
            " / ".join(f"{x:.2f}" for x in np.quantile(each, [0.5, 0.99, 1]))
            for each in (own, spans[name])
        ]
        rows.append(
            [name.replace("learn", "`learn`").replace("refine_at", "`refine_at`"), *cells, seconds]
        )
    header = [
        "Width: median / 99th percentile / largest",
        "At PPO's states",
        "At a random policy's",
        "Seconds",
    ]
    publish(PAGE, "oracle-widths", table(header, rows))
    errors = {
        name: critic(model, x) - np.mean(oracle.value(x), axis=0) for name, x in states.items()
    }
    draw(errors, states, spans)
    gap = ace.evaluate(model, env, EPISODES, reference=agent)
    sizes = [f"{abs(each).mean():.1f}" for each in errors.values()]
    publish(
        PAGE,
        "critic",
        f"After {STEPS:,} steps PPO costs {gap.gap:.1f} more than the lower bound of "
        f"{agent.bounds().lower:.1f}. On average its critic is {sizes[0]} from the optimal value "
        f"at its own states, and {sizes[1]} at a random policy's.",
    )


if __name__ == "__main__":
    main()
