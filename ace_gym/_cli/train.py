"""`ace-gym train`."""

import math
import os
from collections.abc import Callable
from inspect import signature
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import ace_gym as ace
from ace_gym._cli.values import assignments, check_writable, describe_bounds, pairs
from ace_gym._errors import DataError, ModelError, SolverError, suggest
from ace_gym._gym import registry

Texts = list[str] | None
_STATION = "ace/BatteryStation-v0"


def train(
    env: Annotated[str, Argument(help="A shipped environment, or your own as module:name.")],
    out: Annotated[Path, Option(help="Where to save the agent.", metavar="FILE")],
    settings: Annotated[
        Texts, Option("--set", help="An argument of the environment.", metavar="KEY=VALUE")
    ] = None,
    gap: Annotated[float, Option(help="The relative gap to stop at.")] = 0.01,
    time_limit: Annotated[float | None, Option(help="The most seconds to train for.")] = None,
    steps: Annotated[int | None, Option(help="The most timesteps to play.")] = None,
    seed: Annotated[int, Option(help="The same seed gives the same agent.")] = 0,
    proof: Annotated[
        bool, Option(help="Without it, seek no upper bound, and stop on the simulated gap.")
    ] = True,
    cluster: Annotated[
        str | None, Option(help="A Dask scheduler to spread the solves over.", metavar="ADDRESS")
    ] = None,
    checkpoint: Annotated[
        Path | None, Option(help="Keep each stage here, and resume from it.", metavar="DIR")
    ] = None,
    prices: Annotated[
        Path | None, Option(help="A time series of prices, in EUR/MWh.", metavar="FILE")
    ] = None,
    column: Annotated[
        str | None, Option("--column", "--prices-column", help="The column of prices.")
    ] = None,
    where: Annotated[
        Texts,
        Option("--where", "--prices-where", help="Which prices to use.", metavar="COLUMN=VALUE"),
    ] = None,
    prices_option: Annotated[
        Texts, Option(help="Another option of hourly_profile.", metavar="KEY=VALUE")
    ] = None,
    arrivals: Annotated[Path | None, Option(help="A log of arrival times.", metavar="FILE")] = None,
    arrivals_column: Annotated[str | None, Option(help="The column of arrival times.")] = None,
    arrivals_where: Annotated[
        Texts, Option(help="Which arrivals to count.", metavar="COLUMN=VALUE")
    ] = None,
    arrivals_option: Annotated[
        Texts, Option(help="Another option of hourly_arrivals.", metavar="KEY=VALUE")
    ] = None,
    timezone: Annotated[
        str | None, Option(help="The zone whose hours to use, such as Europe/Copenhagen.")
    ] = None,
) -> None:
    """Train an agent until its bounds meet, and save it. Ctrl-C stops and still saves."""
    from ace_gym._jobs.loading import is_own, load_env

    out = Path(os.path.expanduser(out))
    check_writable(out)
    _check_replaceable(out)
    arguments = assignments(settings, "--set")
    files = {
        "prices": (prices, column, where, prices_option),
        "arrivals": (arrivals, arrivals_column, arrivals_where, arrivals_option),
    }
    for name, (path, *options) in files.items():
        if path is None and any(options):
            raise ModelError(f"A column, filter or option for {name} needs --{name} FILE.")
        if path is not None and not is_own(env) and registry.resolve(env) != _STATION:
            raise ModelError(f"--{name} is for BatteryStation. Give {env}'s data with --set.")
        if path is not None and name in arguments:
            raise ModelError(f"Both --{name} and --set give the {name}. Keep one.")
        if path is not None:
            arguments[name] = _profile(name, path, timezone, *options)
    if timezone is not None and prices is None and arrivals is None:
        raise ModelError("--timezone needs --prices FILE or --arrivals FILE.")

    agent = ace.ACE(load_env(env, **arguments), seed, checkpoint=checkpoint, cluster=cluster)
    try:
        agent.learn(steps, gap=gap, time_limit=time_limit, progress_bar=True, proof=proof)
    except SolverError as error:
        if out.exists():
            raise
        agent.save(out)
        raise SolverError(f"{error} The agent so far is saved in {out}.") from error
    agent.save(out)
    typer.echo(describe_bounds(agent.bounds()))
    if (estimate := agent.history[-1].estimate) is not None:
        gap = ace.Bounds(agent.history[-1].lower, estimate).gap
        above = f", {gap:.2%} above the lower bound" if 0 <= gap < math.inf else ""
        typer.echo(f"The policy's simulated cost is {estimate:.6g}{above}.")
    typer.echo(f"Status: {agent.status}. Saved {out}.")
    if agent.status == ace.Status.INTERRUPTED:
        raise typer.Exit(130)


def _check_replaceable(path: Path) -> None:
    from ace_gym._agent.container import MAGIC

    if path.is_file():
        with path.open("rb") as file:
            if not MAGIC.startswith(file.read(len(MAGIC))):
                raise DataError(f"{path} exists and is not a saved agent. Give another --out.")


def _profile(name: str, path: Path, timezone: str | None, *chosen: Any) -> list[float]:
    """Read one file with its column, filter and options, and show what was read."""
    column, where, options = chosen
    read: Callable[..., Any]
    read = ace.data.hourly_profile if name == "prices" else ace.data.hourly_arrivals
    filters: dict[str, list[str]] = {}
    for key, value in pairs(where, f"--{name}-where"):
        filters.setdefault(key, []).append(value)
    keywords = {"column": column, "where": filters or None, "timezone": timezone}
    if name == "prices":
        keywords["unit"] = "EUR/MWh"
    known = list(signature(read).parameters)[3:]
    for key, value in assignments(options, f"--{name}-option").items():
        if key not in known:
            raise ModelError(f"--{name}-option has no '{key}'. {suggest(key, known)}")
        keywords[key] = "\t" if key == "separator" and value in ("\\t", "tab") else value
    try:
        profile = read(path, **keywords).tolist()
    except DataError as error:
        raise DataError(
            f"{error}\nHere, column= is --{name}-column, where= is --{name}-where COLUMN=VALUE, "
            f"timezone= is --timezone, and any other is --{name}-option KEY=VALUE. "
            f"To give 24 numbers directly, use --set {name}=1,2,…"
        ) from error
    typer.echo(f"{name.title()} by hour: {' '.join(f'{value:.4g}' for value in profile)}")
    return profile
