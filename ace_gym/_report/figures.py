"""The report's figures."""

import math
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FixedLocator, MaxNLocator, NullLocator

from ace_gym._report.results import Board, Entry

# Okabe and Ito's colours, which stay apart under colour blindness.
_COLOURS = {
    "ace": "#0072b2",
    "ppo": "#d55e00",
    "sac": "#009e73",
    "td3": "#cc79a7",
    "mpc": "#e69f00",
    "myopic": "#444444",
    "random": "#999999",
}
_OTHERS = ("#56b4e9", "#6a3d9a", "#8c510a", "#808000")
BAND = "#c9dcea"
STYLE: Any = {
    "text.parse_math": False,  # a user's names are text
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#ececec",
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "ace-gym",
}


def colour(board: Board, entry: Entry) -> str:
    own = [agent for agent in board.plan.agents if agent not in _COLOURS]
    return _COLOURS.get(entry.agent) or _OTHERS[own.index(entry.agent) % len(_OTHERS)]


def svg_figures(board: Board) -> dict[str, bytes]:
    """Return each figure that there is data for, by its name."""
    if not board.scored:
        return {}
    found = {}
    with rc_context(STYLE):
        drawn = {"curves": _curves(board), "stages": _stages(board), "samples": _samples(board)}
        for name, figure in drawn.items():
            if figure is not None:
                figure.savefig(data := BytesIO(), format="svg", metadata={"Date": None})
                found[name] = data.getvalue()
    return found


def logarithmic(axis: Any, values: list[float], formatter: Any) -> None:
    """Fit an axis to values: logarithmic over up to five powers of ten, then linear to zero."""
    top = max(*values, 1e-9)
    smallest = max(min((value for value in values if value > 0), default=top), top * 1e-4)
    powers = 10.0 ** np.arange(math.floor(math.log10(smallest)), math.ceil(math.log10(top)) + 2)
    name, least = axis.axis_name, min(values)
    getattr(axis.axes, f"set_{name}scale")("symlog", linthresh=powers[0], linscale=0.6)
    axis.set_major_locator(FixedLocator([0, *powers]))
    axis.set_major_formatter(formatter)
    axis.set_minor_locator(NullLocator())
    start = powers[0] if least >= powers[0] else 1.2 * min(least, 0.0) - 0.15 * powers[0]
    axis.axes.set(**{f"{name}lim": (start, max(1.6 * top, powers[1]))})


def band(board: Board) -> float:
    """Return the distance between the bounds, in the board's unit; zero without an upper one."""
    return 0.0 if board.upper is None else (board.upper - (board.lower or 0.0)) * board.unit[0]


def _curves(board: Board) -> Figure | None:
    if not any(entry.learns for entry in board.scored):
        return None
    figure = Figure((10, 3.6), layout="constrained")
    factor, handles = board.unit[0], {}
    values = [factor * p["gap"] for e in board.scored for run in e.runs for p in run["points"]]
    for axes, name in zip(figure.subplots(1, 2, sharey=True), ("steps", "seconds"), strict=True):
        if board.upper is None:
            handles["Lower bound"] = axes.axhline(0, color=BAND, linewidth=3)
        else:
            handles["The optimum is in here"] = axes.axhspan(0, band(board), color=BAND, lw=2)
        places = []
        for entry in board.scored:
            look = {"color": colour(board, entry), "linewidth": 1.2}
            if not entry.learns:
                line = axes.axhline(entry.gaps.mean() * factor, linestyle="--", **look)
            for run in entry.runs if entry.learns else ():
                x, y = np.array([[p[name], p["gap"] * factor] for p in run["points"]]).T
                line = axes.plot(x, y, marker="o", markersize=4, markevery=[-1], **look)[0]
                places += x.tolist()
            handles[f" {entry.title}"] = line  # a label that starts with _ would be dropped
        by_steps = name == "steps"
        logarithmic(axes.xaxis, places, EngFormatter(sep="") if by_steps else "{x:g}")
        axes.set_xlabel("Environment steps" if by_steps else "Seconds of training")
    first = figure.axes[0]
    logarithmic(first.yaxis, [0.0, band(board), *values], "{x:g}" + board.unit[1])
    first.set_ylabel("Above the lower bound")
    _legend(figure, handles)
    return figure


def _stages(board: Board) -> Figure:
    """One panel for each agent, since their regrets differ by powers of ten."""
    columns = min(len(board.scored), 3 if len(board.scored) in (5, 6) else 4)
    rows = math.ceil(len(board.scored) / columns)
    figure = Figure((10, 0.3 + 1.8 * rows), layout="constrained")
    for place, entry in enumerate(board.scored):
        axes = figure.add_subplot(rows, columns, place + 1)
        regrets = np.mean([run["gap_by_stage"] for run in entry.runs], axis=0)
        edges = np.arange(len(regrets) + 1) - 0.5
        axes.stairs(regrets, edges, fill=True, color=colour(board, entry))
        axes.set_title(entry.title, loc="left", fontsize=9)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.yaxis.set_major_formatter("{x:g}")
    figure.supxlabel("Stage", fontsize=9)
    figure.supylabel("Regret, in cost", fontsize=9)
    return figure


def _samples(board: Board) -> Figure | None:
    first = board.scored[0].runs[0]["samples"]
    panels = [(kind, label) for kind in ("noise", "action", "state") for label in first[kind]]
    episodes = len(next(iter(first["state"].values()), []))
    if not episodes:
        return None
    figure, handles = Figure((10, 0.8 + 0.95 * len(panels)), layout="constrained"), {}
    grid = figure.subplots(len(panels), episodes, sharex=True, sharey="row", squeeze=False)
    for (row, episode), axes in np.ndenumerate(grid):
        kind, label = panels[row]
        for entry in board.scored[:1] if kind == "noise" else reversed(board.scored):
            values = np.array(entry.runs[0]["samples"][kind][label][episode], dtype=float)
            shade = "#7f8c99" if kind == "noise" else colour(board, entry)
            style = "default" if kind == "state" else "steps-mid"
            (line,) = axes.plot(values, color=shade, linewidth=1.1, drawstyle=style)
            if kind != "noise":
                handles[f" {entry.title}"] = line
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        if not episode:
            axes.set_ylabel(f"{label[:24]}\n({kind})", rotation=0, ha="right", va="center")
        if not row:
            axes.set_title(f"Episode {episode + 1}", loc="left", fontsize=9)
        if row + 1 == len(panels):
            axes.set_xlabel("Stage")
    _legend(figure, dict(reversed(handles.items())))
    return figure


def _legend(figure: Figure, handles: dict[str, Any]) -> None:
    figure.legend([*handles.values()], [*handles], loc="outside upper center", ncols=8)
