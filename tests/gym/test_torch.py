"""`ace_gym.torch.Simulator`: the same episodes as the environment, and true gradients."""

import numpy as np
import pytest

import ace_gym as ace
from tests.envs.cases import assert_close, make
from tests.gym.test_endless import filling
from tests.oracles.steps import RandomStage

torch = pytest.importorskip("torch")
Simulator = pytest.importorskip("ace_gym.torch").Simulator


def wishes(simulator, steps):
    shape = (steps, simulator.num_envs, *simulator.single_action_space.shape)
    return torch.tensor(np.random.default_rng(0).uniform(-0.95, 0.95, shape), requires_grad=True)


@pytest.mark.parametrize("case", ["market", "EnergyStorage", "BatteryStation"])
def test_episodes_are_those_of_the_vector_environment(case):
    simulator, env = Simulator(make(case), 3), ace.ProblemVectorEnv(make(case), 3)
    assert_close(simulator.reset(seed=4)[0].numpy(), env.reset(seed=4)[0], 1e-6)
    for actions in wishes(simulator, simulator.steps).detach():
        found, wanted = simulator.step(actions), env.step(actions.numpy())
        assert_close(tuple(each.numpy() for each in found[:4]), wanted[:4], 1e-5)
        for group in ("state", "action", "recourse"):
            for name, value in found[4][group].items():
                assert_close(value.numpy(), wanted[4][group][name], 1e-5)


@pytest.mark.parametrize(
    ("limit", "cost", "noise"),
    [
        ("none", "linear", "adds"),
        ("equality", "squares", "multiplies"),
        ("norm1", "kinks", "adds"),
        ("network", "squares", "bends"),
    ],
)
def test_gradients_match_finite_differences(limit, cost, noise):
    case = RandomStage(1, 3, limit, cost, noise, plain=True)
    problem = ace.Problem(case.stage, 2, lambda x: (x[0] - 1) ** 2 + x[1], discount=0.9)
    simulator = Simulator(problem, 3, dtype=torch.float64)

    def episode(actions, states):
        simulator.reset(seed=0, states=states)
        steps = [simulator.step(each) for each in actions]
        return sum(step[1] for step in steps), steps[-1][0], steps[0][4]["recourse"]["y"]

    states = torch.tensor(case.rng.uniform(0.5, 2, (3, 3)), requires_grad=True)
    assert torch.autograd.gradcheck(episode, (wishes(simulator, 2), states), atol=1e-6)


def test_a_dead_end_pays_once_and_detach_cuts_the_past():
    problem = ace.Problem(filling, 4)
    simulator = Simulator(ace.ProblemEnv(problem, dead_end_cost=50), 2)
    simulator.reset(seed=0)
    actions = torch.tensor([[0.9], [-1.0]], requires_grad=True)
    assert simulator.step(actions)[0].requires_grad
    assert not simulator.detach().requires_grad
    steps = [simulator.step(actions) for _ in range(3)]
    assert_close([step[1].tolist() for step in steps], [[-1.55, -1], [-50, -1], [0, -50]], 1e-6)
    assert [step[2].tolist() for step in steps] == [[False, False], [True, False], [True, True]]
    simulator = Simulator(problem, 2)
    simulator.reset()
    with pytest.raises(ace.InfeasibleError):
        [simulator.step(actions) for _ in range(4)]


def test_misuse_is_explained():
    simulator = Simulator(make("disc"), 2)
    with pytest.raises(ace.AceError, match="Call reset"):
        simulator.step(torch.zeros(2, 2))
    with pytest.raises(ace.ModelError, match="outside the domain"):
        simulator.reset(states=torch.full((2, 2), 3.0))
    simulator.reset()
    with pytest.raises(ace.ModelError, match=r"shape \(2, 2\)"):
        simulator.step(torch.zeros(2))
    with pytest.raises(ace.ModelError, match="must be linear"):
        simulator.step(torch.zeros(2, 2))
