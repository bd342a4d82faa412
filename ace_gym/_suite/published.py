"""Reads and writes `published.toml`: each task's bounds, and the rows of its baselines."""

import json
import tomllib
from collections.abc import Iterable
from functools import cache
from importlib.resources import files
from typing import Any

from ace_gym._jobs.benchmark_options import TITLES
from ace_gym._report.intervals import Estimate
from ace_gym._report.standings import Row, Standing
from ace_gym._report.summary import as_quoted

_HEADER = """\
# Written by experiments/leaderboard.py. `costs` are expected costs, one for each training seed,
# and `stderr` is their mean's error from the episodes. `lead` is ACE's cost less the agent's, and
# like `clairvoyant` a mean with the ends of its 95% interval.
"""


@cache
def standings() -> dict[str, Standing]:
    return from_toml((files("ace_gym._suite") / "published.toml").read_text(encoding="utf-8"))


def from_toml(text: str) -> dict[str, Standing]:
    return {name: _standing(name, **table) for name, table in tomllib.loads(text).items()}


def _standing(
    name: str, lower: float, clairvoyant: list[float], upper: float | None = None, **rows: Any
) -> Standing:
    found = []
    for agent, row in rows.items():
        row = row | {"costs": tuple(row["costs"]), "published": True}
        row["lead"] = Estimate(*row["lead"]) if "lead" in row else None
        found.append(Row(agent, TITLES[agent], **row))
    return Standing(name, lower, upper, tuple(found), Estimate(*clairvoyant))


def to_toml(all_standings: Iterable[Standing]) -> str:
    """Bounds keep six figures, rounded away from the optimum, as everyone is to quote them."""
    lines = [_HEADER]
    for each in map(as_quoted, all_standings):
        lines += [f"[{each.title}]", f"lower = {each.lower}"]
        if each.upper is not None:
            lines.append(f"upper = {each.upper}")
        lines.append(f"clairvoyant = {_plain(each.clairvoyant)}")
        for row in each.rows:
            names = ("costs", "stderr", "episodes", "steps", "worst_stage", "rule", "lead")
            known = [(n, value) for n in names if (value := getattr(row, n)) is not None]
            lines.append(f"{row.agent} = {{ {', '.join(f'{n} = {_plain(v)}' for n, v in known)} }}")
        lines.append("")
    return "\n".join(lines)


def _plain(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_plain, value))}]"
    return json.dumps(float(f"{value:.9g}") if isinstance(value, float) else value)
