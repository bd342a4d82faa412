"""The figures that span all environments. Each comes wide, or narrow for a phone."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, PercentFormatter

from ace_gym._report.scores import Scores
from ace_gym._report.standings import Standing
from ace_gym._report.style import BAND, Look, legend, logarithmic

_WIDTHS = {False: 10.0, True: 4.0}  # inches, by whether the figure is narrow
_SMALLEST_GAP = 0.01  # in percent: below it, differences are no one's concern
_MOST_NINES = 4  # in the highest score on a profile's axis


def gaps(standings: Sequence[Standing], looks: dict[str, Look], narrow: bool = False) -> Figure:
    """Draw each agent's cost above the lower bound, with its table's interval, if it has a look."""
    height = 0.25 + 0.025 * len(looks) + 0.2 * narrow
    figure = Figure((_WIDTHS[narrow], 1.3 + height * len(standings)), layout="constrained")
    axes, values = figure.subplots(), [0.0]
    handles: dict[str, Any] = dict.fromkeys(looks)
    names = [each.title + " (in cost)" * (not each.unit[1]) for each in standings]
    for y, standing in enumerate(standings):
        axes.axhline(y + 0.5, color="#d5dbe0", linewidth=0.6)
        if narrow:  # there is no room beside the axes
            axes.text(0.01, y - 0.44, names[y], va="top", transform=axes.get_yaxis_transform())
        if standing.upper is not None:
            band = axes.barh(y + 0.13 * narrow, standing.band, 0.7, color=BAND)
            handles["The optimum is in here"] = band
        for row in (row for row in standing.ranked if row.title in looks):
            gap, look = standing.gap(row), looks[row.title]
            place = (list(looks).index(row.title) + 0.5) / len(looks) - 0.5
            handles[row.title] = axes.errorbar(
                gap.mean,
                y + (0.14 + 0.56 * place if narrow else 0.78 * place),
                xerr=[[gap.mean - gap.low], [gap.high - gap.mean]],
                fmt=look.marker,
                color=look.color,
                markersize=9 if look.marker == "*" else 5.5,
                elinewidth=1,
            )
            values.append(gap.high)
    sign = "%" if any(each.unit[1] for each in standings) else ""
    scale = logarithmic(axes.xaxis, values, "{x:g}" + sign, _SMALLEST_GAP * bool(sign))
    axes.set_yticks([] if narrow else range(len(names)), [] if narrow else names)
    axes.set_ylim(len(standings) - 0.5, -0.5)
    axes.tick_params(axis="x", labelsize=7.5 if narrow else None)
    parts = "Expected cost above the proven lower bound", f"({scale})"
    axes.set_xlabel(("\n" if narrow else " ").join(parts))
    axes.grid(axis="y", visible=False)
    shown = {label: handle for label, handle in handles.items() if handle is not None}
    legend(figure, shown, 2 if narrow else 8 if len(shown) <= 8 else 5)
    return figure


def profiles(ranked: Sequence[Scores], looks: dict[str, Look], narrow: bool = False) -> Figure:
    """Draw the share of each agent's runs above a score.

    Random play is far behind all agents, so the axis is logarithmic in what a score lacks of 1.
    """
    figure = Figure((_WIDTHS[narrow], 3.8), layout="constrained")
    axes, handles = figure.subplots(), {}
    closest = max(min(1 - each.table.max() for each in ranked), 10.0**-_MOST_NINES)
    nines = max(1, math.ceil(-math.log10(closest)))
    lacks = np.geomspace(1, 10.0**-nines, 40 * nines)
    for each in ranked:
        (share, low, high), colour = each.profile(1 - lacks), looks[each.row.title].color
        (handles[each.row.title],) = axes.plot(lacks, share, color=colour, linewidth=1.6)
        axes.fill_between(lacks, low, high, color=colour, alpha=0.15, linewidth=0)
    axes.set(xscale="log", xlim=(1, lacks[-1]), ylim=(-0.02, 1.02), ylabel="Runs above the score")
    axes.set_xticks(
        10.0 ** -np.arange(nines + 1), ["0", *(f"0.{'9' * (k + 1)}" for k in range(nines))]
    )
    axes.xaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel("Score (logarithmic in its distance from 1)")
    legend(figure, handles, 2 if narrow else 8)
    return figure
