"""The `ace-gym` command. Each subcommand imports what it needs, so that `--help` is quick."""

import sys
import warnings
from typing import Annotated, Any

import typer

from ace_gym import AceError, __version__
from ace_gym._cli.benchmark import benchmark
from ace_gym._cli.demo import demo
from ace_gym._cli.rollouts import dataset, simulate
from ace_gym._cli.train import train
from ace_gym._cli.use import act, evaluate, list_environments

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command("list")(list_environments)
for command in (demo, train, evaluate, act, simulate, dataset, benchmark):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Train convex policies with proven bounds, and measure RL agents against them."""


def _show_warning(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
    typer.echo(f"{category.__name__}: {message}", err=True)


def _comma_hint(message: str) -> str:
    """After `--agents ace mpc`, the error is about an environment 'mpc'. Say what was meant."""
    typed = " ".join(sys.argv).partition(" --agents")[2].lstrip("= ").partition(" -")[0]
    names = typed.replace(",", " ").split()
    if " " in typed and any(f"'{name}'" in message for name in names[1:]):
        return f"\nAgents take commas between them, and no spaces: --agents {','.join(names)}"
    return ""


def main() -> None:
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(prog_name="ace-gym")
        except AceError as error:
            typer.echo(f"{type(error).__name__}: {error}{_comma_hint(str(error))}", err=True)
            sys.exit(1)
