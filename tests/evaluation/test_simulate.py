"""The table of episodes, against an environment stepped by hand."""

import math

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import ace_gym as ace
from ace_gym._cli import app
from tests.evaluation import tank

pytestmark = pytest.mark.filterwarnings("error")


def order_up_to_seven(t, state):
    return {"order": max(7 - state["stock"], 0)}


def shop(horizon=3, **more):
    def stage(s):
        stock, order = s.state("stock", 0, 10, 2), s.action("order", 0, 10)
        sold = s.recourse("sold", low=0)
        s.require(sold <= s.noise("demand", [1, 4, 9]), stock + order <= 10)
        s.cost(order - 3 * sold)
        s.next(stock=stock + order - sold)

    return ace.Problem(stage, horizon, **more)


@pytest.mark.parametrize("wrap", [lambda env: env, gym.Wrapper])
def test_the_rows_are_evaluates_episodes_with_their_own_undiscounted_costs(wrap):
    env = ace.ProblemEnv(tank.problem(3))
    table, result = ace.simulate(tank.rule, wrap(env), 6, 2), ace.evaluate(tank.rule, env, 6, 2)
    assert list(table) == [
        "episode",
        "t",
        "cost",
        "terminal_cost",
        "level",
        "buy",
        "price",
        "inflow",
        "demand",
    ]
    short = np.maximum(table.demand - 0.3 * table.level - table.buy, 0)
    own = table.price * (table.buy + table.demand) + 5 * short + 9 * table.inflow
    assert table.cost.to_numpy() == pytest.approx(own)
    reached = (table.level + table.inflow + table.buy) / 2 + (3 - table.demand) / 4
    assert table.terminal_cost.to_numpy() == pytest.approx(2 * abs(reached - 5) * (table.t == 2))
    total = tank.DISCOUNT**table.t * (table.cost + tank.DISCOUNT * table.terminal_cost)
    assert total.groupby(table.episode).sum().to_numpy() == pytest.approx(result.costs)
    for (_, rows), seed in zip(table.groupby("episode"), result.seeds, strict=True):
        assert tuple(map(tuple, rows[["price", "inflow", "demand"]].values)) == tank.path_of(
            env, seed
        )


@pytest.mark.parametrize("wrap", [lambda env: env, gym.Wrapper])
def test_history_off_the_listed_outcomes_is_replayed_with_its_recourse(wrap):
    history = np.random.default_rng(0).uniform(0, 12, (5, 3))
    paths = {"demand": pd.DataFrame(history)}
    table = ace.simulate(order_up_to_seven, wrap(ace.ProblemEnv(shop())), paths=paths)
    assert (table.demand == history.ravel()).all()
    assert table.sold.to_numpy() == pytest.approx(np.minimum(history.ravel(), 7))
    assert table.cost.to_numpy() == pytest.approx(7 - table.stock - 3 * table.sold)


def test_an_endless_history_sets_the_length():
    paths = {"demand": np.ones((2, 5))}
    table = ace.simulate(order_up_to_seven, shop(math.inf, discount=0.9), paths=paths)
    assert table.t.tolist() == [*range(5)] * 2
    assert table.cost[:5].tolist() == pytest.approx([2, -2, -2, -2, -2])


def test_a_history_that_leaves_the_model_stops_its_episode_only():
    with pytest.warns(UserWarning, match="1 of 2 episodes left the model"):
        table = ace.simulate(order_up_to_seven, shop(), paths={"demand": [[1, -1, 1], [1, 1, 1]]})
    assert table.episode.tolist() == [0, 0, 1, 1, 1]
    assert table.truncation.notna().tolist() == table.cost.isna().tolist() == [0, 1, 0, 0, 0]


def test_arrays_get_a_column_for_each_entry_and_no_name_hides_another():
    def stage(s):
        x = s.state("x", 0, 9, [1, 2])
        s.cost(s.action("t", 1, 2) * (s.noise("cost", [5.0]) if s.t else 1))
        s.next(x=x)

    table = ace.simulate(lambda t, x: {"t": 2}, ace.Problem(stage, 2), 1)
    assert list(table)[4:] == ["x[0]", "x[1]", "action.t", "noise.cost"]
    assert table.cost.tolist() == pytest.approx([2, 10])
    assert table["noise.cost"].isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"paths": {"demnd": np.ones((2, 3))}}, "Did you mean 'demand'"),
        ({"paths": {"demand": [1, 2, 3]}}, "a row for each episode"),
        ({"paths": {"demand": np.ones((2, 4))}}, r"\(2, 3\) is needed"),
        ({"paths": {"demand": np.ones((2, 3))}, "episodes": 3}, "each of 3 episodes"),
        ({"paths": {"demand": [[1, np.nan, 1]]}}, "NaN"),
        ({"paths": np.ones((2, 3))}, "must map names"),
        ({"env": gym.make("CartPole-v1")}, r"needs an ace\.Problem"),
    ],
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises(ace.ModelError, match=words):
        ace.simulate(**{"policy": order_up_to_seven, "env": shop()} | arguments)


def test_the_command_writes_the_same_table(reference, env, tmp_path):
    reference.save(file := str(tmp_path / "shop.ace"))
    out = tmp_path / "table.csv"
    done = CliRunner().invoke(app, ["simulate", file, "--out", str(out), "--episodes", "4"])
    assert "40 rows" in done.output
    pd.testing.assert_frame_equal(
        pd.read_csv(out), ace.simulate(reference, env, 4), check_dtype=False
    )
    assert "own file" in str(CliRunner().invoke(app, ["simulate", file, "--out", file]).exception)
