import hashlib
import json
import pickle
import shutil
import signal
import struct
import subprocess
import sys
from functools import partial
from pathlib import Path

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest

import ace_gym as ace
from ace_gym import _limits
from ace_gym._model import curved_atoms
from ace_gym._model.problem import compiled
from tests.oracles.models import bowl, shop
from tests.oracles.tree import tree_optimum

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def saved(tmp_path):
    agent = ace.ACE(gym.make("ace/Inventory-v0", horizon=3, backlog=True), seed=0).refine(3)
    agent.save(tmp_path / "agent.ace")
    return agent, tmp_path / "agent.ace"


def rewrite(path, change):
    """Edit the header as docs/files.md describes it, and renew the checksum."""
    data = path.read_bytes()[:-32]
    (length,) = struct.unpack_from("<Q", data, 16)
    header = json.loads(data[24 : 24 + length])
    change(header)
    text = json.dumps(header).encode()
    data = data[:16] + struct.pack("<Q", len(text)) + text + data[24 + length :]
    path.write_bytes(data + hashlib.sha256(data).digest())


def test_a_loaded_agent_is_the_saved_one_and_trains_on_alike(saved):
    agent, path = saved
    loaded = ace.ACE.load(path)
    assert (loaded.status, loaded.history) == (agent.status, agent.history)
    for each in (agent, loaded):
        each.learn(30, gap=0)
    assert loaded.bounds() == agent.bounds()
    np.testing.assert_array_equal(loaded.cuts(1)[1], agent.cuts(1)[1])


def test_an_untrained_agent_is_saved_too(tmp_path):
    ace.ACE(ace.Problem(shop, 2)).save(tmp_path / "new" / "agent")
    assert ace.ACE.load(tmp_path / "new" / "agent", ace.Problem(shop, 2)).status is None


def test_version_1_files_open():
    station = ace.ACE.load(FIXTURES / "station-v1.ace")
    assert station.bounds() == pytest.approx((6.5175028554, 6.5704702566), rel=1e-9)
    assert station.learn(gap=1e-3).status == "certified"
    own = ace.ACE.load(FIXTURES / "own-v1.ace", ace.Problem(fixture_stage, 3, fixture_end, 0.9))
    assert own.bounds() == pytest.approx((1.1696430099, 1.7272494895), rel=1e-9)
    assert own.history[-1].timesteps == 6


def fixture_stage(s):
    x = s.state("x", -2, 2, [0.5, 0])
    price = s.markov("price", [1, 2], [[0.5, 0.5], [0.1, 0.9]])
    u = s.action("u", [-1, -1], 1)
    w = s.noise("w", [[0.1, 0], [-0.2, 0.1]])
    s.require(cp.sum(x) <= 3, cp.norm(u) <= 1)
    s.cost(price * cp.sum_squares(u) + cp.norm1(x) + cp.pos(x[0] - s.t) + cp.huber(x[1], 0.5))
    s.next(x=0.5 * x + u + w)


def fixture_end(x):
    return cp.quad_form(x, np.array([[2, 1], [1, 2]]))


def kinked(s, kink=14.9, power=2):
    shop(s)
    spare = s.action("spare", 0, 15)
    s.cost(cp.pos(spare - kink) + cp.power(spare, power))


@pytest.mark.parametrize(
    ("other", "part"),
    [
        ((kinked, 4), "horizon"),
        ((kinked, 3, None, 0.99), "discount"),
        ((kinked, 3, lambda stock: 1e-6 * stock), "terminal cost"),
        ((partial(kinked, kink=14.95), 3), "cost of stage 0"),
        ((partial(kinked, power=3), 3), "cost of stage 0"),
        ((lambda s: kinked(s, 14.9 if s.t < 2 else 3), 3), "cost of stage 2"),
        ((shop, 3), "actions"),
    ],
)
def test_a_different_problem_is_refused(other, part, tmp_path):
    ace.ACE(ace.Problem(kinked, 3)).save(tmp_path / "a")
    with pytest.raises(ace.ModelError, match=f"different problem.*{part}"):
        ace.ACE.load(tmp_path / "a", ace.Problem(*other))


def test_atoms_that_differ_only_far_out_are_told_apart(tmp_path):
    def problem(threshold):
        return ace.Problem(bowl(1, lambda x: cp.huber(1e5 * x[0], threshold)), 1)

    ace.ACE(problem(2e4)).save(tmp_path / "a")
    with pytest.raises(ace.ModelError, match="cost of stage 0"):
        ace.ACE.load(tmp_path / "a", problem(5e3))


def test_a_small_change_beside_a_huge_number_is_seen(tmp_path):
    ace.ACE(ace.Problem(partial(shop, penalty=1e9, price=1e-3), 2)).save(tmp_path / "a")
    for change in ({"price": 1.001e-3}, {"price": 1e-3, "probabilities": [0.3, 0.3, 0.4]}):
        with pytest.raises(ace.ModelError, match="different problem"):
            ace.ACE.load(tmp_path / "a", ace.Problem(partial(shop, penalty=1e9, **change), 2))
    with pytest.raises(ace.ModelError, match="Give the problem too"):
        ace.ACE.load(tmp_path / "a")


def test_a_file_does_not_depend_on_how_cvxpy_lowers_an_atom(tmp_path, monkeypatch):
    agent = ace.ACE(ace.Problem(kinked, 2), seed=0).learn()
    agent.save(tmp_path / "a")
    squares = curved_atoms.squares
    monkeypatch.setattr(curved_atoms, "squares", lambda w, x: squares(w, x.times(2)).times(0.25))
    problem = ace.Problem(kinked, 2)
    ours, theirs = (compiled(each).stages[0].program for each in (problem, agent.problem))
    assert not np.array_equal(ours.scale, theirs.scale)
    assert ace.ACE.load(tmp_path / "a", problem).bounds() == agent.bounds()


def test_any_cut_or_changed_byte_is_refused(saved):
    _, path = saved
    data = path.read_bytes()
    for place in [0, 3, 8, 16, *np.random.default_rng(0).integers(len(data), size=40), -1]:
        changed = bytearray(data)
        changed[place] ^= 1
        for contents in (changed, data[:place]):
            path.write_bytes(contents)
            with pytest.raises(ace.DataError, match=r"damaged|not a file that|newer"):
                ace.ACE.load(path)


def test_newer_foreign_missing_and_huge_files_are_named(saved, monkeypatch):
    agent, path = saved
    data = path.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(_limits, "FILE_BYTES", 100)
        for attempt in (ace.ACE.load, agent.save):
            with pytest.raises(ace.DataError, match="above the limit"):
                attempt(path)
    assert [p.read_bytes() for p in path.parent.iterdir()] == [data]
    for contents, text in [
        (data[:8] + struct.pack("<Q", 3) + data[16:], "version 3.*Upgrade"),
        (pickle.dumps(agent), "not a file that ace-gym saved"),
    ]:
        path.write_bytes(contents)
        with pytest.raises(ace.DataError, match=text):
            ace.ACE.load(path)
    with pytest.raises(ace.DataError, match="No such file"):
        ace.ACE.load(path.with_name("absent"))


def test_loading_imports_nothing_that_the_file_names(saved, tmp_path, monkeypatch):
    _, path = saved
    (tmp_path / "planted.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    rewrite(path, lambda header: header["environment"].update(id="planted:ace/Inventory-v0"))
    with pytest.raises(ace.DataError, match="does not ship"):
        ace.ACE.load(path)
    assert "planted" not in sys.modules


@pytest.mark.parametrize("key", ["problem", "rng", "environment", "status"])
def test_a_malformed_header_is_a_data_error(saved, key):
    rewrite(saved[1], lambda header: header.update({key: 5}))
    with pytest.raises(ace.DataError, match="documented form"):
        ace.ACE.load(saved[1])


def run_until_killed(script, *arguments):
    prelude = "import os, signal, sys, gymnasium as gym, ace_gym as ace\n"
    prelude += "def die(*_): os.kill(os.getpid(), signal.SIGKILL)\n"
    done = subprocess.run([sys.executable, "-c", prelude + script, *map(str, arguments)])
    assert done.returncode == -signal.SIGKILL


def test_a_kill_during_save_leaves_the_old_file(saved):
    agent, path = saved
    script = "a = ace.ACE.load(sys.argv[1]).learn(); os.fsync = die; a.save(sys.argv[1])"
    run_until_killed(script, path)
    assert ace.ACE.load(path).history == agent.history


def test_a_killed_partition_resumes_from_its_checkpoint(tmp_path):
    script = """
replace = os.replace
os.replace = lambda old, new: die() if "stage-000004" in str(new) else replace(old, new)
ace.ACE(gym.make("ace/Inventory-v0"), checkpoint=sys.argv[1]).partition(0.1)
"""
    run_until_killed(script, tmp_path)
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("stage-*")}
    assert len(finished) == 5
    env = gym.make("ace/Inventory-v0")
    resumed = ace.ACE(env, checkpoint=tmp_path).partition(0.1)
    assert resumed.bounds() == ace.ACE(env).partition(0.1).bounds()
    assert all(path.stat().st_mtime_ns == time for path, time in finished.items())
    assert len(resumed._value.store._held) <= 3


def test_a_checkpoint_trains_as_memory_does_and_copies_stand_alone(tmp_path):
    problem = ace.Problem(bowl(2), 6)
    on_disk, in_memory = (
        ace.ACE(problem, 0, checkpoint=c).learn(gap=1e-4) for c in (tmp_path, None)
    )
    assert on_disk.bounds() == in_memory.bounds() == ace.ACE(problem, checkpoint=tmp_path).bounds()
    with pytest.raises(ace.ModelError, match="different problem"):
        ace.ACE(ace.Problem(bowl(2), 7), checkpoint=tmp_path)
    copied = pickle.loads(pickle.dumps(on_disk))
    (tmp_path / "stage-000003.ace").write_bytes((tmp_path / "stage-000004.ace").read_bytes())
    assert copied.bounds(t=3) == in_memory.bounds(t=3)
    with pytest.raises(ace.DataError, match=r"stage-000003.*loses only that stage"):
        ace.ACE(problem, checkpoint=tmp_path)


def four_squares(s):
    x, u = s.state("x", -2, 2, [1, 0.5, 0, -1]), s.action("u", -1, 1)
    s.cost(cp.sum_squares(x) + cp.square(u))
    s.next(x=0.7 * x + u * np.array([0.2, 0.1, 0, 0]) + s.noise("w", [-0.1, 0.1]))


def test_a_version_1_checkpoint_resumes_without_a_floor(tmp_path):
    folder = shutil.copytree(FIXTURES / "checkpoint-v1", tmp_path / "run")
    problem = ace.Problem(four_squares, 3)
    agent = ace.ACE(problem, seed=0, checkpoint=folder)
    assert agent.bounds() == pytest.approx((3.7599527094, 6.5465422894), rel=1e-9)
    assert [len(agent.cuts(t)[0]) for t in range(3)] == [18, 18, 18]
    lower, upper = agent.learn(gap=1e-5).bounds()
    assert lower - 1e-6 <= tree_optimum(four_squares, 3) <= upper + 1e-6
    assert ace.ACE(problem, checkpoint=folder).bounds() == (lower, upper)
