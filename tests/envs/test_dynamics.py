"""The closed forms, against plain simulators and against each environment's own model."""

import numpy as np
import pytest
from scipy.optimize import linprog

from ace_gym import envs
from ace_gym._gym.dynamics import SolvedDynamics
from ace_gym._gym.env import mechanics
from ace_gym._model.problem import compiled
from tests.envs import plain
from tests.envs.cases import SHIPPED, assert_close, make

UNUSUAL = [
    ("Inventory", {"backlog": True, "demand": [1, 7], "max_backlog": 2, "holding": 0}),
    ("BatteryStation", {"levels": 1, "chargers": 50, "horizon": 14, "prices": range(-12, 12)}),
    ("SupplyChain", {"initial_stock": [5], "capacities": 9, "lead_times": 1, "holding": 1}),
    ("LostSales", {"lead_time": 3, "order_cost": 1, "max_position": 12, "holding": 0}),
    ("EnergyStorage", {"efficiency": 0.6, "capacity_mwh": 0.5, "power_mw": 2, "wear": 0}),
    (
        "HydroValley",
        {"reservoirs": 2, "mean_inflow": [9, 0], "turbine_ratio": [5, 1], "horizon": 9},
    ),
    ("LinearQuadratic", {"dynamics": [[0, 1], [-1, 0.5]], "state_cost": 2, "action_cost": 0.1}),
    ("DualSourcing", {"lead_time": 1, "demand": [0.5, 3], "probabilities": [0.9, 0.1]}),
    ("SharedCapacity", {"products": 2, "utilisation": 0.3, "holding": 0, "horizon": 14}),
    ("Portfolio", {"assets": 1, "impact": 0, "mean_return": -0.1, "max_holding": 100}),
    ("Hydrothermal", {"initial_fill": 1, "refill_cost": 2000, "horizon": 2, "outcomes": 5}),
    ("Regulator", {"machines": 2, "coolers": 2, "burst_chance": 1, "diffusion": 0.5}),
]


@pytest.mark.parametrize("case", SHIPPED)
def test_episodes_match_a_plain_simulator(case):
    name, arguments = SHIPPED[case]
    env, rng = make(case), np.random.default_rng(0)
    layout, shape = compiled(env.problem).stages[0].actions, env.action_space.shape
    policies = [
        lambda: -np.ones(shape),
        lambda: np.ones(shape),
        lambda: rng.choice([-1.0, 1], shape),
    ]
    policies += [lambda: rng.uniform(-1, 1, shape), lambda: rng.uniform(-1, -0.4, shape)]
    for seed, policy in enumerate(policies):
        oracle = getattr(plain, name)(**arguments)
        _, info = env.reset(seed=seed)
        for _ in range(env.problem.horizon):
            action, seen = policy(), info["observed"]
            asked = layout.unpack(layout.low + (action + 1) / 2 * (layout.high - layout.low))
            _, reward, _, _, info = env.step(action)
            assert oracle.allows(info["action"], seen)
            if oracle.allows(asked, seen):
                assert_close(info["action"], asked, 1e-6)
            assert reward == pytest.approx(oracle.step(info["action"], info["noise"]), abs=1e-8)
            assert_close(info["state"], oracle.state())


def random_states(stage, rng, count):
    """Return corners of the domain, mixtures of them, and the same near its lowest corner."""
    walls, size = stage.domain.walls, stage.states.size
    aims = rng.normal(size=(count // 3, size))
    found = [linprog(aim, -walls[:, 1:], walls[:, 0], bounds=(None, None)).x for aim in aims]
    corners = stage.domain.physical(np.array(found)).clip(stage.states.low, stage.states.high)
    mixed = rng.dirichlet(np.full(len(corners), 0.3), len(corners)) @ corners
    states = np.vstack([corners, mixed, 0.03 * mixed + 0.97 * stage.states.low])
    if "pipeline" in stage.states.slices and "backlog" in stage.states.slices:
        # The top of the backlog's range is reached only by the final state.
        states[:, -1] = np.minimum(states[:, -1], stage.states.high[-1] - stage.hidden.values.max())
    return states


@pytest.mark.parametrize(("name", "arguments"), [*SHIPPED.values(), *UNUSUAL], ids=str)
def test_closed_forms_match_the_solved_model(name, arguments):
    env, rng, count = getattr(envs, name)(**arguments), np.random.default_rng(1), 24
    solved, horizon = SolvedDynamics(env.problem), env.problem.horizon
    for t in (horizon // 2, horizon - 1):
        stage = compiled(env.problem).stages[t]
        states = random_states(stage, rng, count)
        low, high = stage.actions.low, stage.actions.high
        asked = low + (high - low) * rng.uniform(-0.2, 1.2, (count, len(low))).clip(0, 1)
        rows = rng.integers(stage.seen.count, size=count)
        known = rows // stage.observed, stage.seen.values[rows]
        hidden = stage.hidden.values[rng.integers(stage.hidden.count, size=count)]

        actions = mechanics(env).project(t, states, asked, *known)
        assert_close(actions / high, solved.project(t, states, asked, *known) / high, 1e-5)
        results = mechanics(env).settle(t, states, actions, *known, hidden)
        assert_close(results, solved.advance(t, states, actions, *known, hidden), 1e-5)
        for i in range(count):
            row = [each[i : i + 1] for each in (states, asked, *known)]
            assert_close(mechanics(env).project(t, *row)[0], actions[i])
