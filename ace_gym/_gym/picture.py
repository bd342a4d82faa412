"""What the image of an episode shows: the system now, beside its history."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ace_gym._arrays import Floats
from ace_gym._gym.episode import Episode
from ace_gym._model.problem import compiled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, ORANGE, GREEN, PURPLE, RED, GREY = COLORS = (
    "#0072b2", "#e69f00", "#009e73", "#8f5aa8", "#d55e00", "#6b7280",
)  # fmt: skip
FAINT = "#e5e7eb"
_BARS = 24  # the most states in the plain picture


class Curve(NamedTuple):
    """Values from stage 0 on. A level holds at an instant; anything else lasts for a stage."""

    label: str
    values: Floats
    level: bool = False
    color: str | None = None
    dashed: bool = False


class Panel(NamedTuple):
    """Curves that share a vertical axis."""

    unit: str
    curves: Sequence[Curve]


class Picture(NamedTuple):
    """`system` draws the present on the left. The panels, and the rewards, go on the right."""

    title: str
    clock: str  # what a stage is called
    system: Callable[["Axes"], None]
    panels: Sequence[Panel]


def curves(episode: Episode, name: str, labels: Sequence[str] | None = None) -> list[Curve]:
    """Return a curve for each entry of a state, action, noise or recourse."""
    series = episode.series(name).T
    if labels is None:
        labels = [name] if len(series) == 1 else [f"{name}[{i}]" for i in range(len(series))]
    level = name in episode.states[0]
    return [Curve(label, values, level) for label, values in zip(labels, series, strict=False)]


def plain_picture(episode: Episode) -> Picture:
    """Return the picture of a problem about which nothing is known but its names."""
    stages = compiled(episode.problem).stages
    t = episode.t % len(stages) if episode.endless else min(episode.t, len(stages) - 1)
    layout = stages[t].states

    def system(axes: "Axes") -> None:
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
        "recourse": {name: () for stage in dict.fromkeys(stages) for name in stage.recourse.shapes},
    }
    panels = [
        Panel(kind, [curve for name in names for curve in curves(episode, name)])
        for kind, names in groups.items()
        if names
    ]
    return Picture("Problem", "stage", system, panels)
