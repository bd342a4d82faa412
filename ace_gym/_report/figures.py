"""The figures of one environment."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from ace_gym._report.results import Board, Entry
from ace_gym._report.style import BAND, Look, legend, logarithmic

SAMPLE_ENTRIES = 2  # of the noise, the action and the state


def curves(board: Board, looks: dict[str, Look]) -> Figure | None:
    """Draw learning curves against steps, for agents that sample, and against seconds."""
    clocks = {
        "steps": [entry for entry in board.scored if entry.samples],
        "seconds": [entry for entry in board.scored if entry.learns],
    }
    if not (clocks := {name: entries for name, entries in clocks.items() if entries}):
        return None
    figure, standing = Figure((10, 3.6), layout="constrained"), board.standing
    handles: dict[str, Any] = {}
    # A record's gaps start from this benchmark's bound, and the table's may from a published one.
    shift, factor = (board.lower or 0.0) - (standing.lower or 0.0), standing.unit[0]
    values = [standing.gap(row).mean for row in standing.ranked]
    panels = figure.subplots(1, len(clocks), sharey=True, squeeze=False)[0]
    for axes, (name, entries) in zip(panels, clocks.items(), strict=True):
        if standing.band:
            handles["The optimum is in here"] = axes.axhspan(0, standing.band, color=BAND)
        learners = {board.row_of(entry).title: entry for entry in entries}
        places: list[float] = []
        for row in standing.ranked:
            gap, look = standing.gap(row), {"color": looks[row.title].color, "linewidth": 1.1}
            if row.title not in learners:
                handles.setdefault(row.title, axes.axhline(gap.mean, linestyle="--", **look))
                continue
            for run in learners[row.title].runs:
                x, y = np.array([[point[name], point["gap"]] for point in run["points"]]).T
                y = np.maximum(y + shift, 0.0) * factor
                (handles[row.title],) = axes.plot(x, y, alpha=0.6, **look)
                places, values = places + x.tolist(), values + y.tolist()
            reach = [[gap.mean - gap.low], [gap.high - gap.mean]]
            end = learners[row.title].final(name)
            axes.errorbar(end, gap.mean, reach, fmt="o", markersize=4, capsize=3, zorder=3, **look)
            values += [gap.low, gap.high]
        scale = logarithmic(
            axes.xaxis, places, EngFormatter(sep="") if name == "steps" else "{x:g}"
        )
        what = "Environment steps" if name == "steps" else "Seconds of training"
        axes.set_xlabel(f"{what} ({scale})")
    scale = logarithmic(panels[0].yaxis, values, "{x:g}" + standing.unit[1])
    panels[0].set_ylabel(f"Above the lower bound\n({scale})")
    legend(figure, handles, 8 if len(handles) <= 8 else 5)
    return figure


def stages(board: Board, looks: dict[str, Look]) -> Figure:
    """Draw one panel of regrets for each agent, since they differ by powers of ten."""
    columns = min(len(board.scored), 3 if len(board.scored) in (5, 6) else 4)
    rows = math.ceil(len(board.scored) / columns)
    figure = Figure((10, 0.3 + 1.8 * rows), layout="constrained")
    for place, entry in enumerate(board.scored):
        axes, row = figure.add_subplot(rows, columns, place + 1), board.row_of(entry)
        regrets = board.regrets(entry)
        edges = np.arange(len(regrets) + 1) - 0.5
        axes.stairs(regrets, edges, fill=True, color=looks[row.title].color)
        axes.set_title(row.label, loc="left", fontsize=9)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.yaxis.set_major_formatter("{x:g}")
    figure.supxlabel("Stage", fontsize=9)
    figure.supylabel("Regret, in cost", fontsize=9)
    return figure


def samples(board: Board, looks: dict[str, Look]) -> Figure | None:
    """Draw the first episodes as two agents played them."""
    pair = _worth_comparing(board)
    first = pair[0].runs[0]["samples"]
    kinds = ("noise", "action", "state")
    panels = [(kind, label) for kind in kinds for label in list(first[kind])[:SAMPLE_ENTRIES]]
    if not (episodes := len(next(iter(first["state"].values()), []))):
        return None
    figure, handles = Figure((10, 0.8 + 0.95 * len(panels)), layout="constrained"), {}
    grid = figure.subplots(len(panels), episodes, sharex=True, sharey="row", squeeze=False)
    for (row, episode), axes in np.ndenumerate(grid):
        kind, label = panels[row]
        for entry in pair[:1] if kind == "noise" else pair:
            values = np.array(entry.runs[0]["samples"][kind][label][episode], dtype=float)
            title = board.row_of(entry).title
            shade = "#7f8c99" if kind == "noise" else looks[title].color
            style = "default" if kind == "state" else "steps-mid"
            (line,) = axes.plot(values, color=shade, linewidth=1.1, drawstyle=style)
            if kind != "noise":
                handles[title] = line
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        if not episode:
            axes.set_ylabel(f"{label[:24]}\n({kind})", rotation=0, ha="right", va="center")
        if not row:
            axes.set_title(f"Episode {episode + 1}", loc="left", fontsize=9)
        if row + 1 == len(panels):
            axes.set_xlabel("Stage")
    legend(figure, handles)
    return figure


def _worth_comparing(board: Board) -> list[Entry]:
    """Return the best agent, and the best other: a user's own if any, or else one that samples."""
    best, *rest = sorted(board.scored, key=lambda entry: entry.gaps.mean())
    rest.sort(key=lambda entry: (board.plan.agents[entry.agent] is None, not entry.samples))
    return [best, *rest[:1]]
