"""A live display of training."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from ace_gym._agent.results import Bounds, Round


def describe(latest: Round) -> str:
    """Return both bounds and their gap in one line."""
    gap = Bounds(latest.lower, latest.upper).gap
    text = f"lower {latest.lower:.6g}  upper {latest.upper:.6g}"
    return f"{text}  gap {gap:.2%}" if math.isfinite(gap) else text


@contextmanager
def display(history: list[Round]) -> Iterator[Callable[[str, float | None], None]]:
    """Yield a function that shows an activity and its share done, beside the latest bounds."""
    columns = [
        TextColumn("{task.description}"),
        BarColumn(bar_width=16),
        TimeElapsedColumn(),
        TextColumn("{task.fields[bounds]}"),
    ]
    with Progress(*columns, console=Console(stderr=True)) as progress:
        task = progress.add_task("starting", total=1, bounds="")

        def show(activity: str, done: float | None) -> None:
            bounds = describe(history[-1]) if history else ""
            progress.update(task, description=activity, completed=done, bounds=bounds)

        yield show
