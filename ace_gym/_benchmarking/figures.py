"""The report's figures."""

import math
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, MaxNLocator, NullLocator

from ace_gym._benchmarking.results import Board, Entry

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


def gap_axis(axis: Any, board: Board, values: list[float]) -> tuple[float, float]:
    """Make an axis logarithmic, but linear below the smallest gap, and return its limits."""
    width = 0.0 if board.upper is None else (board.upper - (board.lower or 0.0)) * board.unit[0]
    top = max(*values, width, 1e-9)
    floor = 10.0 ** math.floor(math.log10(max(min(values), top * 1e-6)))
    getattr(axis.axes, f"set_{axis.axis_name}scale")("symlog", linthresh=floor, linscale=0.5)
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}{board.unit[1]}"))
    axis.set_minor_locator(NullLocator())
    return max(min(*values, 0.0), -floor) - 0.1 * floor, 2 * top


def _curves(board: Board) -> Figure | None:
    if not any(entry.learns for entry in board.scored):
        return None
    figure = Figure((10, 3.6), layout="constrained")
    factor, handles = board.unit[0], {}
    values = [factor * p["gap"] for e in board.scored for run in e.runs for p in run["points"]]
    for axes, name in zip(figure.subplots(1, 2, sharey=True), ("steps", "seconds"), strict=True):
        if board.upper is None or board.lower is None:
            handles["Lower bound"] = axes.axhline(0, color=BAND, linewidth=3)
        else:
            band = axes.axhspan(0, (board.upper - board.lower) * factor, color=BAND, linewidth=1)
            handles["The optimum is in here"] = band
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
        least = 10.0 ** math.floor(math.log10(min((x for x in places if x > 0), default=1.0)))
        axes.set_xscale("symlog", linthresh=least, linscale=0.4)
        axes.set_xlim(least if min(places) > 0 else -0.2 * least, 1.4 * max(*places, least))
        by_steps = name == "steps"
        axes.xaxis.set_major_formatter(EngFormatter(sep="") if by_steps else "{x:g}")
        axes.xaxis.set_minor_locator(NullLocator())
        axes.set_xlabel("Environment steps" if by_steps else "Seconds of training")
    first = figure.axes[0]
    first.set_ylim(gap_axis(first.yaxis, board, values))
    first.set_ylabel("Above the lower bound")
    _legend(figure, handles)
    return figure


def _stages(board: Board) -> Figure:
    """One panel for each agent, since their regrets differ by powers of ten."""
    columns = min(len(board.scored), 4 if len(board.scored) != 6 else 3)
    rows = math.ceil(len(board.scored) / columns)
    figure = Figure((10, 0.3 + 1.8 * rows), layout="constrained")
    for place, entry in enumerate(board.scored):
        axes = figure.add_subplot(rows, columns, place + 1)
        regrets = np.mean([run["gap_by_stage"] for run in entry.runs], axis=0)
        edges = np.arange(len(regrets) + 1) - 0.5
        axes.stairs(regrets, edges, fill=True, color=colour(board, entry))
        axes.set_title(entry.title, loc="left", fontsize=9)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.yaxis.set_major_formatter("{x:.3g}")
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
    figure.legend([*handles.values()], [*handles], loc="outside upper center", ncols=7)
