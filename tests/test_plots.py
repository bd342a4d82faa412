import math

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import ace_gym as ace
from tests.oracles.lattice import inventory_table
from tests.oracles.models import bowl


@pytest.fixture(scope="module")
def shop():
    return ace.ACE(gym.make("ace/Inventory-v0"), seed=0).partition(0.05).refine(5)


def lines(figure):
    return {line.get_label(): line.get_xydata() for line in figure.axes[0].lines}


def test_one_dimension_shows_the_agents_own_numbers(shop):
    drawn, (states, table, _) = lines(ace.plots.envelopes(shop, 2)), inventory_table(False)
    for label in ("Lower envelope", "Upper envelope"):
        assert np.interp(states, *drawn[label].T) == pytest.approx(table[2], abs=0.3)
    stock, order = lines(ace.plots.policy(shop, 2))["order"].T
    assert order == pytest.approx(np.maximum(9 - stock, 0), abs=0.11)
    assert lines(ace.plots.history(shop))["Upper bound"][-1, 1] == shop.history[-1].upper
    assert ace.plots.partition(shop, 2).axes[0].patches[0].get_data().values.sum() == 5


def test_two_dimensions_and_slices(tmp_path):
    agent = ace.ACE(gym.make("ace/BatteryStation-v0", horizon=4), seed=0).refine(6)
    for draw in (ace.plots.envelopes, ace.plots.policy, ace.plots.partition):
        figure = draw(agent, 2, over=["waiting[2]", "waiting[0]"], state={"waiting": [0, 5, 0]})
        figure.savefig(tmp_path / "figure.png")
        ax = figure.axes[0]
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("waiting[2]", "waiting[0]")
        assert ax.get_title().endswith("in stage 2, waiting[1]=5")
    assert len(lines(figure)["Visited states"]) == 6


def test_an_untrained_agent_and_wrong_names():
    agent = ace.ACE(ace.Problem(bowl(2), 2))
    assert not lines(ace.plots.envelopes(agent))
    with pytest.raises(ace.ModelError, match="no history"):
        ace.plots.history(agent)
    with pytest.raises(ace.ModelError, match="no state entry 'y'"):
        ace.plots.partition(agent, over="y")
    with pytest.raises(ace.ModelError, match="no action"):
        ace.plots.policy(agent)


@pytest.mark.parametrize("plot", sorted(set(ace.plots.__all__) - {"fan"}))
def test_only_an_agent_is_drawn(plot):
    with pytest.raises(ace.ModelError, match=r"draw an ace\.ACE"):
        getattr(ace.plots, plot)(object())


def test_a_fan_shows_the_quantiles_of_each_stage(tmp_path):
    values = np.arange(101.0)[:, None] * [1, 2, 3]
    table = pd.DataFrame({"t": np.tile([0, 1, 2], 101), "x[0]": values.ravel(), "x[1]": 7, "y": 0})
    figure = ace.plots.fan(table, "x")
    figure.savefig(tmp_path / "fan.png")
    assert [ax.get_title() for ax in figure.axes] == ["x[0]", "x[1]"]
    wide, narrow, median = (patch.get_data() for patch in figure.axes[0].patches)
    drawn = [wide.baseline, narrow.baseline, median.values, narrow.values, wide.values]
    assert np.array(drawn) == pytest.approx(np.outer([5, 25, 50, 75, 95], [1, 2, 3]))
    with pytest.raises(ace.ModelError, match="no column of numbers 'z'"):
        ace.plots.fan(table, ["z"])
    with pytest.raises(ace.ModelError, match=r"table from ace\.simulate"):
        ace.plots.fan(table.iloc[:0])


def test_the_envelopes_include_a_quadratic_floor():
    def stage(s):
        x, u = s.state("x", -4, 4, 1), s.action("u", -9, 9)
        s.cost(cp.square(x) + cp.square(u))
        s.next(x=x + u)

    agent = ace.ACE(ace.Problem(stage, math.inf, discount=0.5), curvature=True, threads=1).learn()
    x, lower = lines(ace.plots.envelopes(agent))["Lower envelope"].T
    assert lower == pytest.approx(2**0.5 * x**2, abs=1e-3)  # p = 1 + p / (2 + p)
