"""`ace-gym list`, `evaluate` and `act`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from typer import Argument, Option

import ace_gym as ace
from ace_gym._cli.values import assignments, describe_bounds, print_json
from ace_gym._errors import ModelError
from ace_gym._gym import registry

File = Annotated[Path, Argument(help="A saved agent.", metavar="FILE")]
Env = Annotated[
    str | None, Option("--env", help="Your own problem, if it was trained on one: module:name.")
]
Settings = Annotated[
    list[str] | None, Option("--set", help="An argument for --env.", metavar="KEY=VALUE")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]


def list_environments() -> None:
    """List the shipped environments."""
    width = max(map(len, registry.SHIPPED))
    for env_id, shipped in registry.SHIPPED.items():
        typer.echo(f"{env_id:{width}}  {shipped.summary}")


def evaluate(
    file: File,
    episodes: Annotated[int, Option(help="How many to simulate.")] = 1000,
    seed: Annotated[int, Option(help="Fixes the episodes.")] = 0,
    env: Env = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Print a saved agent's bounds and its simulated cost."""
    from rich.console import Console

    agent, played = load_agent(file, env, settings)
    with Console(stderr=True).status(f"playing {episodes} episodes"):
        result = ace.evaluate(agent, played, episodes, seed, reference=agent)
    bounds = agent.bounds()
    if as_json:
        measured = ("cost", "stderr", "gap", "gap_stderr", "gap_by_stage")
        record = {"status": agent.status, **bounds._asdict(), "episodes": episodes, "seed": seed}
        return print_json(record | {name: getattr(result, name) for name in measured})
    typer.echo(describe_bounds(bounds))
    typer.echo(f"Mean cost of {episodes} episodes: {result.cost:.6g} ± {result.stderr:.2g}")
    if result.gap is not None:
        typer.echo(
            f"Expected cost above the lower bound: {result.gap:.4g} ± {result.gap_stderr:.2g}"
        )


def act(
    file: File,
    stage: Annotated[int, Option(help="The stage; for the station, the hour.")] = 0,
    state: Annotated[
        list[str] | None, Option(help="A state, such as waiting=12,6,6.", metavar="NAME=VALUE")
    ] = None,
    observed: Annotated[
        list[str] | None, Option(help="Observed noise or a Markov value.", metavar="NAME=VALUE")
    ] = None,
    mode: Annotated[int | None, Option(help="The Markov mode's index.")] = None,
    env: Env = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Say what a saved agent does now. Stage 0's state is the initial one by default."""
    agent, _ = load_agent(file, env, settings)
    named = assignments(state, "--state") or (agent.problem.initial_state if stage == 0 else {})
    action = agent.act(named, stage, assignments(observed, "--observed"), mode=mode)
    if as_json:
        return print_json(action)
    for name, value in action.items():
        entries = np.ravel(value)
        entries = np.where(abs(entries) < 1e-9 * max(abs(entries).max(), 1e-3), 0.0, entries)
        typer.echo(f"{name}={','.join(f'{entry:.6g}' for entry in entries)}")


def load_agent(file: Path, env: str | None, settings: list[str] | None) -> tuple[Any, Any]:
    """Return a saved agent and its environment."""
    from ace_gym._jobs.loading import load_env
    from ace_gym._model.problem import compiled

    if env is not None:
        played = load_env(env, **assignments(settings, "--set"))
        return ace.ACE.load(file, played), played
    if settings:
        raise ModelError("--set needs --env: a shipped environment's arguments are in the file.")
    agent = ace.ACE.load(file)
    shipped = compiled(agent.problem).shipped
    assert shipped is not None
    return agent, registry.make(shipped[0], **shipped[1])
