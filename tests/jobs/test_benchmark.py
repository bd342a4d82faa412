"""`ace-gym benchmark`, from its arguments to its files."""

import csv
import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from typer.testing import CliRunner

import ace_gym as ace
from ace_gym._cli import app
from ace_gym._jobs.benchmark_options import Plan
from ace_gym._jobs.job import Failure, Job, Output
from ace_gym._jobs.loading import load_env
from ace_gym._jobs.local_workers import LocalWorkers, _Worker
from ace_gym._jobs.schedule import Schedule

SMALL = ["--episodes", "50", "--ace-steps", "50", "--reference-steps", "100"]


@pytest.fixture(autouse=True)
def _folder_with_a_users_module(tmp_path, monkeypatch):
    shutil.copy(Path(__file__).with_name("mine.py"), tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield
    for name in ("mine", "early"):
        sys.modules.pop(name, None)


def run(*arguments):
    return CliRunner().invoke(app, ["benchmark", *SMALL, *arguments], catch_exceptions=False)


def rows(out="benchmark"):
    with Path(out, "results.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def finals(agent, name):
    return [float(r[name]) for r in rows() if r["agent"] == agent and r["final"] == "True"]


def test_a_real_ppo_run_goes_through_the_whole_pipeline():
    agents = "ace,ppo,mpc,myopic,random,clairvoyant"
    budgets = ["--seeds", "1", "--steps", "20000", "--tuning-steps", "2000", "--jobs", "1"]
    result = run("Inventory", "--agents", agents, *budgets)
    assert result.exit_code == 0
    assert finals("ace", "expected_cost") == pytest.approx([112.805], abs=0.05)
    assert 112.8 < finals("ppo", "expected_cost")[0] < 125 < finals("random", "expected_cost")[0]
    # Ordering up to 4.7 is the newsvendor's 15.1376, less 2 for each unit that was left over.
    myopic = 10 * 15.1376 - 9 * 2 * sum(range(48)) / 1000
    assert finals("myopic", "expected_cost") == pytest.approx([myopic], abs=0.05)
    assert finals("clairvoyant", "cost") < finals("ace", "cost")
    curve = [int(row["steps"]) for row in rows() if row["agent"] == "ppo"]
    assert curve == sorted(curve)
    assert len(curve) > 4
    assert curve[-1] >= 20_000

    records = [json.loads(path.read_text()) for path in Path("benchmark/runs").glob("*ppo*.json")]
    tunings = [record for record in records if record["kind"] == "tune"]
    (trained,) = [record for record in records if record["kind"] == "run"]
    best = min(tunings, key=lambda record: record["cost"])["settings"]
    assert len(tunings) == 4
    assert trained["settings"]["hyperparameters"] == best["hyperparameters"]
    assert trained["settings"]["seed"] != best["seed"]
    assert trained["settings"]["evaluation_seed"] != best["evaluation_seed"]
    assert {"stable-baselines3", "torch", "ace-gym"} <= trained["versions"].keys()
    assert Path("benchmark/report.html").read_text().count("<img alt=") == 4
    with np.load("benchmark/scores.npz") as scores:
        assert list(scores) == ["ACE", "PPO", "MPC", "Myopic"]
    (kept,) = Path("benchmark/runs").glob("*.zip")
    model = pytest.importorskip("stable_baselines3").PPO.load(kept)
    again = ace.evaluate(model, load_env("Inventory"), 50)
    assert [again.cost] == pytest.approx(finals("ppo", "cost"))


def test_own_agents_fail_alone_and_a_rerun_does_only_what_is_left():
    agents = "mine:broken,mine:fatal,mine:idle,mine:learner"
    arguments = ["mine:problem", "--agents", agents, "--seeds", "2", "--steps", "10", "--jobs", "1"]
    first = run(*arguments)
    assert first.exit_code == 1
    assert "mine:fatal: Its process ended with the code 7" in first.output
    assert "raise ValueError" in next(Path("benchmark/failures").glob("*broken*")).read_text()
    # Stage 0 costs 2 + u / 10, and stage 1 the mean of |u - 3| and |u - 1|.
    assert finals("mine:idle", "expected_cost") == pytest.approx([4.0], abs=0.02)
    assert finals("mine:learner", "expected_cost") == pytest.approx([3.55, 3.1], abs=0.02)
    assert [r["steps"] for r in rows() if r["agent"] == "mine:learner"] == ["5", "10"] * 2
    report = Path("benchmark/report.html").read_text()
    assert "&lt;img src=x onerror" in report
    assert "<img src=x" not in report

    cut_off = next(Path("benchmark/runs").glob("*idle-gap*.json"))
    cut_off.write_bytes(cut_off.read_bytes()[:99])
    kept = {p: p.stat().st_mtime_ns for p in Path("benchmark/runs").iterdir() if p != cut_off}
    Path("mended").touch()
    assert run(*arguments).exit_code == 0
    assert {path: path.stat().st_mtime_ns for path in kept} == kept
    assert (
        finals("mine:fatal", "cost") == finals("mine:broken", "cost") == finals("mine:idle", "cost")
    )
    assert finals("mine:idle", "expected_cost") == pytest.approx([4.0], abs=0.02)
    assert not any(Path("benchmark/failures").iterdir())


def test_an_edited_problem_or_agent_is_not_taken_for_finished():
    def keys():
        sys.modules.pop("mine", None)
        plan = Plan.of("mine:problem", {}, ["mpc", "mine:idle"], 1, 1, 2, 0, 0, 0)
        return [job.key for job in Schedule(plan).jobs({})]

    before, source = keys(), Path("mine.py").read_text()
    Path("mine.py").write_text(source + "# a remark\n")
    assert [a == b for a, b in zip(before, keys(), strict=True)] == [True, True, False]
    Path("mine.py").write_text(source.replace("0.1 *", "0.25 *"))
    assert not set(before) & set(keys())


def test_a_folder_of_the_first_release_opens_whole_and_resumes():
    """The archive has its own module, results.csv and runs/, as the release left them."""
    shutil.unpack_archive(Path(__file__).parent / "fixtures" / "benchmark-v1.zip")
    before, kept = rows(), {path: path.read_bytes() for path in Path("benchmark/runs").iterdir()}
    arguments = ["Inventory", "early:problem", "--set", "horizon=3", "--steps", "64", "--jobs", "1"]
    arguments += ["--agents", "ace,ppo,mpc,clairvoyant,early:idle"]
    assert run(*arguments, "--seeds", "1").exit_code == 0
    assert {path: path.read_bytes() for path in Path("benchmark/runs").iterdir()} == kept
    assert rows() == before

    # A new reference scores the old runs, and a new agent joins them.
    arguments[-1] += ",random"
    assert run(*arguments, "--seeds", "1", "--reference-steps", "150").exit_code == 0
    old = [row for row in rows() if row["agent"] != "random"]
    assert [row["cost"] for row in old] == [row["cost"] for row in before]
    assert len(finals("random", "gap")) == 2
    assert len(list(Path("benchmark/runs").glob("*ppo*.npz"))) == 2


def test_an_endless_problem_with_random_starts_is_scored_with_its_tail():
    agents = "mine:idle,mpc,myopic,clairvoyant"
    assert run("mine:endless", "--agents", agents, "--jobs", "1").exit_code == 0
    # Idle, x stays at 1 or 3 for ever. At best it moves to 0 by 1 a stage.
    assert finals("mine:idle", "expected_cost") == pytest.approx([2 / (1 - 0.5)], rel=0.15)
    best = (1 + (3 + 0.5 * 2 + 0.25)) / 2
    assert finals("mpc", "expected_cost") == pytest.approx([best], rel=0.01)
    assert "No end, discount 0.5" in Path("benchmark/report.html").read_text()


def test_a_pipe_that_raises_loses_only_its_own_job():
    """On Windows, polling the pipe of a dead worker raises."""

    def broken(*_):
        raise BrokenPipeError

    workers, jobs = LocalWorkers(2), [Job("run", name, {}) for name in "ab"]
    (ours, theirs), (lost, _) = multiprocessing.Pipe(), multiprocessing.Pipe()
    lost.poll = broken
    for pipe, job in zip((lost, ours), jobs, strict=True):
        workers._busy[_Worker(Mock(exitcode=3), pipe)] = job
    theirs.send(Output({"cost": 1}))
    assert workers.next() == (jobs[0], Failure("Its process ended with the code 3."))
    assert workers.next() == (jobs[1], Output({"cost": 1}))


def test_dask_gives_the_same_numbers_though_a_worker_is_killed():
    from distributed import Client

    arguments = ["Inventory", "--agents", "mine:doomed,ace,ppo,sac,mpc,random", "--seeds", "2"]
    arguments += ["--steps", "2400", "--tuning-steps", "0"]
    assert run(*arguments, "--out", "local", "--jobs", "1").exit_code == 0
    private = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    private += ["--scheduler-file", "scheduler.json"]
    environment = os.environ | {"HANG_ONCE": "1", "OMP_NUM_THREADS": "1"}
    with ExitStack() as stack:

        def start(*command):
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", *command, *private], env=environment
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", "0")
        options = ["--no-nanny", "--nthreads", "1", "--local-directory", "scratch"]
        workers = {each.pid: each for each in (start("worker", *options) for _ in range(2))}
        with Client(scheduler_file="scheduler.json", timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
            address = client.scheduler.address
        assert address.startswith("tcp://127.0.0.1:")

        def kill_the_victim():
            while not Path("victim").exists():
                time.sleep(0.05)
            workers[int(Path("victim").read_text())].kill()

        threading.Thread(target=kill_the_victim, daemon=True).start()
        assert run(*arguments, "--out", "dask", "--cluster", address).exit_code == 0
        assert {each.poll() for each in workers.values()} == {None, -signal.SIGKILL}
    local, dask = ([row | {"seconds": 0} for row in rows(out)] for out in ("local", "dask"))
    assert len({(row["agent"], row["seed"]) for row in local}) == 9
    assert local == dask


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["Inventroy"], "Did you mean 'ace/Inventory-v0'"),
        (["Inventory", "--agents", "pppo"], "Did you mean 'ppo'"),
        (["Inventory", "--agents", ","], "--agents is empty"),
        (["Inventory", "--agents", "mine:HOSTILE"], "Name a policy"),
        (["Inventory", "--seeds", "0"], "--seeds must be"),
        (["Inventory", "--jobs", "0"], "--jobs must be"),
        (["Inventory", "--set", "penalti=3"], "Did you mean 'penalty'"),
        (["Inventory", "--out", "mine.py"], "Cannot write in mine.py"),
        (["Inventory", "--jobs", "1", "--cluster", "x"], "Drop one"),
        (["mine:problem", "--agents", "textbook"], "Only the shipped environments"),
        (["mine:problem", "--set", "targt=1"], "Did you mean 'target'"),
        (["mine.py"], "such as mine:problem"),
        (["mine"], "such as mine:problem"),
        (["--suite", "smal"], "Did you mean 'small'"),
        (["--suite", ","], "no tier or task"),
        (["Inventory", "--suite", "small"], "takes no 'Inventory'"),
        (["--suite", "small", "--set", "horizon=3"], "takes no --set"),
        (["yours:problem"], "no module 'yours'"),
        (["mine:problme"], "Did you mean 'problem'"),
        (["mine:HOSTILE"], "Name an ace.Problem"),
        (["mine:idle"], "Cannot call 'mine:idle'"),
        (["mine:built", "--set", "target=1"], "already built"),
    ],
)
def test_bad_input_is_refused_before_any_work(arguments, words):
    with pytest.raises(ace.AceError, match=words):
        run(*arguments)
    assert not Path("benchmark").exists()


def test_load_env_takes_every_spelling():
    for spec in ("Inventory", "ace/Inventory-v0", "ace_gym:ace/Inventory-v0"):
        assert load_env(spec, horizon=3).unwrapped.problem.horizon == 3
    for spec in ("mine:built", "mine:problem", "mine.py:built"):
        assert load_env(spec).unwrapped.problem.initial_state == {"x": 0}
