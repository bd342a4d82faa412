"""`ace-gym benchmark`: train agents, and measure each against the optimum."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option


def benchmark(
    envs: Annotated[
        list[str], Argument(help="Shipped environments, or module:name.", metavar="ENV...")
    ],
    agents: Annotated[
        str,
        Option(
            help="With commas between: ace, ppo, sac, td3, mpc, myopic, random, clairvoyant, "
            "or module:name."
        ),
    ] = "ace,ppo,mpc,myopic",
    seeds: Annotated[int, Option(help="How many times each agent that learns is trained.")] = 3,
    steps: Annotated[int, Option(help="Environment steps in one training.")] = 100_000,
    out: Annotated[Path, Option(help="The folder for results.", metavar="DIR")] = Path("benchmark"),
    episodes: Annotated[int, Option(help="How many each policy is measured on.")] = 1000,
    tuning_steps: Annotated[
        int | None,
        Option(help="Steps for each RL candidate; 0 for no tuning. By default --steps / 4."),
    ] = None,
    ace_steps: Annotated[
        int | None, Option(help="The most steps for ACE. By default --steps, up to 10000.")
    ] = None,
    reference_steps: Annotated[
        int, Option(help="The most steps for the agent that proves the bounds.")
    ] = 30_000,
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

    names = tuple(name.strip() for name in agents.split(",") if name.strip())
    budgets = (seeds, steps, episodes, tuning_steps, ace_steps, reference_steps)
    plans = [Plan.of(env, assignments(settings, "--set"), names, *budgets) for env in envs]
    results = run_benchmark(
        plans, out, jobs=jobs, cluster=cluster, say=lambda line: typer.echo(line, err=True)
    )
    typer.echo(text_table(results))
    typer.echo(f"Wrote {out / 'results.csv'} and {out / 'report.html'}")
    if results.failures:
        for name, reason in results.failures.items():
            typer.echo(f"Failed: {name}: {reason}", err=True)
        typer.echo(f"Tracebacks are in {out / 'failures'}. A rerun tries these again.", err=True)
        raise typer.Exit(1)
