"""An episode as an image: the system now, beside its history."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from ace_gym._arrays import Floats
from ace_gym._gym.episode import Episode
from ace_gym._gym.text import heading
from ace_gym._model.problem import compiled

BLUE, ORANGE, GREEN, PURPLE, RED, GREY = COLORS = (
    "#0072b2", "#e69f00", "#009e73", "#8f5aa8", "#d55e00", "#6b7280",
)  # fmt: skip
FAINT = "#e5e7eb"
_LEGEND = 6  # the most entries of one
_BARS = 24  # the most states in the plain picture


class Curve(NamedTuple):
    """Values from stage 0 on. A level holds at an instant; anything else lasts for a stage."""

    label: str
    values: Floats
    level: bool = False
    color: str | None = None
    dashed: bool = False


class Panel(NamedTuple):
    unit: str
    curves: Sequence[Curve]


class Picture(NamedTuple):
    title: str
    clock: str  # what a stage is called
    system: Callable[[Axes], None]
    panels: Sequence[Panel]


def draw(picture: Picture, episode: Episode, units: Mapping[str, str]) -> NDArray[np.uint8]:
    """Return an RGB image of 560 by 1,040 pixels. No window opens and pyplot is not used."""
    figure = Figure(figsize=(13, 7), dpi=80, facecolor="white")
    canvas = FigureCanvasAgg(figure)
    figure.text(0.02, 0.95, heading(episode, picture.title, units), size=15, weight="bold")
    if episode.truncation:
        figure.text(0.98, 0.95, "truncated", size=15, color=RED, ha="right")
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


def curves(episode: Episode, name: str, labels: Sequence[str] | None = None) -> list[Curve]:
    """Return a curve for each entry of a state, action or noise."""
    series = episode.series(name).T
    if labels is None:
        labels = [name] if len(series) == 1 else [f"{name}[{i}]" for i in range(len(series))]
    level = name in episode.states[0]
    return [Curve(label, values, level) for label, values in zip(labels, series, strict=False)]


def plain_picture(episode: Episode) -> Picture:
    """Return the picture of a problem about which nothing is known but its names."""
    stages = compiled(episode.problem).stages
    layout = stages[min(episode.t, len(stages) - 1)].states

    def system(axes: Axes) -> None:
        state, span = layout.pack(episode.states[-1])[:_BARS], (layout.high - layout.low)[:_BARS]
        share = (state - layout.low[:_BARS]) / np.where(span > 0, span, 1)
        axes.barh(range(len(state)), 100, 0.4, color=FAINT)
        axes.barh(range(len(state)), 100 * share, 0.4, color=BLUE)
        for row, (label, value) in enumerate(zip(layout.labels(), state, strict=False)):
            bounds = f"{layout.low[row]:g} to {layout.high[row]:g}"
            size = min(11, 170 / len(state))
            axes.text(0, row - 0.22, f"{label} = {value:.4g}  ({bounds})", size=size, va="bottom")
        axes.set(xlim=(0, 100), ylim=(max(len(state), 5) - 0.5, -0.7), yticks=[])
        axes.set_xlabel("state now (% of its range)", size=11)

    groups: dict[str, Mapping[str, object]] = {
        "state": layout.shapes,
        "action": stages[0].actions.shapes,
        "noise": {noise.name: () for stage in dict.fromkeys(stages) for noise in stage.noises},
    }
    panels = [
        Panel(kind, [curve for name in names for curve in curves(episode, name)])
        for kind, names in groups.items()
        if names
    ]
    return Picture("Problem", "stage", system, panels)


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
    axes.set_xlim(0, episode.problem.horizon)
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
