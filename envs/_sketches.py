"""Drawings of a system at one moment."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ace_gym._arrays import Floats
from ace_gym._gym.picture import BLUE, COLORS, FAINT, GREY, RED

_LABELS = 10  # the most things in a row that each get a label


def tanks(
    axes: Axes,
    labels: Sequence[str],
    values: ArrayLike,
    limits: ArrayLike,
    colors: Sequence[str],
    unit: str,
) -> None:
    """Draw containers side by side, each filled to its value."""
    places, every = np.arange(len(labels)), -(-len(labels) // _LABELS)
    axes.bar(places, limits, 0.7, color=FAINT)
    bars = axes.bar(places, values, 0.7, color=list(colors))
    if every == 1:
        axes.bar_label(bars, fmt=lambda value: f"{round(value, 2) + 0.0:.3g}", padding=3, size=12)
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set_xticks(places[::-every], labels[::-every], size=10)
    axes.set_ylabel(unit, size=11)


def chain(axes: Axes, names: Sequence[str], stocks: Floats, pipelines: Sequence[Floats]) -> None:
    """Draw goods on their way from the top down: each site's pipeline, then its stock."""
    row, ticks = 0.0, {}
    for site in reversed(range(len(names))):
        color, pipeline = COLORS[site % len(COLORS)], pipelines[site]
        rows = row + np.arange(len(pipeline))
        axes.barh(rows, pipeline[::-1], 0.7, color=color, alpha=0.45)
        ticks[rows.mean()] = "in transit"
        row += len(pipeline) + 0.6
        bars = axes.barh(row, stocks[site], 1.6, color=color)
        axes.bar_label(bars, fmt="{:.0f}", padding=4, size=12)
        ticks[row] = names[site]
        row += 2
    axes.set_yticks(list(ticks), list(ticks.values()), size=10)
    axes.set(ylim=(row - 0.5, -1), xlim=(0, 1.15 * max(1, *stocks, *np.concatenate(pipelines))))
    axes.set_xlabel("units (one bar in transit for each period)", size=11)


def cascade(axes: Axes, volumes: Floats, capacities: Floats, releases: Floats) -> None:
    """Draw reservoirs stepping down a valley, each behind its dam."""
    count = len(volumes)
    for i, (volume, capacity, release) in enumerate(
        zip(volumes, capacities, releases, strict=True)
    ):
        floor, share = count - 1 - i, min(volume / capacity, 1) if capacity else 0
        depth = 0.7 * np.sqrt(share)  # a wedge, so that the area is the share
        axes.fill([i, i + 0.8, i + 0.8], [floor + 0.7, floor, floor + 0.7], color=FAINT)
        shore = i + 0.8 - depth * 8 / 7
        axes.fill([shore, i + 0.8, i + 0.8], [floor + depth, floor, floor + depth], color=BLUE)
        axes.plot([i, i + 0.8, i + 1], [floor + 0.7, floor, floor - 0.3], color=GREY)
        axes.plot([i + 0.8] * 2, [floor, floor + 0.74], color="black", linewidth=4)
        if count <= _LABELS:
            size = min(11, 40 / count)
            label = f"dam {i}\n{volume:.0f} of {capacity:.0f} hm³"
            axes.text(i + 0.4, floor + 0.78, label, ha="center", va="bottom", size=size)
            label = f"released\n{release:.0f} hm³ ↘"
            axes.text(i + 0.72, floor - 0.05, label, ha="right", va="top", size=size, color=BLUE)
    axes.set(xlim=(0, count), ylim=(-0.4, count))
    axes.set_axis_off()


def trajectory(axes: Axes, path: Floats, limit: float) -> None:
    """Draw the first two entries of a state as a path towards the origin."""
    across, up = path[:, 0], path[:, 1] if path.shape[1] > 1 else np.zeros(len(path))
    axes.axhline(0, color=FAINT)
    axes.axvline(0, color=FAINT)
    axes.plot(across, up, "o-", color=BLUE, alpha=0.6, markersize=4)
    axes.plot(across[0], up[0], "s", color=GREY, markersize=9, label="start")
    axes.plot(across[-1], up[-1], "o", color=RED, markersize=11, label="now")
    axes.set(xlim=(-limit, limit), ylim=(-limit, limit), aspect="equal", xlabel="x[0]")
    axes.set_ylabel("x[1]" if path.shape[1] > 1 else "")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
