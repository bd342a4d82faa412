"""`ace-gym demo`: the battery station, from its model to a picture of a day."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from typer import Option

import ace_gym as ace
from ace_gym._cli.values import check_writable, describe_bounds
from ace_gym._errors import DataError
from ace_gym._gym import registry

_EPISODES = 1000


def demo(
    out: Annotated[Path, Option(help="Where to save the picture.", metavar="FILE")] = Path(
        "ace-demo.png"
    ),
    seed: Annotated[int, Option(help="Fixes the training and the episodes.")] = 0,
) -> None:
    """Solve a battery swap station on Danish prices, and draw a day."""
    from ace_gym._model.problem import compiled

    out = Path(os.path.expanduser(out))
    check_writable(out)
    if out.suffix.lower() not in (".png", ".jpg", ".jpeg", ".pdf", ".svg"):
        raise DataError(f"{out} is no picture's name. End it in .png, .jpg, .pdf or .svg.")
    env: Any = registry.make("ace/BatteryStation-v0")
    shipped = compiled(env.unwrapped.problem).shipped
    assert shipped is not None
    station = shipped[1]
    typer.echo(
        f"A swap station with {station['batteries']} batteries and {station['chargers']} chargers "
        "buys a day's power at Danish prices. Costs are in EUR."
    )
    agent = ace.ACE(env, seed).partition(tolerance=4.0, progress_bar=True)
    if agent.status != ace.Status.INTERRUPTED:
        agent.refine(episodes=128, env=env, progress_bar=True)
    if agent.status == ace.Status.INTERRUPTED:
        raise typer.Exit(130)
    bounds = agent.bounds()
    typer.echo(describe_bounds(bounds))
    policies = {
        "ACE": lambda observations: agent.predict(observations)[0],
        "Charge at once": _charge_at_once(station["batteries"], station["chargers"]),
    }
    typer.echo(f"\n{'':16}{f'Mean of {_EPISODES} days':>20}{'Above the lower bound':>26}")
    for name, policy in policies.items():
        result = ace.evaluate(policy, env, _EPISODES, seed, reference=agent)
        mean, gap = f"{result.cost:.1f} ± {result.stderr:.1f}", result.gap or 0.0
        above = f"{gap:.3f} ± {result.gap_stderr:.3f} ({gap / bounds.lower:.2%})"
        typer.echo(f"{name:16}{mean:>20}{above:>26}")
    days = {name: _play_day(env, policy, seed) for name, policy in policies.items()}
    _draw(station, days, out)
    typer.echo(f"\nSaved a picture of one day to {out}.")


def _charge_at_once(batteries: float, chargers: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return the rule that fills the chargers whatever the price, fullest batteries first."""

    def policy(observations: np.ndarray) -> np.ndarray:
        waiting = (observations[:, :-1][:, ::-1] + 1) / 2 * batteries
        charge = np.diff(np.minimum(waiting.cumsum(axis=1), chargers), axis=1, prepend=0)
        return (2 * charge[:, ::-1] / chargers - 1).astype(np.float32)

    return policy


def _play_day(env: Any, policy: Callable[[np.ndarray], np.ndarray], seed: int) -> np.ndarray:
    """Return each hour's batteries on charge and customers."""
    observation, hours = env.reset(seed=seed)[0], []
    for _ in range(env.unwrapped.problem.horizon):
        observation, *_, info = env.step(policy(observation[None])[0])
        hours.append((info["action"]["charge"].sum(), info["noise"]["customers"]))
    return np.array(hours).T


def _draw(station: dict[str, Any], days: dict[str, np.ndarray], out: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 7), layout="constrained")
    price, charging, arrivals = figure.subplots(3, sharex=True, height_ratios=[2, 3, 2])
    edges = np.arange(len(station["prices"]) + 1)
    price.stairs(station["prices"], edges, baseline=None, color="black", linewidth=1.5)
    price.set(ylabel="Price (EUR/MWh)", title="One day at the battery station")
    (first, ours), (second, theirs) = days.items()
    charging.stairs(ours[0], edges, fill=True, alpha=0.6, label=first)
    charging.stairs(theirs[0], edges, color="tab:orange", linewidth=2, label=second)
    charging.set(ylabel="Batteries on charge", ylim=(0, 1.25 * station["chargers"]))
    expected = station["swaps_per_day"] * np.array(station["arrivals"]) / sum(station["arrivals"])
    arrivals.stairs(ours[1], edges, fill=True, color="0.75", label="This day")
    arrivals.stairs(expected, edges, baseline=None, color="black", label="Expected")
    arrivals.set(ylabel="Customers per hour", xlabel="Hour", xlim=(0, edges[-1]), xticks=edges[::3])
    for axes in (charging, arrivals):
        axes.legend(loc="upper left", ncols=2, frameon=False)
    credit = "Prices: Energinet, DK1 means for 2024. Arrivals: EPFL DESL fast-charging data."
    figure.supxlabel(credit, fontsize="x-small", color="0.4")
    figure.savefig(out, dpi=110)
