"""A live display of training, in a terminal or a notebook."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Column

from ace_gym._agent.results import Bounds, Round

Show = Callable[[str, float | None], None]

_BAR = 16  # characters
_REDRAW = 0.25  # seconds: a notebook's server drops output that comes too fast


def describe(latest: Round) -> str:
    """Return the bounds and their gap in one line; without an upper bound, the simulated gap."""
    if latest.upper == math.inf and latest.estimate is not None:
        other, labels = latest.estimate, ("policy", "simulated gap")
    else:
        other, labels = latest.upper, ("upper", "gap")
    gap = Bounds(latest.lower, max(other, latest.lower)).gap
    text = f"lower {latest.lower:.6g}  {labels[0]} {other:.6g}"
    return f"{text}  {labels[1]} {gap:.2%}" if math.isfinite(gap) else text


@contextmanager
def display(history: list[Round]) -> Iterator[Show]:
    """Yield a function that shows an activity and its share done, beside the latest bounds."""
    console = Console(stderr=True)

    def bounds() -> str:
        return describe(history[-1]) if history else ""

    with _in_notebook(bounds) if console.is_jupyter else _in_terminal(bounds, console) as show:
        yield show


@contextmanager
def _in_terminal(bounds: Callable[[], str], console: Console) -> Iterator[Show]:
    columns = [
        TextColumn("{task.description}"),
        BarColumn(bar_width=_BAR),
        TimeElapsedColumn(Column(no_wrap=True)),  # so that a narrow terminal shortens the bar
        TextColumn("{task.fields[bounds]}"),
    ]
    with Progress(*columns, console=console) as progress:
        task = progress.add_task("starting", total=1, bounds="")

        def show(activity: str, done: float | None) -> None:
            progress.update(task, description=activity, completed=done, bounds=bounds())

        yield show


@contextmanager
def _in_notebook(bounds: Callable[[], str]) -> Iterator[Show]:
    """Rewrite one line of a cell's output. Rich would need ipywidgets for that."""
    from IPython.display import DisplayHandle

    output, started = DisplayHandle(), time.monotonic()
    doing, share, drawn = "starting", 0.0, -math.inf

    def line() -> dict[str, str]:
        bar = ("█" * round(_BAR * share)).ljust(_BAR, "░")[:_BAR]
        elapsed = timedelta(seconds=int(time.monotonic() - started))
        return {"text/plain": f"{doing} {bar} {elapsed} {bounds()}"}

    def show(activity: str, done: float | None) -> None:
        nonlocal doing, share, drawn
        doing, share = activity, share if done is None else done
        if time.monotonic() - drawn > _REDRAW:
            output.update(line(), raw=True)
            drawn = time.monotonic()

    output.display(line(), raw=True)
    try:
        yield show
    finally:
        output.update(line(), raw=True)
