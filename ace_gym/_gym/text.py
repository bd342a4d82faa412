"""An episode as a table of text."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ace_gym._gym.episode import Episode


def describe(episode: Episode, title: str, units: Mapping[str, str]) -> str:
    """Return a heading, a row for each stage played, and a last row with the state now."""
    played = zip(episode.states, episode.played, episode.rewards, strict=False)
    rows = [state | values | {" reward": reward} for state, values, reward in played]
    rows.append(episode.states[-1] | episode.observed)
    names = sorted(dict.fromkeys(name for row in rows for name in row), key=" reward".__eq__)
    units = {**units, " reward": units.get("cost", "")}
    header = [f"{name} ({units[name]})" if units.get(name) else name for name in names]
    table = [["stage", *header]]
    for t, row in enumerate(rows):
        table.append([str(t), *(_cell(row[name]) if name in row else "" for name in names)])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in table]
    ending = [f"Truncated. {episode.truncation}"] if episode.truncation else []
    ending += ["Dead end: no action was feasible."] * episode.dead_end
    return "\n".join([heading(episode, title, units), *lines, *ending]) + "\n"


def heading(episode: Episode, title: str, units: Mapping[str, str]) -> str:
    total = f"{sum(episode.rewards) + 0.0:,.2f} {units.get('cost', '')}".rstrip()
    return f"{title}: {episode.t} of {episode.length} stages played, return {total}"


def _cell(value: Any) -> str:
    return " ".join(f"{round(float(entry), 12) + 0.0:.5g}" for entry in np.ravel(value))
