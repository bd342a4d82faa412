"""Draws a `Picture` of an episode with matplotlib."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from ace_gym._gym.episode import Episode
from ace_gym._gym.picture import COLORS, FAINT, GREY, RED, Curve, Panel, Picture
from ace_gym._gym.text import heading

_LEGEND = 6  # the most entries of one
_WINDOW = 96  # the most steps of an endless episode in view: more would blur together


def draw(picture: Picture, episode: Episode, units: Mapping[str, str]) -> NDArray[np.uint8]:
    """Return an RGB image of 560 by 1,040 pixels. No window opens and pyplot is not used."""
    figure = Figure(figsize=(13, 7), dpi=80, facecolor="white")
    canvas = FigureCanvasAgg(figure)
    figure.text(0.02, 0.95, heading(episode, picture.title, units), size=15, weight="bold")
    if episode.truncation or episode.dead_end:
        ending = "dead end" if episode.dead_end else "truncated"
        figure.text(0.98, 0.95, ending, size=15, color=RED, ha="right")
    system = figure.add_axes((0.075, 0.09, 0.32, 0.78))
    system.spines[["top", "right"]].set_visible(False)
    picture.system(system)

    unit = f" ({units['cost']})" if "cost" in units else ""
    rewards = Panel(f"reward{unit}", [Curve("", np.array(episode.rewards), color=GREY)])
    panels = [*picture.panels, rewards]
    grid = figure.add_gridspec(
        len(panels), left=0.47, right=0.985, bottom=0.09, top=0.87, hspace=0.4
    )
    for place, panel in enumerate(panels):
        axes = figure.add_subplot(grid[place])
        _draw_panel(axes, panel, episode)
        axes.tick_params(labelbottom=panel is rewards)
    axes.set_xlabel(picture.clock, size=11)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()


def _draw_panel(axes: Axes, panel: Panel, episode: Episode) -> None:
    for place, curve in enumerate(panel.curves):
        values, style = curve.values, "default"
        if not curve.level:
            values, style = np.append(values, values[-1:]), "steps-post"
        axes.plot(
            values,
            color=curve.color or COLORS[place % len(COLORS)],
            drawstyle=style,
            linestyle="--" if curve.dashed else "-",
            linewidth=1.2 if curve.dashed else 1.8,
            marker="o" if len(values) == 1 else "",
            label=curve.label if place < _LEGEND else "",
        )
    axes.axvline(episode.t, color=GREY, linewidth=0.8, alpha=0.5)
    shown = min(episode.length, _WINDOW) if episode.endless else episode.length
    axes.set_xlim(max(episode.t - shown, 0), max(episode.t, shown))
    axes.set_ylabel(panel.unit, size=10)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 4, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(4))
    axes.grid(axis="y", color=FAINT)
    axes.spines[["top", "right"]].set_visible(False)
    if any(curve.label for curve in panel.curves):
        axes.legend(
            loc="lower left", bbox_to_anchor=(0, 1), ncols=_LEGEND, frameon=False, fontsize=10,
            borderaxespad=0, borderpad=0.1, handlelength=1.3, columnspacing=1, handletextpad=0.4,
        )  # fmt: skip
