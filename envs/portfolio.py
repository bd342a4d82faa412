"""An endowment that invests, and spends from its investments."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import cvxpy as cp
import numpy as np
from ace_gym.envs import Floats, Ints, TaskEnv
from ace_gym.envs.arguments import number, numbers, positive, whole
from ace_gym.envs.drawing import BLUE, GREEN, GREY, Curve, Episode, Panel, Picture, tanks
from ace_gym.envs.scenarios import standard_normals
from numpy.typing import ArrayLike

from ace_gym import Stage

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WEALTH = 100.0  # at the start, in equal parts


class Portfolio(TaskEnv):
    """Each year a fund trades its assets, and pays out what the trades raise.

    State `held[i]`, action `trade[i]` (a purchase if positive), hidden noise `growth[i]`. The
    reward is what is paid out, less the market impact of trading and a penalty on the square of a
    payout's shortfall. The fund's final worth counts too, with a like penalty. It starts at 100.
    The impact grows with the power 1.5 of a trade, which makes the stage conic.

    Args:
        horizon: The number of years.
        assets: The number of assets. The next two arguments take one number for all of them, or
            one for each.
        mean_return: An asset's mean yearly return. By default rising from 0.01 to 0.08.
        volatility: The standard deviation of its logarithm. By default from 0.02 to 0.25.
        correlation: That between any two assets.
        max_holding: The most in one asset after trading. By default three times its first amount.
        impact: Trading an amount x of one asset costs `impact * |x|**1.5`.
        payout: The yearly payout that the fund has promised.
        payout_aversion: The weight of the square of a payout's shortfall.
        final_target: The worth that it should have at the end.
        final_aversion: The weight of the square of that shortfall.
        outcomes: The number of equally likely joint returns. By default twice that of assets.
        render_mode: `"rgb_array"`, `"ansi"` or `None`.
    """

    def __init__(
        self,
        *,
        horizon: int = 8,
        assets: int = 8,
        mean_return: ArrayLike | None = None,
        volatility: ArrayLike | None = None,
        correlation: float = 0.5,
        max_holding: float | None = None,
        impact: float = 0.02,
        payout: float = 5,
        payout_aversion: float = 0.2,
        final_target: float = 100,
        final_aversion: float = 0.05,
        outcomes: int | None = None,
        render_mode: str | None = None,
    ) -> None:
        count = whole("assets", assets, most=100)
        means = np.linspace(0.01, 0.08, count) if mean_return is None else mean_return
        means = numbers("mean_return", means, (count,), signed=True, repeat=True)
        positive("1 + each mean_return", 1 + means.min())
        spreads = np.linspace(0.02, 0.25, count) if volatility is None else volatility
        spreads = numbers("volatility", spreads, (count,), repeat=True)
        number("Each volatility", spreads.max(), most=2)
        rows = 2 * count + (count == 1) if outcomes is None else outcomes
        normals = standard_normals(whole("outcomes", rows, count + 2, 1000), count + 1)
        common = number("correlation", correlation, most=1)
        shocks = np.sqrt(common) * normals[:, :1] + np.sqrt(1 - common) * normals[:, 1:]
        luck = np.exp(spreads * shocks)
        limit = 3 * _WEALTH / count if max_holding is None else max_holding
        fund = _Fund(
            whole("horizon", horizon),
            (1 + means) * luck / luck.mean(axis=0),
            number("max_holding", limit, least=_WEALTH / count),
            number("impact", impact),
            number("payout", payout),
            number("payout_aversion", payout_aversion),
            number("final_target", final_target),
            number("final_aversion", final_aversion),
        )
        super().__init__(fund, horizon, render_mode)


@dataclass(frozen=True, eq=False)
class _Fund:
    unsigned = ("growth",)
    units: ClassVar[dict[str, str]] = {}

    horizon: int
    growth: Floats  # by outcome and asset
    max_holding: float
    impact: float
    payout: float
    payout_aversion: float
    final_target: float
    final_aversion: float

    @cached_property
    def ceilings(self) -> Floats:
        """What the largest holding is worth after each asset's best year."""
        return self.max_holding * np.maximum(self.growth.max(axis=0), 1)

    @cached_property
    def max_trade(self) -> Floats:
        """Half an asset's first amount, or more if that is needed to get back to `max_holding`."""
        return np.maximum(_WEALTH / len(self.ceilings) / 2, self.ceilings - self.max_holding)

    def stage(self, s: Stage) -> None:
        held = s.state("held", 0, self.ceilings, _WEALTH / len(self.ceilings))
        trade = s.action("trade", -self.max_trade, self.max_trade)
        paid = -cp.sum(trade)
        s.require(held + trade >= 0, held + trade <= self.max_holding)
        s.cost(self.payout_aversion * cp.square(cp.pos(self.payout - paid)) - paid)
        if self.impact:
            s.cost(self.impact * cp.sum(cp.abs(trade) ** 1.5))
        s.next(held=cp.multiply(s.noise("growth", self.growth), held + trade))

    def terminal(self, held: cp.Expression) -> cp.Expression:
        worth = cp.sum(held)
        return self.final_aversion * cp.square(cp.pos(self.final_target - worth)) - worth

    def project(self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats) -> Floats:
        return np.minimum(np.maximum(actions, -states), self.max_holding - states)

    def advance(
        self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats, hidden: Floats
    ) -> tuple[Floats, ...]:
        paid, size = -np.add.reduce(actions, 1), abs(actions)
        costs = self.payout_aversion * np.square(np.maximum(self.payout - paid, 0.0)) - paid
        costs += self.impact * np.add.reduce(size * np.sqrt(size), 1)
        held = hidden * (states + actions)
        if t == self.horizon - 1:
            worth = np.add.reduce(held, 1)
            short = np.maximum(self.final_target - worth, 0.0)
            costs += self.final_aversion * np.square(short) - worth
        return costs, held

    def picture(self, episode: Episode) -> Picture:
        def system(axes: "Axes") -> None:
            labels = [str(i) for i in range(len(self.ceilings))]
            limits = np.full(len(labels), self.max_holding)
            tanks(axes, labels, episode.latest("held"), limits, [BLUE] * len(labels), "held")
            axes.set_xlabel("asset", size=11)

        def aim(label: str, value: float) -> Curve:
            return Curve(label, np.full(self.horizon, value), color=GREY, dashed=True)

        worth = Curve("worth", episode.series("held").sum(axis=1), True)
        paid = Curve("paid out", -episode.series("trade").sum(axis=1), color=GREEN)
        panels = [
            Panel("amount", [worth, aim("final target", self.final_target)]),
            Panel("amount a year", [paid, aim("promised", self.payout)]),
        ]
        return Picture("Portfolio", "year", system, panels)
