import cvxpy as cp
import numpy as np
import pytest

import ace_gym as ace
from ace_gym._model.problem import compiled
from ace_gym._solvers.simulator import StageSimulator

HIGH, NOISE = np.array([1.0, 10.0]), [0.0, 0.5, 2.0]
LIMITS = {
    "linear": lambda x, u, y, w: [u[0] + 0.1 * u[1] <= x],
    "equality": lambda x, u, y, w: [u[0] + 0.1 * u[1] == x],
    "through an atom": lambda x, u, y, w: [cp.norm1(u - 0.5) <= 1 + x],
    "through recourse": lambda x, u, y, w: [y + u[1] >= w + 1, y <= x + u[0]],
    "in every outcome": lambda x, u, y, w: [w * u[1] + u[0] <= 3 * x],
    "curved": lambda x, u, y, w: [cp.norm(u - 0.3) <= x],
    "square": lambda x, u, y, w: [cp.sum_squares(u - 0.3) <= x],
}


@pytest.mark.parametrize("name", LIMITS)
def test_projection_and_recourse_match_cvxpy(name):
    def stage(s):
        x, u = s.state("x", 0.2, 1, 1), s.action("u", 0, HIGH)
        w, y = s.noise("w", NOISE), s.recourse("y", low=0)
        s.require(*LIMITS[name](x, u, y, w))
        s.cost(cp.square(y - w) + 0.5 * y + u[0])
        s.next(x=x)

    simulator = StageSimulator(compiled(ace.Problem(stage, 1)).stages[0], 0)
    rng, modes, seen = np.random.default_rng(0), np.zeros(8, dtype=int), np.empty((8, 0))
    states, wishes = rng.uniform(0.2, 1, (8, 1)), rng.random((8, 2)) ** 3 * HIGH
    hidden = rng.choice([*NOISE, 0.3], (8, 1))
    actions = simulator.project(states, wishes, modes, seen)
    costs, _ = simulator.advance(states, actions, modes, seen, hidden)
    for (x,), wish, action, (w,), cost in zip(states, wishes, actions, hidden, costs, strict=True):
        u, y = cp.Variable(2, bounds=[0, HIGH]), cp.Variable(3, nonneg=True)
        limits = [c for k in range(3) for c in LIMITS[name](x, u, y[k], NOISE[k])]
        cp.Problem(cp.Minimize(cp.sum_squares((u - wish) / HIGH)), limits).solve(cp.CLARABEL)
        assert action / HIGH == pytest.approx(u.value / HIGH, abs=2e-4)
        least, most = 0, np.inf
        if name == "through recourse":
            least, most = max(w + 1 - action[1], 0), x + action[0]
        best = np.clip(w - 0.25, least, most)
        assert cost == pytest.approx((best - w) ** 2 + 0.5 * best + action[0], abs=1e-6)
