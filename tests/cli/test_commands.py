import json
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import ace_gym as ace
from ace_gym._cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(line, *more, status=0):
        monkeypatch.setattr(sys, "argv", ["ace-gym", *line.split(), *map(str, more)])
        with pytest.raises(SystemExit) as stopped:
            main()
        out, err = capsys.readouterr()
        assert stopped.value.code == status, err
        return out if status == 0 else err

    return run


def test_list(run):
    listed = re.findall(r"^(ace/\w+-v\d) +\w", run("list"), re.MULTILINE)
    assert "ace/Inventory-v0" in listed
    assert set(listed) == {name for name in gym.registry if name.startswith("ace/")}


def test_train_evaluate_and_act(run):
    assert "certified" in run("train Inventory --set backlog=true --gap 1e-4 --out shop.ace")
    result = json.loads(run("evaluate shop.ace --json --episodes 200"))
    assert result["lower"] <= 113.397720 + 1e-6 <= result["upper"] + 2e-6
    assert result["cost"] == pytest.approx(113.4, abs=4 * result["stderr"])
    assert 0 <= result["gap"] < 0.05
    assert "lies between 113.3" in run("evaluate shop.ace --episodes 20")
    assert run("act shop.ace --stage 9 --state stock=-2") == "order=6.7\n"
    assert json.loads(run("act shop.ace --json"))["order"] == pytest.approx(9.5)


def test_an_unproven_bound_is_null(run):
    assert "No upper bound" in run("train SupplyChain --set horizon=12 --steps 24 --out a.ace")
    assert json.loads(run("evaluate a.ace --json --episodes 4"))["upper"] is None


def test_a_users_own_problem(run, tmp_path):
    source = "import ace_gym as ace\nfrom tests.oracles.models import shop\n"
    (tmp_path / "own_shop.py").write_text(source + "problem = ace.Problem(shop, 2)")
    run("train own_shop:problem --out own.ace --checkpoint folder")
    assert len(list((tmp_path / "folder").iterdir())) == 3
    assert "--env module:name" in run("act own.ace", status=1)
    assert run("act own.ace --env own_shop:problem --stage 1 --state stock=0") == "order=4\n"


def test_an_endless_problem_with_random_starts(run, tmp_path):
    source = "import math, ace_gym as ace\nfrom tests.oracles.models import shop\n"
    problem = "ace.Problem(shop, math.inf, discount=0.5, starts=[{'stock': 0}, {'stock': 8}])"
    (tmp_path / "endless_shop.py").write_text(f"{source}problem = {problem}")
    out = run("train endless_shop:problem --no-proof --out a.ace")
    assert re.search(r"No upper bound.*simulated cost.*above the lower.*estimated", out, re.DOTALL)


def test_options_of_the_reader_as_a_newcomer_types_them(run):
    rows = "".join(f"15.01.2024\t{hour}\t{23 - hour}\t{hour + 50}\n" for hour in range(24))
    Path("p.csv").write_text("Date\tHour\tStunde\tGröße\n" + rows, "cp1252")
    options = ["encoding=1252", "time_column=Date,Hour", r"separator=\t"]
    line = "train BatteryStation --set horizon=2 --steps 0 --prices p.csv --out a.ace"
    assert "hour: 50 51" in run(line, *(f"--prices-option={option}" for option in options))


def test_an_operators_files(run, public_data):
    files = ["--prices", public_data("dk1_day_ahead_2024.csv")]
    files += ["--arrivals", public_data("epfl_fast_charging_sessions.csv")]
    out = run("train BatteryStation --timezone Europe/Copenhagen --gap 0.03 --out s.ace", *files)
    assert "Arrivals by hour: 12 16 7 5 4 13 30" in out
    prices = np.array(out.splitlines()[0].split()[3:], dtype=float)
    assert prices[[0, 13, 19]] == pytest.approx([67.3, 45.7, 106.4], abs=0.06)
    charge = json.loads(run("act s.ace --stage 17 --state waiting=12,6,6 --json"))["charge"]
    assert sum(charge) == pytest.approx(14)
    export = ["--prices", public_data("energinet_elspotprices_2024-03-25_31.csv")]
    line = "train BatteryStation --steps 0 --out s.ace --column SpotPriceEUR"
    assert "--prices-where" in run(line, *export, status=1)
    assert "Saved" in run(f"{line} --where PriceArea=DK1 --timezone Europe/Copenhagen", *export)


def test_demo(run, tmp_path):
    out = run("demo")
    lower, upper = map(float, re.search(r"between ([\d.]+) and ([\d.]+)", out).groups())
    assert 337 <= lower <= 340.7742
    assert upper >= 340.68
    ours, theirs = map(float, re.findall(r"([\d.]+) ± [\d.]+ \(", out))
    assert ours < 1 < 15 < theirs
    assert (tmp_path / "ace-demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("line", "text"),
    [
        ("train Inventry --out a", "Did you mean 'ace/Inventory-v0'"),
        ("train Inventory --out a --set horizn=3", "Did you mean 'horizon'"),
        ("train Inventory --out a --set horizon", "--set takes name=value"),
        ("train Inventory --out a --set horizon=ten", "horizon must be"),
        ("train Inventory --out a --gap -1", "gap must be"),
        ("train Inventory --out .", "it is a folder"),
        ("train BatteryStation --out a --prices absent.csv", "absent.csv"),
        ("train BatteryStation --out a --column price", "needs --prices"),
        ("train BatteryStation --out a --prices p --prices-option dayfirst=true", "'day_first'"),
        ("benchmark Inventory --agents ace mpc --seeds 1", "--agents ace,mpc"),
        ("benchmark Inventory --agents=ace, mpc myopic", "--agents ace,mpc,myopic"),
        ("train Inventory --out a --cluster nonsense://", "No Dask scheduler"),
        ("evaluate absent.ace", "Cannot read absent.ace"),
        ("demo --out day.txt", "End it in .png"),
    ],
)
def test_mistakes_print_one_error(run, line, text):
    assert text in run(line, status=1)


def test_ctrl_c_saves_a_usable_agent(tmp_path):
    line = "-m ace_gym train BatteryStation --gap 0 --time-limit 600 --checkpoint c --out a.ace"
    process = subprocess.Popen(
        [sys.executable, *line.split()],
        cwd=tmp_path,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        while process.poll() is None and not (tmp_path / "c" / "stage-000000.ace").exists():
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        assert process.wait(120) == 130
    finally:
        process.kill()
    agent = ace.ACE.load(tmp_path / "a.ace")
    assert agent.status == "interrupted"
    assert 0 < agent.bounds().lower <= 340.7742
    assert agent.bounds().upper >= 340.68


def test_start_up_loads_nothing_heavy():
    heavy = "{'cvxpy', 'torch', 'scipy', 'matplotlib', 'pandas', 'llvmlite'}"
    script = f"import sys, ace_gym._cli; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_training_replaces_an_agent_but_no_other_file(run):
    Path("prices.csv").write_text("precious")
    assert "not a saved agent" in run("train Inventory --out prices.csv", status=1)
    assert Path("prices.csv").read_text() == "precious"
    for horizon in (2, 3):
        run(f"train Inventory --set horizon={horizon} --out a.ace")
    assert ace.ACE.load("a.ace").problem.horizon == 3
    assert "Repeat --state" in run("act a.ace --state stock=1,other=2", status=1)


def test_prices_are_for_the_station_and_in_its_unit(run):
    Path("p.csv").write_text("Hour,ct/kWh\n" + "".join(f"{hour},5\n" for hour in range(24)))
    line = "train BatteryStation --set horizon=2 --prices p.csv --out a.ace"
    assert "not EUR/MWh" in run(line, status=1)
    assert "Prices by hour: 5 5" in run(line, "--prices-option", "unit=None")
    assert "for BatteryStation" in run("train EnergyStorage --prices p.csv --out a.ace", status=1)
