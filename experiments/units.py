"""Answers do not depend on units: random models, rescaled, against their scenario trees.

    python -m experiments.units [COUNT] [--first SEED] [--log FILE]

With `--log`, each result is appended to a file, and a later run goes on from there.
"""

import argparse
import json
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import ace_gym as ace
from experiments._report import machine, publish, table
from tests.oracles.units import KINDS, Model

GAP = 1e-3
EPISODES = 200
TOLERANCE = 1e-6  # of the optimum: the scenario tree's own accuracy
FULL = 1_000


def trial(seed: int) -> dict[str, Any]:
    """Train one model in its odd units and play it. `wrong` lists what is false."""
    model, wrong, bounds = Model(seed), [], (-np.inf, np.inf)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that float32 is too coarse for such bounds
        optimum, started = model.optimum(), time.process_time()
        problem = ace.Problem(model.stage(model.units), model.horizon)
        agent = ace.ACE(problem, seed=0, threads=1)
        try:
            status = str(agent.learn(EPISODES * model.horizon, gap=GAP).status)
            bounds = tuple(side / model.units.cost for side in agent.bounds())
            wrong += _wrong_steps(model, problem, seed)
        except ace.SolverError as error:
            status = f"SolverError: {error}"
        except ace.AceError as error:  # the model is feasible and bounded
            status, wrong = "refused", [repr(error)]
    if not bounds[0] - TOLERANCE * optimum <= optimum <= bounds[1] + TOLERANCE * optimum:
        wrong.append(f"bounds {bounds} miss {optimum}")
    gap, seconds = (bounds[1] - bounds[0]) / optimum, time.process_time() - started
    found = {"status": status, "wrong": wrong, "gap": gap, "seconds": seconds}
    return {"seed": seed, "kind": model.kind, **found}


def _wrong_steps(model: Model, problem: ace.Problem, seed: int) -> list[str]:
    """Play an episode of natural actions, some infeasible, and check it against the model."""
    env, units, rng, wrong = ace.ProblemEnv(problem), model.units, np.random.default_rng(seed), []
    info = env.reset(seed=seed)[1]
    for t in range(model.horizon):
        before, wanted = info, rng.uniform(-0.5, 2, len(units.action))
        action = env.to_action(u=units.action * (wanted + units.action_origin))
        _, reward, _, _, info = env.step(action)
        noise = before["observed"]["w"] if model.observed else info["noise"]["w"]
        cost, moved, broken = model.step(before["state"]["x"], info["action"]["u"], noise)
        reached, paid = info["state"]["x"] / units.state - units.state_origin, -reward / units.cost
        # Within rounding of an edge, a slope can be infinite and a cost anything.
        edge = (
            model.utility and min(info["action"]["u"] / units.action - units.action_origin) < 1e-4
        )
        if not (edge or np.isclose(paid, cost, rtol=TOLERANCE)):
            wrong.append(f"step {t} costs {paid}, not {cost}")
        if not np.allclose(reached, moved, rtol=TOLERANCE, atol=TOLERANCE):
            wrong.append(f"step {t} reaches {reached}, not {moved}")
        if broken > 10 * TOLERANCE:
            wrong.append(f"step {t} breaks a limit by {broken}")
    return wrong


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=FULL)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--log", type=Path)
    given = parser.parse_args()
    lines = given.log.read_text().splitlines() if given.log and given.log.exists() else []
    logged, results = {each["seed"]: each for each in map(json.loads, lines)}, []
    for seed in range(given.first, given.first + given.count):
        results.append(result := logged.get(seed) or trial(seed))
        if given.log and seed not in logged:
            with given.log.open("a") as log:
                print(json.dumps(result), file=log)
        if result["wrong"] or result["status"] != "certified":
            print(Model(seed), result, flush=True)
    rows = []
    for kind in (*KINDS, "all"):
        chosen = [each for each in results if kind in (each["kind"], "all")]
        wrong = sum(bool(each["wrong"]) for each in chosen)
        certified = sum(each["status"] == "certified" for each in chosen)
        seconds = np.median([each["seconds"] for each in chosen] or [np.nan])
        rows.append([kind.capitalize(), len(chosen), wrong, certified, f"{seconds:.2f}"])
    text = table(["Models", "Tried", "Wrong", "Certified", "Median seconds"], rows)
    if (given.first, given.count) == (0, FULL):
        publish("docs/bounds.md", "units", f"{text}\n\nOn one thread of: {machine()}.")
    else:
        print(text)


if __name__ == "__main__":
    main()
