"""Puts an experiment's results into the docs."""

import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from ace_gym._solvers.threads import default_threads

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
IMAGES = DOCS / "images"
RESULTS = ROOT / "experiments" / "results"


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def publish(page: Path | str, marker: str, markdown: str) -> None:
    """Print `markdown`, and put it between `<!-- marker -->` and `<!-- /marker -->` in a page."""
    print(markdown, flush=True)
    path = ROOT / page
    start, end = f"<!-- {marker} -->", f"<!-- /{marker} -->"
    pattern = re.compile(f"{re.escape(start)}.*?{re.escape(end)}", re.DOTALL)
    text, found = pattern.subn(lambda _: f"{start}\n{markdown}\n{end}", path.read_text("utf-8"))
    if not found:
        raise ValueError(f"{path} has no {start} ... {end}")
    path.write_text(text, "utf-8")


def machine() -> str:
    """Describe the hardware that a figure was measured on."""
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.processor() or platform.machine()
    return f"{processor}, {default_threads()} cores, Python {platform.python_version()}"
