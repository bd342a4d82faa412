"""Pictures of an agent, and of episodes. Each function returns its figure: `ax`'s, or a new one.

`envelopes`, `policy` and `partition` draw over one or two entries of the state, named in `over`,
such as `("waiting[0]", "waiting[2]")`; the first two by default. The other entries are held at
`state`, by default the initial one. New figures belong to no window: use `savefig`, or pass an
`ax` from pyplot.
"""

from collections.abc import Mapping, Sequence
from io import BytesIO
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ace_gym._agent import arguments
from ace_gym._agent.agent import ACE, Mode, Named, trained
from ace_gym._arrays import Bools, Floats
from ace_gym._checks import whole
from ace_gym._errors import ModelError, suggest
from ace_gym._solvers.tables import highest_cuts

__all__ = ["envelopes", "fan", "history", "partition", "policy"]

_LOWER, _UPPER, _VISITED, _DEAD = "tab:blue", "tab:orange", "tab:red", "0.75"
_BANDS = ((0.05, 0.95, 0.18), (0.25, 0.75, 0.35))  # two quantiles and an opacity
_MOST_PANELS, _PANELS_ACROSS = 12, 3  # that `fan` draws unasked


def history(agent: ACE, *, ax: Axes | None = None) -> Figure:
    """Draw both bounds at the initial state against training time."""
    rounds = _checked(agent).history
    if not rounds:
        raise ModelError("The agent has no history yet. Train it first.")
    ax = _axes(ax)
    times, lower, upper = np.array([(r.time, r.lower, r.upper) for r in rounds]).T
    for values, colour, label in [(upper, _UPPER, "Upper bound"), (lower, _LOWER, "Lower bound")]:
        if np.isfinite(values).any():
            ax.step(times, values, ".-", where="post", color=colour, label=label, markersize=4)
    ax.fill_between(times, lower, upper, np.isfinite(upper - lower), step="post", color="0.92")
    if simulated := [(r.time, r.estimate) for r in rounds if r.estimate is not None]:
        ax.plot(*simulated[-1], "kx", label="Simulated cost")
    ax.ticklabel_format(useOffset=False)
    ax.set(xlabel="Training time (s)", ylabel="Expected cost", title="Bounds on the optimum")
    return _finish(ax)


def envelopes(
    agent: ACE,
    t: int = 0,
    mode: Mode = None,
    *,
    over: Sequence[str] | str | None = None,
    state: Named | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw stage `t`'s two envelopes; over two entries, the lower one's contours on their gap."""
    grid = _Grid(agent, t, mode, over, state, (401, 81))
    value, ax = trained(agent).value, grid.label(_axes(ax), "Cost-to-go")
    sides = [side(grid.t, grid.scaled, grid.modes) for side in (value.lower, value.upper)]
    (lower, upper), dead = map(grid.filled, sides), grid.shade(ax, sides[0] == np.inf)
    if len(grid.lines) == 1:
        ax.plot(*grid.lines, upper, color=_UPPER, label="Upper envelope")
        ax.plot(*grid.lines, lower, color=_LOWER, label="Lower envelope")
        ax.fill_between(grid.lines[0], lower, upper, color="0.92")
        ax.set_ylabel("Expected cost")
        return _finish(ax, *dead)
    if np.isfinite(upper - lower).any():
        gaps = ax.pcolormesh(*grid.lines, upper - lower, cmap="Oranges", vmin=0, rasterized=True)
        ax.figure.colorbar(gaps, ax=ax, label="Upper minus lower envelope")
    if np.isfinite(lower).any():
        ax.clabel(ax.contour(*grid.lines, lower, colors=_LOWER, linewidths=1), fontsize="small")
        ax.plot([], [], color=_LOWER, label="Lower envelope")
    return _finish(ax, *dead)


def policy(
    agent: ACE,
    t: int = 0,
    mode: Mode = None,
    *,
    action: str | None = None,
    observed: Named | None = None,
    over: Sequence[str] | str | None = None,
    state: Named | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw the greedy action: every entry over one state, or `action` (the first) over two.

    Observed noise is at its likeliest outcome unless `observed` gives it.
    """
    grid = _Grid(agent, t, mode, over, state, (201, 41))
    stage = grid.stage
    labels = stage.actions.labels()
    shown = _places(labels, labels if action is None else [action], "action")
    if not shown:
        raise ModelError("The problem has no action to draw.")
    place = grid.mode * stage.observed + stage.observed_chances[grid.mode].argmax()
    likeliest = stage.seen.layout.unpack(stage.seen.values[place])
    _, seen = arguments.seen_in(agent.problem, t, likeliest | dict(observed or {}), grid.mode)
    count = len(grid.scaled)
    modes, physical = grid.modes, stage.domain.physical(grid.scaled)
    feasible = trained(agent).value.solve(t, grid.scaled, modes).all_feasible
    actions = np.full((count, len(labels)), np.nan)
    if feasible.any():
        question = (physical[feasible], modes[feasible], np.tile(seen, (feasible.sum(), 1)))
        actions[feasible] = trained(agent).policy.actions(t, *question)
    ax = grid.label(_axes(ax), "Greedy action", stage.seen.layout.describe(seen))
    if len(grid.lines) == 1:
        for i in shown:
            ax.plot(*grid.lines, grid.filled(actions[:, i]), label=labels[i])
        ax.set_ylabel("Action")
    else:
        mesh = ax.pcolormesh(*grid.lines, grid.filled(actions[:, shown[0]]), rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label=labels[shown[0]])
    return _finish(ax)


def partition(
    agent: ACE,
    t: int = 0,
    mode: Mode = None,
    *,
    over: Sequence[str] | str | None = None,
    state: Named | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw the cell where each cut is the highest, the solved states and the visited ones.

    Where the state has more entries than are drawn, the states are projected.
    """
    grid = _Grid(agent, t, mode, over, state, (2001, 301))
    domain, ax = grid.stage.domain, grid.label(_axes(ax), "Partition")
    found = highest_cuts(grid.envelopes.cuts, grid.mode, grid.scaled)
    shades = np.random.default_rng(0).uniform(0.05, 0.5, len(grid.envelopes.cuts.of(grid.mode)) + 1)
    cells = grid.filled(shades[found.members[:, 0]])
    points, played = grid.envelopes.points.of(grid.mode), trained(agent).memory.visited
    solved = domain.physical(points[:, 1:])[:, grid.entries].T
    visited = None if played is None else domain.physical(played[:, t])
    style: dict[str, Any] = {"cmap": "Blues", "vmin": 0, "vmax": 1, "rasterized": True}
    if len(grid.lines) == 1:
        counts = np.ones(1)
        if visited is not None:
            span = tuple(grid.lines[0][[0, -1]])
            counts, edges = np.histogram(visited[:, grid.entries[0]], 40, span)
            ax.stairs(counts, edges, fill=True, color=_VISITED, alpha=0.7, label="Visited states")
        top = 1.3 * max(counts.max(), 1)
        ax.pcolormesh(grid.lines[0], [0, top], [cells, cells], zorder=0, **style)
        ax.plot(solved[0], 0 * solved[0], "k^", clip_on=False, label="Solved states")
        ax.set(ylim=(0, top), ylabel="Visits")
    else:
        ax.pcolormesh(*grid.lines, cells, **style)
        ax.plot(*solved, "k.", markersize=3, clip_on=False, label="Solved states")
        if visited is not None:
            marks = visited[:, grid.entries].T
            ax.plot(*marks, "o", color=_VISITED, fillstyle="none", ms=5, label="Visited states")
    return _finish(ax, Patch(color="#b5d4e9", label="Cells of the cuts"))


def fan(
    table: pd.DataFrame, columns: Sequence[str] | str | None = None, *, ax: Axes | None = None
) -> Figure:
    """Draw the median by stage, and bands that hold the middle 50% and 90% of the episodes.

    Args:
        table: From `ace.simulate`.
        columns: What to draw, each in a panel; the first twelve by default. An array's name, such
            as `waiting`, stands for all its entries.
        ax: Where to draw a single column.
    """
    names = _fan_columns(table, columns)
    if ax is not None and len(names) > 1:
        raise ModelError(f"ax takes one column, but there are {len(names)}. Name one.")
    across = 2 if len(names) == 4 else min(len(names), _PANELS_ACROSS)
    down = -(-len(names) // across)
    figure: Any = _figure((1 + 3.6 * across, 0.8 + 2.4 * down)) if ax is None else ax.figure
    panels = [ax] if ax else [figure.add_subplot(down, across, i + 1) for i in range(len(names))]
    for name, panel in zip(names, panels, strict=True):
        by_stage = table[name].astype(float).groupby(table["t"].to_numpy())
        median = by_stage.median()
        # A stage's value holds until the next, so one that a single stage has is still seen.
        edges = np.append(median.index, median.index[-1] + 1) - 0.5
        for low, high, alpha in _BANDS:
            style: dict[str, Any] = {"fill": True, "color": _LOWER, "alpha": alpha, "linewidth": 0}
            band = {"values": by_stage.quantile(high), "baseline": by_stage.quantile(low)}
            panel.stairs(edges=edges, label=f"Middle {high - low:.0%}", **band, **style)
        panel.stairs(median, edges, baseline=None, color=_LOWER, linewidth=1.6, label="Median")
        panel.use_sticky_edges = False
        panel.set_title(name, parse_math=False)
        panel.set_xlabel("Stage")
        panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    if ax is not None:
        return _finish(ax)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def _fan_columns(table: pd.DataFrame, columns: Sequence[str] | str | None) -> list[str]:
    if not isinstance(table, pd.DataFrame) or "t" not in table or table.empty:
        got = "an empty one, or one without 't'" if isinstance(table, pd.DataFrame) else repr(table)
        raise ModelError(f"fan draws a table from ace.simulate: got {got}.")
    numeric = [str(name) for name in table.select_dtypes(["number", "bool"])]
    if columns is None:
        others = ("episode", "t", "cost", "terminal_cost", "dead_end")
        named = [name for name in numeric if name not in others]
        columns = named[: _MOST_PANELS - 1] + ["cost"] * ("cost" in numeric)
    names = []
    for name in [columns] if isinstance(columns, str) else columns:
        if not (found := [n for n in numeric if n == name or n.startswith(f"{name}[")]):
            raise ModelError(
                f"The table has no column of numbers '{name}'. {suggest(name, numeric)}"
            )
        names += found
    if not names:
        raise ModelError(f"There is no column to draw. Name some of: {', '.join(numeric)}.")
    return names


class _Grid:
    """States along one or two entries, of which `scaled` lists those inside the domain."""

    def __init__(
        self,
        agent: ACE,
        t: int,
        mode: Mode,
        over: Sequence[str] | str | None,
        state: Mapping[str, Any] | None,
        points: tuple[int, int],
    ) -> None:
        stages = trained(_checked(agent)).value.stages
        self.t = whole(t, "The stage t", 0, len(stages) - 1)
        stage = self.stage = stages[self.t]
        self.envelopes = trained(agent).value.store[self.t]
        self.mode = arguments.mode_in(agent.problem, self.t, mode)
        layout, domain = stage.states, stage.domain
        self._labels = layout.labels()
        free = [self._labels[i] for i in np.flatnonzero(layout.high > layout.low)]
        names = (free or self._labels)[:2] if over is None else over
        self.entries = _places(self._labels, [names] if isinstance(names, str) else names, "state")
        if len(set(self.entries)) != len(self.entries) or len(self.entries) not in (1, 2):
            raise ModelError(f"over names one or two different entries of the state: got {over}.")
        count = points[len(self.entries) - 1]
        self.lines = [np.linspace(layout.low[i], layout.high[i], count) for i in self.entries]
        self._held = layout.pack(agent.problem.initial_state | dict(state or {}))
        states = np.tile(self._held, (count ** len(self.entries), 1))
        states[:, self.entries] = np.column_stack([a.ravel() for a in np.meshgrid(*self.lines)])
        scaled, walls = domain.scaled(states), trained(agent).value.polytope(self.t).walls
        self._inside = (walls[:, 0] + scaled @ walls[:, 1:].T).min(axis=1) >= -1e-12
        self.scaled = scaled[self._inside]
        self.modes = np.full(len(self.scaled), self.mode)
        if not len(self.scaled):
            raise ModelError(
                f"No state of this slice is in stage {t}'s domain. Give another state."
            )

    def filled(self, values: Floats) -> Floats:
        """Lay values out on the grid, with NaN outside the domain and in place of infinities."""
        full = np.full(len(self._inside), np.nan)
        full[self._inside] = np.where(np.isfinite(values), values, np.nan)
        return full.reshape([len(line) for line in self.lines])

    def shade(self, ax: Axes, dead: Bools) -> list[Patch]:
        """Grey out the known dead ends, and return their entry in the legend."""
        if not dead.any():
            return []
        where = self.filled(dead.astype(float)) == 1
        if len(self.lines) == 1:
            ax.fill_between(
                self.lines[0], 0, 1, where, color=_DEAD, transform=ax.get_xaxis_transform()
            )
        else:
            ax.contourf(*self.lines, where, levels=[0.5, 1.5], colors=_DEAD)
        return [Patch(color=_DEAD, label="Dead ends")]

    def label(self, ax: Axes, what: str, *given: str) -> Axes:
        held = [
            f"{n}={self._held[i]:g}" for i, n in enumerate(self._labels) if i not in self.entries
        ]
        held = held if len(held) <= 3 else [*held[:2], "..."]
        mode = [f"mode {self.mode}"] if self.stage.modes > 1 else []
        title = ", ".join(filter(None, [f"{what} in stage {self.t}", *mode, *given, *held]))
        ax.set_title(title, wrap=True, parse_math=False)
        for axis, entry in zip((ax.xaxis, ax.yaxis), self.entries, strict=False):
            axis.set_label_text(self._labels[entry], parse_math=False)
        return ax


def _checked(agent: object) -> ACE:
    if not isinstance(agent, ACE):
        raise ModelError(
            f"These plots draw an ace.ACE: got {agent!r}. See ace.evaluate for others."
        )
    return agent


def _places(labels: list[str], names: Sequence[str], kind: str) -> list[int]:
    for name in names:
        if name not in labels:
            raise ModelError(f"There is no {kind} entry '{name}'. {suggest(name, labels)}")
    return [labels.index(name) for name in names]


def _axes(ax: Axes | None) -> Axes:
    return _figure().subplots() if ax is None else ax


def _figure(size: tuple[float, float] | None = None) -> Figure:
    return _Picture(size, layout="constrained")


class _Picture(Figure):
    """Shows itself in a notebook, where a plain figure does so only once pyplot is loaded."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := BytesIO(), format="png")
        return buffer.getvalue()


def _finish(ax: Axes, *extra: Patch) -> Figure:
    if handles := [*ax.get_legend_handles_labels()[0], *extra]:
        ax.legend(handles=handles, loc="upper right")
    figure: Any = ax.figure
    return figure.figure
