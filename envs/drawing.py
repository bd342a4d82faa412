"""What the `picture` of an environment is made of. Importing it does not load matplotlib."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ace_gym._gym.episode import Episode
from ace_gym._gym.picture import (
    BLUE,
    COLORS,
    FAINT,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    Curve,
    Panel,
    Picture,
    curves,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "BLUE",
    "COLORS",
    "FAINT",
    "GREEN",
    "GREY",
    "MOST_LABELS",
    "ORANGE",
    "PURPLE",
    "RED",
    "Curve",
    "Episode",
    "Panel",
    "Picture",
    "curves",
    "shop_panels",
    "tanks",
]

MOST_LABELS = 10  # the most things in a row that each get a label


def tanks(
    axes: "Axes",
    labels: Sequence[str],
    values: ArrayLike,
    limits: ArrayLike,
    colors: Sequence[str],
    unit: str,
) -> None:
    """Draw containers side by side, each filled to its value."""
    places, every = np.arange(len(labels)), -(-len(labels) // MOST_LABELS)
    axes.bar(places, limits, 0.7, color=FAINT)
    bars = axes.bar(places, values, 0.7, color=list(colors))
    if every == 1:
        axes.bar_label(bars, fmt=lambda value: f"{round(value, 2) + 0.0:.3g}", padding=3, size=12)
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set_xticks(places[::-every], labels[::-every], size=10)
    axes.set_ylabel(unit, size=11)


def shop_panels(episode: Episode) -> list[Panel]:
    """Return the history of a problem that has a `stock`, an `order` and a `demand`."""
    order, demand = (curves(episode, name) for name in ("order", "demand"))
    flows = [c._replace(color=GREEN) for c in order] + [c._replace(color=ORANGE) for c in demand]
    return [Panel("units", curves(episode, "stock")), Panel("units a period", flows)]
