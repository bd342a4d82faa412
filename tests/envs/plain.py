"""Each environment written again from its description, in plain Python, with its default numbers.

`allows(action, seen)` is the feasible set, and `step(action, noise)` returns the reward.
"""

import math
import tomllib
from collections import deque
from pathlib import Path

SLACK = 1e-6
PRICES = [67.3, 62.9, 60.3, 58.1, 57.8, 61.5, 72.9, 86.6, 86.7, 73.9, 61.8, 53.8]
PRICES += [48.5, 45.7, 47.0, 53.5, 64.8, 85.2, 97.7, 106.4, 103.0, 89.4, 79.8, 71.0]


def within(low, value, high):
    return low - SLACK <= value <= high + SLACK


class Inventory:
    def __init__(self, backlog=False):
        self.backlog, self.stock = backlog, 0.0

    def state(self):
        return {"stock": self.stock}

    def allows(self, action, seen):
        return action["order"] >= 0 and within(-0.1, self.stock + action["order"], 15)

    def step(self, action, noise):
        self.stock += action["order"] - noise["demand"]
        cost = 2 * action["order"] + (0.2 * self.stock if self.stock > 0 else -4 * self.stock)
        if not self.backlog:
            self.stock = max(self.stock, 0)
        return -cost


class BatteryStation:
    def __init__(self, levels=3, horizon=24):
        self.levels, self.horizon, self.hour = levels, horizon, 0
        self.shelves = [0.0] * levels + [36.0]

    def state(self):
        return {"waiting": self.shelves[:-1]}

    def allows(self, action, seen):
        pairs = zip(action["charge"], self.shelves, strict=False)
        return all(within(0, *pair) for pair in pairs) and within(0, sum(action["charge"]), 14)

    def step(self, action, noise):
        swaps = min(noise["customers"], self.shelves[-1])
        cost = 15 * (noise["customers"] - swaps)
        for level, count in enumerate(action["charge"]):
            self.shelves[level] -= count
            self.shelves[level + 1] += count
            cost += count * PRICES[self.hour % 24] * 0.06 / self.levels
        self.shelves[-1] -= swaps
        self.shelves[0] += swaps
        self.hour += 1
        if self.hour == self.horizon:
            for level, count in enumerate(self.shelves):
                cost += count * (1 - level / self.levels) * 0.06 * sum(PRICES) / 24
        return -cost


class SupplyChain:
    def __init__(self, backlog=True):
        self.backlog, self.owed, self.period = backlog, 0.0, 0
        self.stock = [100.0, 100.0, 200.0]
        self.roads = [deque([0.0] * lead) for lead in (3, 5, 10)]

    def state(self):
        state = {"stock": self.stock, "pipeline": [load for road in self.roads for load in road]}
        return state | {"backlog": self.owed} if self.backlog else state

    def allows(self, action, seen):
        limits = [min(100, self.stock[1]), min(90, self.stock[2]), 80]
        return all(within(0, *pair) for pair in zip(action["shipment"], limits, strict=True))

    def step(self, action, noise):
        for site, load in enumerate(action["shipment"]):
            if site < 2:
                self.stock[site + 1] -= load
            self.roads[site].append(load)
            self.stock[site] += self.roads[site].popleft()
        wanted = noise["demand"] + self.owed
        sold = min(wanted, self.stock[0])
        self.stock[0] -= sold
        self.owed = wanted - sold if self.backlog else 0.0
        profit = 2 * sold - 0.5 * action["shipment"][2] - 0.1 * (wanted - sold)
        profit -= 0.15 * self.stock[0] + 0.1 * self.stock[1] + 0.05 * self.stock[2]
        self.period += 1
        return profit * 0.97 ** (self.period - 1)


class LostSales:
    def __init__(self, lead_time=2):
        self.stock, self.road = 0.0, deque([0.0] * (lead_time - 1))
        self.cap = {1: 26, 2: 34, 4: 49}[lead_time]

    def state(self):
        return {"stock": self.stock} | ({"pipeline": list(self.road)} if self.road else {})

    def allows(self, action, seen):
        return within(0, action["order"], min(17, self.cap - self.stock - sum(self.road)))

    def step(self, action, noise):
        lost, left = max(noise["demand"] - self.stock, 0), max(self.stock - noise["demand"], 0)
        self.road.append(action["order"])
        self.stock = left + self.road.popleft()
        return -(left + 4 * lost)


class EnergyStorage:
    def __init__(self):
        self.energy = 0.0

    def state(self):
        return {"energy": self.energy}

    def _after(self, action):
        return self.energy + 0.95 * action["charge"] - action["discharge"] / 0.95

    def allows(self, action, seen):
        flows = action.values()
        return min(flows) >= 0 and within(0, sum(flows), 1) and within(0, self._after(action), 4)

    def step(self, action, noise):
        self.energy = self._after(action)
        sales = noise["price"] * (action["discharge"] - action["charge"])
        return sales - 4 * sum(action.values()) ** 2


class HydroValley:
    def __init__(self, reservoirs=3):
        self.volume, self.week = [60.0] * reservoirs, 0
        self.mean_demand = sum(0.25 * 15 * (dam + 1) for dam in range(reservoirs)) / 0.6

    def state(self):
        return {"volume": self.volume}

    def demand(self):
        return self.mean_demand * (1 + 0.3 * math.cos(2 * math.pi * (self.week // 4 - 10) / 13))

    def allows(self, action, seen):
        rows = zip(self.volume, seen["inflow"], action["release"], strict=True)
        return all(out >= 0 and within(0, held + rain - out, 300) for held, rain, out in rows)

    def step(self, action, noise):
        missing, above, cost = self.demand(), 0.0, 0.0
        for dam, release in enumerate(action["release"]):
            self.volume[dam] += noise["inflow"][dam] + above - release
            missing -= 0.25 * min(release, 30 * (dam + 1))
            above = release
        for price, share in [(20, 0.3), (50, 0.2), (120, 0.2), (400, math.inf)]:
            output = min(max(missing, 0), share * self.mean_demand)
            cost, missing = cost + price * output, missing - output
        self.week += 1
        return -cost


class LinearQuadratic:
    def __init__(self, dimension=2):
        self.x, self.stage = [1.0] * dimension, 0

    def state(self):
        return {"x": self.x}

    def _aim(self, action):
        return [
            x + 0.3 * y + u for x, y, u in zip(self.x, [*self.x[1:], 0], action["u"], strict=True)
        ]

    def allows(self, action, seen):
        return all(within(-1, aim, 1) for aim in self._aim(action))

    def step(self, action, noise):
        cost = sum(x * x for x in self.x) + sum(u * u for u in action["u"])
        self.x = [aim + w for aim, w in zip(self._aim(action), noise["w"], strict=True)]
        self.stage += 1
        return -cost - (sum(x * x for x in self.x) if self.stage == 10 else 0)


class DualSourcing:
    def __init__(self):
        self.stock, self.on_order = 0.0, deque([0.0, 0.0])

    def state(self):
        return {"stock": self.stock, "pipeline": list(self.on_order)}

    def allows(self, action, seen):
        position = self.stock + sum(self.on_order) + action["regular"] + action["expedited"]
        fits = within(-math.inf, position, 16) and within(-4, self.stock + action["expedited"], 16)
        return fits and all(within(0, order, 4) for order in action.values())

    def step(self, action, noise):
        self.stock += action["expedited"] - noise["demand"]
        cost = 10 * action["expedited"] + (5 if self.stock > 0 else -495) * self.stock
        self.on_order.append(action["regular"])
        self.stock += self.on_order.popleft()
        return -cost


class SharedCapacity:
    def __init__(self):
        self.stock, self.means = [0.0] * 10, [3 + 5 * i / 9 for i in range(10)]

    def state(self):
        return {"stock": self.stock}

    def allows(self, action, seen):
        each = zip(action["make"], self.stock, self.means, strict=True)
        fits = all(within(0, make, min(3 * mean, 6 * mean - stock)) for make, stock, mean in each)
        return fits and within(0, sum(action["make"]), 55 / 0.9)

    def step(self, action, noise):
        cost = 0
        for i in range(10):
            left = self.stock[i] + action["make"][i] - noise["demand"][i]
            cost += 0.3 * left if left > 0 else -left * (9 - 6 * i / 9)
            self.stock[i] = max(left, 0)
        return -cost


class Portfolio:
    def __init__(self):
        self.held, self.year = [12.5] * 8, 0

    def state(self):
        return {"held": self.held}

    def allows(self, action, seen):
        return all(within(0, sum(p), 37.5) for p in zip(self.held, action["trade"], strict=True))

    def step(self, action, noise):
        paid = -sum(action["trade"])
        reward = paid - 0.2 * max(5 - paid, 0) ** 2
        for i, trade in enumerate(action["trade"]):
            reward -= 0.02 * abs(trade) ** 1.5
            self.held[i] = (self.held[i] + trade) * noise["growth"][i]
        self.year += 1
        if self.year == 8:
            reward += sum(self.held) - 0.05 * max(100 - sum(self.held), 0) ** 2
        return reward


class Hydrothermal:
    def __init__(self):
        summary = Path(__file__).parents[2] / "envs" / "brazil_summary.toml"
        self.data, self.month = tomllib.loads(summary.read_text("utf-8")), 0
        self.storage, self.wetness = list(self.data["initial"]), [1.0] * 4

    def state(self):
        return {"storage": self.storage, "wetness": self.wetness}

    def water(self, i, weather):
        kept = self.data["persistence"][i]
        wetness = kept * self.wetness[i] + (1 - kept) * weather[i]
        return wetness, self.storage[i] + wetness * self.data["inflow"][self.month][i]

    def allows(self, action, seen):
        each = enumerate(action["hydro"])
        return all(within(0, hydro, self.water(i, seen["weather"])[1]) for i, hydro in each)

    def step(self, action, noise):
        data, cost = self.data, 0
        for i, demand in enumerate(data["demand"][self.month]):
            rest = demand - action["hydro"][i]
            for (start, end), flow in zip(data["lines"], action["flow"], strict=True):
                rest += flow * ((start == i) - (end == i))
            sizes = [data["thermal_capacity"][i] / 3] * 3
            sizes += [0.05 * demand, 0.05 * demand, 0.1 * demand, math.inf]
            prices = data["thermal_costs"][i] + data["deficit_costs"]
            for size, price in zip(sizes, prices, strict=True):
                cost += price * min(max(rest, 0), size)
                rest -= size
            self.wetness[i], water = self.water(i, noise["weather"])
            self.storage[i] = min(water - action["hydro"][i], data["capacity"][i])
            cost += 0.001 * (water - action["hydro"][i] - self.storage[i])
            if self.month == 11:
                cost += 500 * max(data["initial"][i] - self.storage[i], 0)
        self.month += 1
        return -cost


class Regulator:
    def __init__(self):
        self.x = [0.0] * 12

    def state(self):
        return {"x": self.x}

    def allows(self, action, seen):
        return all(within(0, u, 0.6) for u in action["u"])

    def step(self, action, noise):
        x, self.x = self.x, []
        for i in range(12):
            near = [math.exp(-(min((i - at) % 12, (at - i) % 12) ** 2) / 18) for at in (0, 6)]
            cooling = sum(share * u for share, u in zip(near, action["u"], strict=True)) / sum(near)
            mixed = 0.5 * x[i] + 0.25 * (x[i - 1] + x[(i + 1) % 12])
            self.x.append(0.9 * mixed - cooling + noise["w"][i])
        return -sum(each**2 for each in [*x, *action["u"]])
