"""The rule that each shipped environment's own field would use, with its numbers left open."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ace_gym._arrays import Floats, Ints
from ace_gym._baselines.parameter_search import Form, Parameter
from ace_gym._gym.mechanics import Mechanics

Values = Mapping[str, Floats]


def fixed_schedule(mechanics: Mechanics) -> Form:
    """Each stage has its action, whatever the state is."""

    def decide(values: Values, t: int, states: Floats, modes: Ints, seen: Floats) -> Floats:
        return mechanics.codec.stages[t].actions.decode(values["scaled_action"])

    middle = np.zeros(mechanics.codec.action_size)
    return Form("Fixed schedule", {"scaled_action": Parameter(middle, 0.5, True)}, decide)


def _linear_release(mechanics: Mechanics) -> Form:
    """A schedule of releases, corrected in proportion to the storage and the inflows."""
    parameters, linear = _linear_in_observation(mechanics)

    def decide(values: Values, t: int, states: Floats, modes: Ints, seen: Floats) -> Floats:
        return mechanics.codec.stages[t].actions.decode(linear(values, t, states, modes, seen))

    return Form("Linear decision rule", parameters, decide)


def _linear_dispatch(mechanics: Mechanics) -> Form:
    """Thermal output and flows follow a linear rule within their limits. Water covers the rest."""
    grid, (parameters, linear) = mechanics.system, _linear_in_observation(mechanics)
    plants, demand = grid.data["thermal_capacity"], grid.data["demand"]

    def decide(values: Values, t: int, states: Floats, modes: Ints, seen: Floats) -> Floats:
        scaled = linear(values, t, states, modes, seen).clip(-1, 1)
        flow = mechanics.codec.stages[t].actions.decode(scaled)[:, len(plants) :]
        thermal = plants * (1 + scaled[:, : len(plants)]) / 2
        return np.hstack([demand[t % len(demand)] - thermal - flow @ grid.imports, flow])

    return Form("Linear decision rule", parameters, decide)


def _linear_in_observation(mechanics: Mechanics) -> tuple[dict[str, Parameter], Callable]:
    """Return the parameters of `intercept[t] + gain @ observation`, and that function."""
    outputs, inputs = mechanics.codec.action_size, mechanics.codec.size - 1
    sample = mechanics.episodes(range(64))
    first = mechanics.codec.encode(0, sample.starts, *mechanics.noise(sample, 0)[:2])
    centre = first[:, :inputs].mean(axis=0)

    def linear(values: Values, t: int, states: Floats, modes: Ints, seen: Floats) -> Floats:
        observed = mechanics.codec.encode(t, states, modes, seen)[:, :inputs] - centre
        gain = values["gain"].reshape(-1, outputs, inputs)
        return values["intercept"] + (gain @ observed[..., None])[..., 0]

    parameters = {
        "intercept": Parameter(np.zeros(outputs), 0.4, True),
        "gain": Parameter(np.zeros(outputs * inputs), 0.8),
    }
    return parameters, linear


def _base_stock(mechanics: Mechanics) -> Form:
    """Order each product up to its level. The environment rations a shared capacity."""
    demand = np.mean([_mean_hidden(stage) for stage in mechanics.stages], axis=0)

    def decide(values: Values, t: int, states: Floats, modes: Ints, seen: Floats) -> Floats:
        return values["level"] - states

    return Form("Base-stock", {"level": Parameter(1.5 * demand, demand, True)}, decide)


def _capped_base_stock(mechanics: Mechanics) -> Form:
    """Order the stock and pipeline up to a level, but no more than a cap at once."""
    demand, lead = _mean_hidden(mechanics.stages[0]), mechanics.system.lead

    def decide(values: Values, t: int, states: Floats, modes: Ints, seen: Floats) -> Floats:
        return np.minimum(values["level"] - states.sum(axis=1, keepdims=True), values["cap"])

    parameters = {
        "level": Parameter((lead + 1.5) * demand, np.sqrt(lead) * demand, True),
        "cap": Parameter(1.2 * demand, 0.6 * demand, True),
    }
    return Form("Capped base-stock", parameters, decide)


def _echelon_base_stock(mechanics: Mechanics) -> Form:
    """Each site orders what is at it, on its way to it or below it, up to its level."""
    chain, demand = mechanics.system, _mean_hidden(mechanics.stages[0])
    below = chain.owners.cumsum(axis=1)
    below = np.vstack([below, -np.ones((int(chain.backlog), len(chain.leads)))])

    def decide(values: Values, t: int, states: Floats, modes: Ints, seen: Floats) -> Floats:
        return values["level"] - states @ below

    level = Parameter((chain.leads + 1).cumsum() * demand, np.sqrt(chain.leads) * demand, True)
    return Form("Echelon base-stock", {"level": level}, decide)


def _capped_dual_index(mechanics: Mechanics) -> Form:
    """Expedite the stock up to one level, then order the position up to another, within a cap."""
    demand, lead = _mean_hidden(mechanics.stages[0]), mechanics.system.lead

    def decide(values: Values, t: int, states: Floats, modes: Ints, seen: Floats) -> Floats:
        expedited = np.maximum(values["expedite_level"] - states[:, :1], 0.0)
        short = values["level"] - states.sum(axis=1, keepdims=True) - expedited
        return np.hstack([np.minimum(short, values["cap"]), expedited])

    parameters = {
        "expedite_level": Parameter(2 * demand, 0.3 * demand),
        "level": Parameter((lead + 2) * demand, demand, True),
        "cap": Parameter(1.2 * demand, 0.5 * demand, True),
    }
    return Form("Capped dual index", parameters, decide)


def _price_thresholds(mechanics: Mechanics) -> Form:
    """Charge below one price and discharge above another, the faster the further it is passed."""
    battery, prices = mechanics.system, mechanics.system.prices
    usual, spread = np.median(prices, axis=1), prices.std() / 2 or 1.0
    ramp = max(2 * battery.wear * battery.power, spread / 4)  # from a threshold to full power

    def decide(values: Values, t: int, states: Floats, modes: Ints, seen: Floats) -> Floats:
        # Energy is worth more on a dear day, and less in a full battery.
        worth = values["price_weight"] * (seen - usual[t % len(usual)])
        worth -= values["energy_weight"] * (states / battery.capacity - 0.5)
        buy, sell = values["buy_below"] + worth - seen, seen - values["sell_above"] - worth
        return battery.power * np.hstack([buy, sell]) / ramp

    parameters = {
        "buy_below": Parameter(usual.mean() - spread / 8, spread / 2, True),
        "sell_above": Parameter(usual.mean() + spread / 8, spread / 2, True),
        "price_weight": Parameter(0.8, 0.2, True),
        "energy_weight": Parameter(spread / 2, spread / 2),
    }
    return Form("Price thresholds", parameters, decide)


def _charge_up_to(mechanics: Mechanics) -> Form:
    """Charge the fullest batteries first, until the charge that is missing is down to a level."""
    station = mechanics.system
    hours = station.levels - np.arange(station.levels)  # that a battery at each level needs

    def decide(values: Values, t: int, states: Floats, modes: Ints, seen: Floats) -> Floats:
        wanted = np.minimum((states @ hours)[:, None] - values["missing"], station.chargers)
        ahead = states[:, ::-1].cumsum(axis=1)[:, ::-1] - states
        return np.minimum(wanted - ahead, states)

    missing = Parameter(station.batteries / 2, station.batteries / 2, True)
    return Form("Base-stock", {"missing": missing}, decide)


def _fixed_mix(mechanics: Mechanics) -> Form:
    """Pay out an amount plus a share of the gains, and move part of the way to fixed weights."""
    fund, start = mechanics.system, mechanics.episodes([0]).starts[0]

    def decide(values: Values, t: int, states: Floats, modes: Ints, seen: Floats) -> Floats:
        worth = states.sum(axis=1, keepdims=True)
        weights = np.maximum(values["weights"], 1e-9)
        weights = weights / weights.sum(axis=1, keepdims=True)
        paid = values["payout"] + values["share"] * (worth - start.sum())
        return values["speed"] * (weights * worth - states) - paid * states / (worth + 1e-9)

    parameters = {
        "weights": Parameter(start / start.sum(), 0.5 / len(start)),
        "payout": Parameter(fund.payout, 0.02 * start.sum(), True),
        "share": Parameter(0, 0.05),
        "speed": Parameter(0.3, 0.2, True),
    }
    return Form("Fixed mix", parameters, decide)


def _lqr(mechanics: Mechanics) -> Form:
    """Riccati's gains, with nothing to tune."""
    plant, inputs = mechanics.system, np.eye(len(mechanics.system.matrix))
    costs = plant.state_cost, plant.action_cost, plant.state_cost
    gains = _riccati_gains(mechanics, plant.matrix, inputs, *costs)
    return Form("Clipped LQR", {}, lambda values, t, states, modes, seen: states @ gains[t].T)


def _lqr_with_offset(mechanics: Mechanics) -> Form:
    """Riccati's gains, about an input that is tuned, since the limits shift the best one."""
    ring = mechanics.system
    gains = _riccati_gains(mechanics, ring.matrix, -ring.cooling, 1.0, ring.action_cost, 0.0)

    def decide(values: Values, t: int, states: Floats, modes: Ints, seen: Floats) -> Floats:
        return values["offset"] + states @ gains[t].T

    offset = Parameter(ring.max_cooling / 2, ring.max_cooling, True)
    return Form("Clipped LQR", {"offset": offset}, decide)


def _riccati_gains(
    mechanics: Mechanics, a: Floats, b: Floats, state: float, action: float, final: float
) -> list[Floats]:
    """Return K by stage: `u = K x` is best for `x' = a x + b u` with these weights on squares."""
    value, gains, discount = final * np.eye(len(a)), [], mechanics.problem.discount
    for _ in range(mechanics.steps):
        curvature = action * np.eye(b.shape[1]) + discount * b.T @ value @ b
        gains.append(-discount * np.linalg.pinv(curvature) @ b.T @ value @ a)
        value = state * np.eye(len(a)) + discount * a.T @ value @ (a + b @ gains[-1])
    return gains[::-1]


def _mean_hidden(stage: Any) -> Floats:
    return stage.hidden_chances[0] @ stage.hidden.values


TEXTBOOK: dict[str, Callable[[Mechanics], Form]] = {
    "ace/Inventory-v0": _base_stock,
    "ace/BatteryStation-v0": _charge_up_to,
    "ace/SupplyChain-v0": _echelon_base_stock,
    "ace/LostSales-v0": _capped_base_stock,
    "ace/EnergyStorage-v0": _price_thresholds,
    "ace/HydroValley-v0": _linear_release,
    "ace/LinearQuadratic-v0": _lqr,
    "ace/DualSourcing-v0": _capped_dual_index,
    "ace/SharedCapacity-v0": _base_stock,
    "ace/Portfolio-v0": _fixed_mix,
    "ace/Hydrothermal-v0": _linear_dispatch,
    "ace/Regulator-v0": _lqr_with_offset,
}
