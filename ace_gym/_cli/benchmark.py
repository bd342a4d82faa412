"""`ace-gym benchmark`: train agents, and measure each against the optimum."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ace_gym._errors import ModelError

# The defaults without --suite.
_AGENTS, _SEEDS, _EPISODES, _REFERENCE_STEPS = "ace,ppo,mpc,myopic", 3, 1_000, 30_000


def benchmark(
    envs: Annotated[
        list[str] | None, Argument(help="Shipped environments, or module:name.", metavar="[ENV]...")
    ] = None,
    suite: Annotated[
        str | None,
        Option(
            help="In place of environments: small, endless, large, all, or tasks, with commas "
            "between. The agents are ranked among the published rows, which are not run again.",
            metavar="TIERS",
        ),
    ] = None,
    agents: Annotated[
        str | None,
        Option(
            help="With commas between: ace, ppo, sac, td3, textbook, schedule, mpc, myopic, "
            f"random, clairvoyant, or module:name. By default {_AGENTS}; with --suite, none."
        ),
    ] = None,
    seeds: Annotated[
        int | None,
        Option(help="Trainings of each agent that learns. By default 3; with --suite, 5."),
    ] = None,
    steps: Annotated[int, Option(help="Environment steps in one training.")] = 100_000,
    out: Annotated[Path, Option(help="The folder for results.", metavar="DIR")] = Path("benchmark"),
    episodes: Annotated[
        int | None,
        Option(help="How many each policy is measured on. By default 1000; with --suite, 200."),
    ] = None,
    tuning_steps: Annotated[
        int | None,
        Option(help="Steps for each RL candidate; 0 for no tuning. By default --steps / 4."),
    ] = None,
    ace_steps: Annotated[
        int | None, Option(help="The most steps for ACE. By default --steps, up to 10000.")
    ] = None,
    reference_steps: Annotated[
        int | None,
        Option(help="The most steps for the agent that proves the bounds. By default 30000."),
    ] = None,
    settings: Annotated[
        list[str] | None,
        Option("--set", help="An argument for every environment.", metavar="NAME=VALUE"),
    ] = None,
    jobs: Annotated[
        int | None, Option(help="Worker processes. By default one for each core.")
    ] = None,
    cluster: Annotated[
        str | None, Option(help="Run the jobs on this Dask scheduler.", metavar="ADDRESS")
    ] = None,
) -> None:
    """Train agents, and report how far each is from the optimum. A rerun skips finished runs."""
    from ace_gym._cli.values import assignments
    from ace_gym._jobs.benchmark_options import Plan
    from ace_gym._report.publish import run_benchmark
    from ace_gym._report.summary import text_table
    from ace_gym._suite import protocol, published, tasks

    if suite is None:
        if not envs:
            raise typer.BadParameter("Name an environment, such as Inventory, or give --suite.")
        names = _listed(_AGENTS if agents is None else agents)
        sizes = _or(seeds, _SEEDS), steps, _or(episodes, _EPISODES), tuning_steps, ace_steps
        arguments, proof = assignments(settings, "--set"), _or(reference_steps, _REFERENCE_STEPS)
        plans = [Plan.of(env, arguments, names, *sizes, proof) for env in envs]
    else:
        if envs or settings:
            raise ModelError(
                f"--suite fixes the environments and their arguments, so it takes no "
                f"{repr(envs[0]) if envs else '--set'}. Put commas between agents and tiers."
            )
        seeds, episodes = _or(seeds, protocol.SEEDS), _or(episodes, protocol.EPISODES)
        sizes = seeds, steps, episodes, tuning_steps, ace_steps
        plans = []
        for task in tasks.suite.select(*_listed(suite)).values():
            # This reference only steadies the estimates: the bounds are the published ones.
            proof = _or(reference_steps, min(task.reference_steps, _REFERENCE_STEPS))
            plans.append(protocol.plan(task, _listed(agents or ""), *sizes, proof))
    results = run_benchmark(
        plans,
        out,
        jobs=jobs,
        cluster=cluster,
        say=lambda line: typer.echo(line, err=True),
        published=None if suite is None else published.standings(),
    )
    typer.echo(text_table(results.standings))
    typer.echo(f"Wrote {out / 'results.csv'} and {out / 'report.html'}")
    if results.failures:
        for name, reason in results.failures.items():
            typer.echo(f"Failed: {name}: {reason}", err=True)
        typer.echo(f"Tracebacks are in {out / 'failures'}. A rerun tries these again.", err=True)
        raise typer.Exit(1)


def _listed(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _or(given: int | None, default: int) -> int:
    return default if given is None else given
