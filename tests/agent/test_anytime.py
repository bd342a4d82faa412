"""Large problems: a lower bound and a policy come first, and the proof only where it pays."""

import gymnasium as gym
import numpy as np
import pytest

import ace_gym as ace
from ace_gym._agent import corners
from ace_gym._agent.agent import trained
from experiments._models import products, regulator, reservoirs
from tests.oracles.models import shop


@pytest.fixture
def no_corners(monkeypatch):
    monkeypatch.setattr(corners, "_corner_mode", lambda *_: pytest.fail("corners were solved"))


@pytest.mark.usefixtures("no_corners")
@pytest.mark.parametrize("size", [4, 10, 30])
def test_the_first_round_has_a_lower_bound_and_a_policy(size):
    problem = reservoirs(size)
    env = ace.ProblemEnv(problem)
    for agent in (
        ace.ACE(problem, 0).learn(callback=lambda _: False),
        ace.ACE(problem, 0).refine(1),
    ):
        assert -np.inf < agent.history[0].lower < agent.history[0].upper == np.inf
        assert env.action_space.contains(agent.predict(env.reset(seed=0)[0])[0])


def test_a_proof_out_of_reach_ends_as_estimated_and_soon():
    problem = products(10, horizon=5, outcomes=10)
    agent = ace.ACE(problem, seed=0).learn()
    assert agent.status == "estimated"
    assert agent.history[-1].timesteps < 5 * 500
    result = ace.evaluate(agent, problem, 100, reference=agent)
    assert result.gap <= 0.012 * abs(agent.bounds().lower)
    assert agent.history[-1].estimate == pytest.approx(result.expected_cost, rel=0.005)


def test_a_proof_in_reach_is_found_in_many_dimensions():
    def stage(s):
        x = s.state("x", 0, 1, np.full(7, 0.5))
        u = s.action("u", 0, np.full(7, 0.2))
        s.cost(1 + np.arange(7) @ x - u[0])
        s.next(x=0.5 * x + u + s.noise("w", np.linspace(0, 0.3, 20)))

    assert ace.ACE(ace.Problem(stage, 5), seed=0).learn(gap=1e-6).status == "certified"


@pytest.mark.usefixtures("no_corners")
def test_without_a_proof_there_is_no_upper_bound():
    agent = ace.ACE(gym.make("ace/Inventory-v0"), seed=0).learn(gap=1e-3, proof=False)
    assert agent.status == "estimated"
    assert all(agent.bounds(t=t).upper == np.inf for t in range(10))
    assert 112.805323 * 0.999 <= agent.bounds().lower <= 112.805324
    with pytest.raises(ace.ModelError, match="proof must be True or False"):
        agent.learn(proof="no")


def test_a_proof_can_follow_later():
    agent = ace.ACE(ace.Problem(shop, 4), seed=0).learn(proof=False)
    assert agent.learn(gap=1e-6).status == "certified"


def test_retiring_cuts_lowers_no_bound_and_survives_saving(tmp_path):
    problem = reservoirs(6, horizon=3, outcomes=40)
    agent, rng = ace.ACE(problem, seed=0), np.random.default_rng(0)
    probes, before = rng.uniform(0, 100, (20, 6)), -np.inf
    for _ in range(6):
        agent.learn(450, gap=0, proof=False)
        now = np.array([agent.bounds({"level": x}, 1).lower for x in probes])
        assert (now >= before).all()
        intercepts, slopes = agent.cuts(1)
        assert (intercepts + probes @ slopes.T).max(axis=1) == pytest.approx(before := now)
    assert trained(agent).value.store[1].retired.counts[0] > 0
    agent.save(tmp_path / "agent")
    loaded = ace.ACE.load(tmp_path / "agent", problem)
    assert loaded.learn(300, gap=0).bounds() == agent.learn(300, gap=0).bounds()


@pytest.mark.parametrize("build", [reservoirs, products, regulator])
def test_threads_and_checkpoints_give_the_same_cuts(build, tmp_path):
    problem = build(5, horizon=4)
    one, *others = (
        ace.ACE(problem, 0, **options).learn(120, gap=0, proof=False)
        for options in ({"threads": 1}, {"threads": 3}, {"checkpoint": tmp_path})
    )
    for other in others:
        np.testing.assert_array_equal(one.cuts(1)[1], other.cuts(1)[1])


def test_a_checkpoint_keeps_its_floor(tmp_path):
    problem = regulator(4, horizon=3)
    agent = ace.ACE(problem, 0, checkpoint=tmp_path).learn(12, proof=False)
    assert ace.ACE(problem, checkpoint=tmp_path).bounds() == agent.bounds()
    with pytest.raises(ace.ModelError, match="trained with curvature=True"):
        ace.ACE(problem, checkpoint=tmp_path, curvature=False)
