"""Random problems of every kind, each with its exact optimum from value iteration.

A problem is one or two stores under one Markov chain. All data are whole numbers and all costs
have their kinks at whole numbers, so the optimum over whole numbers is the optimum. The stores
share nothing else, so their values add up. The stage function hides that, behind sheared
coordinates and other units. Nothing here imports ace_gym.
"""

import math
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

KINDS = (
    "endless",
    "seasonal",
    "target",
    "dead ends",
    "derived",
    "starts",
    "first modes",
    "by mode",
)
_SHORTAGE, _SPILL = 9.0, 1.0


@dataclass
class Store:
    capacity: int
    rate: int  # the most that can be bought, or sold, in a stage
    demands: np.ndarray  # [stage, outcome]
    chances: np.ndarray  # [stage, mode, outcome]
    prices: np.ndarray  # [stage, mode]
    aim: int  # the level that costs nothing to hold
    holding: float
    target: int
    observed: bool


class Stores:
    def __init__(self, seed, kinds):
        rng = np.random.default_rng([seed, *(KINDS.index(kind) for kind in sorted(kinds))])
        self.kinds = kinds = set(kinds)
        self.endless = bool(kinds & {"endless", "seasonal"})
        self.count = 1 if self.endless and "seasonal" not in kinds else int(rng.integers(2, 5))
        self.discount = float(rng.choice([0.5, 0.8, 0.9] if self.endless else [1, 0.9]))
        modes = 2 if kinds & {"first modes", "by mode"} else int(rng.integers(1, 3))
        self.transitions = _chances(rng, (self.count, modes), modes)
        self.first = _chances(rng, (), modes) if "first modes" in kinds else np.eye(modes)[-1]
        self.stores = [self._store(rng, modes) for _ in range(rng.integers(1, 3))]
        self.starts = [
            np.array([rng.integers(store.capacity + 1) for store in self.stores])
            for _ in range(3 if "starts" in kinds else 1)
        ]
        self.start_chances = rng.dirichlet(np.ones(len(self.starts)))
        self.unit, self.money = 10.0 ** rng.choice([-3, 0, 0, 6], 2)
        self.shear = np.eye(len(self.stores))
        if "derived" in kinds:
            self.shear[-1, :-1] = rng.choice([-1, 0, 0.5])

    def _store(self, rng, modes):
        capacity, rows = int(rng.integers(5, 10)), modes if "by mode" in self.kinds else 1
        return Store(
            capacity,
            rate=int(rng.integers(2, 4)),
            demands=np.array([rng.permutation(4)[:3] - rng.integers(2) for _ in range(self.count)]),
            chances=_chances(rng, (self.count, rows), 3).repeat(modes // rows, axis=1),
            prices=rng.uniform(-1, 5, (self.count, modes)),
            aim=int(rng.integers(capacity)),
            holding=float(rng.uniform(0, 1)),
            target=int(rng.integers(capacity - 1)) * ("target" in self.kinds and not self.endless),
            observed=bool(rng.integers(2)),
        )

    def state(self, levels):
        return {"x": self.shear @ levels * self.unit}

    def _levels(self, x):
        return np.linalg.inv(self.shear) / self.unit @ x

    def stage(self, s):
        unit, derived, t = self.unit, "derived" in self.kinds, s.t
        capacities = np.array([store.capacity for store in self.stores])
        bounds = (None, None) if derived else (0, capacities * unit)
        levels = self._levels(s.state("x", *bounds, self.state(self.starts[0])["x"]))
        prices = np.array([store.prices[t] for store in self.stores]).T
        price = s.markov("price", prices, self.transitions[t], initial=self.first)
        moved = []
        for i, store in enumerate(self.stores):
            chances = store.chances[t] if "by mode" in self.kinds else store.chances[t, 0]
            demand = s.noise(f"demand{i}", store.demands[t], chances, observed=store.observed)
            bounds = (None, None) if derived else (-store.rate * unit, store.rate * unit)
            buy = s.action(f"buy{i}", *bounds) / unit
            level = levels[i] + buy - demand
            if "dead ends" not in self.kinds:
                short, spill = s.recourse(f"short{i}", 0), s.recourse(f"spill{i}", 0)
                s.cost(self.money * (_SHORTAGE * short + _SPILL * spill))
                level = level + short - spill
            if derived:
                s.require(cp.abs(buy) <= store.rate, level >= 0, level <= store.capacity)
            s.reward(-self.money * (price[i] * buy + store.holding * cp.abs(level - store.aim)))
            moved.append(level)
        s.next(x=self.shear * unit @ cp.hstack(moved))

    def arguments(self):
        """Return the keywords of the problem."""
        arguments = {"stage": self.stage, "horizon": self.count, "discount": self.discount}
        if self.endless:
            arguments |= {"horizon": math.inf, "period": self.count}
        elif "target" in self.kinds:
            targets = np.array([store.target for store in self.stores])
            arguments["final"] = lambda x: [self._levels(x) >= targets]
        if "starts" in self.kinds:
            arguments["starts"] = [self.state(start) for start in self.starts]
            arguments["start_probabilities"] = self.start_chances
        return arguments

    def solve(self):
        """Return the cost-to-go as a function of (levels, stage, mode), and the optimum."""
        tables = [self._table(store) for store in self.stores]

        def value(levels, t, mode):
            parts = [table[t][mode, level] for table, level in zip(tables, levels, strict=True)]
            return self.money * sum(parts)

        by_start = [[value(start, 0, m) for m in range(len(self.first))] for start in self.starts]
        return value, float(_mean(self.start_chances, _mean(self.first, np.transpose(by_start))))

    def _table(self, store):
        levels = np.arange(store.capacity + 1)
        ahead = np.tile(np.where(levels >= store.target, 0.0, np.inf), (len(self.first), 1))
        periods = math.ceil(-26 / math.log(self.discount) / self.count) if self.endless else 1
        table = [None] * self.count
        for t in list(reversed(range(self.count))) * periods:
            table[t] = ahead = np.array(
                [
                    self._step(store, t, mode, self.discount * _mean(chances, ahead))
                    for mode, chances in enumerate(self.transitions[t])
                ]
            )
        return table

    def _step(self, store, t, mode, ahead):
        levels, buys = np.arange(store.capacity + 1), np.arange(-store.rate, store.rate + 1)
        # [demand, level, buy, next level]: what the recourse has to add
        added = levels - (levels[:, None] + buys - store.demands[t, :, None, None])[..., None]
        recourse = np.maximum(_SHORTAGE * added, -_SPILL * added)
        if "dead ends" in self.kinds:
            recourse = np.where(added == 0, 0, np.inf)
        costs = (recourse + store.holding * abs(levels - store.aim) + ahead).min(axis=3)
        costs, chances = costs + store.prices[t, mode] * buys, store.chances[t, mode]
        return _mean(chances, costs.min(axis=2)) if store.observed else _mean(chances, costs).min(1)


def _chances(rng, shape, count):
    """Return probabilities along the last axis, of which about a quarter are zero."""
    weights = rng.uniform(0.1, 1, (*shape, count))
    weights[(rng.random(weights.shape) < 0.3) & (weights < weights.max(-1, keepdims=True))] = 0
    return weights / weights.sum(axis=-1, keepdims=True)


def _mean(chances, values):
    """Return the mean along the first axis, to which what cannot happen adds nothing."""
    return np.tensordot(chances[chances > 0], np.asarray(values)[chances > 0], 1)
