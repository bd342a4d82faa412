"""The suite's tasks and published rows, and a user's agent among them."""

import csv
import math
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import ace_gym as ace
from ace_gym._cli import app
from ace_gym._model.problem import compiled
from ace_gym._suite import published
from tests.envs.test_feedback_tasks import whole_order_costs

RELEASED = ("Inventory", "BatteryStation", "SupplyChain", "LostSales", "EnergyStorage")
RELEASED += ("HydroValley", "LinearQuadratic")
# Optima from dynamic programming, or costs that a known policy reaches.
OPTIMA = {"Inventory-v0": 112.805323, "InventoryEndless-v0": 224.086}
REACHED = {"BatteryStation-v0": 340.7742, "SupplyChain-v0": -530.86}
RANDOM_COSTS = {
    "Inventory-v0": 150.2900031,
    "BatteryStation-v0": 425.4365005,
    "LostSales-v0": 670.1254252,
    "DualSourcing-v0": 5946.240231,
    "EnergyStorage-v0": 214.9328355,
    "HydroValley-v0": 126699.4424,
    "LinearQuadratic-v0": 29.22285726,
    "InventoryEndless-v0": 263.7413097,
    "LostSalesEndless-v0": 325.630433,
    "LostSalesLong-v0": 2066.394958,
    "Hydrothermal-v0": 1186367.349,
    "Portfolio-v0": 670.3791224,
    "SharedCapacity-v0": 668.8948331,
    "Regulator-v0": 296.9446125,
    "SupplyChain-v0": -100.881394,
}


@pytest.mark.parametrize("name", ace.suite)
def test_a_task_is_still_the_one_that_was_published(name):
    """Random play's episodes would show any change to the dynamics, which needs a new version."""
    task = ace.suite[name]
    env = task.make()
    problem = compiled(env.unwrapped.problem)
    assert problem.endless == (task.tier == "endless")
    assert (problem.starts.shape[1] >= 8) == (task.tier == "large")
    found = ace.evaluate(ace.baselines.Random(env, 0), env, 4).cost
    assert found == pytest.approx(RANDOM_COSTS[name], rel=1e-7)


def test_published_bounds_hold_against_known_costs():
    for name, cost in OPTIMA.items():
        assert ace.suite[name].lower <= cost + 5e-4
        assert cost - 5e-4 <= ace.suite[name].upper
    for name, cost in REACHED.items():
        assert ace.suite[name].lower <= cost
    assert ace.suite["DualSourcing-v0"].lower <= whole_order_costs(ace.envs.DualSourcing(), 30)[-1]
    assert ace.suite["SupplyChain-v0"].upper == math.inf
    for standing in published.standings().values():
        assert all(row.cost.high >= standing.lower for row in standing.rows)


def test_no_cell_is_empty():
    scores = ace.suite.scores()
    assert {title: table.shape for title, table in scores.items()} == {
        title: (5 if title in ("PPO", "SAC") else 1, len(ace.suite))
        for title in ("ACE", "Textbook rule", "MPC", "Fixed schedule", "PPO", "SAC")
    }
    assert all((table <= 1).all() for table in scores.values())
    task = ace.suite["Inventory-v0"]
    random = published.standings()[task.name].row("random").cost.mean
    assert task.score([random, task.lower]).tolist() == [0, 1]


def test_each_new_task_needs_feedback():
    for name, standing in published.standings().items():
        if name.removesuffix("-v0") not in RELEASED:
            ace_at_worst = standing.row("ace").cost.high + 0.01 * abs(standing.lower)
            assert standing.row("schedule").cost.low > ace_at_worst, name
            assert standing.row("mpc").cost.low > ace_at_worst, name


def test_the_docs_and_the_file_agree():
    root = Path(__file__).parents[2]
    page = (root / "docs/leaderboard.md").read_text("utf-8")
    for task in ace.suite.values():
        lower = re.search(rf"\| {task.name} \| (-?[\d.]+) \|", page)[1]
        assert float(lower) == task.lower
    text = (root / "ace_gym/_suite/published.toml").read_text("utf-8")
    assert published.to_toml(published.standings().values()) == text


def test_it_is_a_mapping_that_helps_with_names():
    assert "Inventory" not in ace.suite
    assert ace.suite.get("Inventory") is None
    with pytest.raises(KeyError, match=r"^There is no task.*Did you mean 'Inventory-v0'"):
        ace.suite["Inventory"]
    assert list(ace.suite.select("endless", "Inventory-v0")) == [
        "Inventory-v0",
        "InventoryEndless-v0",
        "LostSalesEndless-v0",
    ]


def test_a_users_agent_is_ranked_among_rows_that_are_not_run_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    Path("seven.py").write_text("def rule(t, state): return {'order': 7 - state['stock']}")
    arguments = ["--suite", "Inventory-v0", "--agents", "seven:rule,mpc", "--jobs", "1"]
    result = CliRunner().invoke(app, ["benchmark", *arguments], catch_exceptions=False)
    sys.modules.pop("seven")
    places = re.findall(r"^\d\. (.+?)  ", result.output, re.MULTILINE)
    assert places[:6] == ["ACE", "Textbook rule", "SAC", "PPO", "seven:rule", "Fixed schedule"]
    assert sorted(places[6:]) == ["MPC", "MPC (this run)"]
    assert len(list(Path("benchmark/runs").glob("*.json"))) == 5  # bounds, two runs, their gaps

    task = ace.suite["Inventory-v0"]
    with Path("benchmark/results.csv").open(newline="") as file:
        row = next(csv.DictReader(file))
    assert (error := float(row["gap_stderr"])) < 0.05
    assert (row["env"], float(row["lower"])) == (task.name, task.lower)
    assert float(row["gap"]) == pytest.approx(117.64 - task.lower, abs=3 * error)
    with np.load("benchmark/scores.npz") as archive:
        scores = dict(archive)
    assert scores["seven:rule"] == pytest.approx(task.score([[float(row["expected_cost"])]]))
    assert scores["PPO"].shape == (5, 1)
    assert "<strong>5. seven:rule</strong>" in Path("benchmark/report.html").read_text("utf-8")
