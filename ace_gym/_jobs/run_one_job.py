"""Does one job. This is all that a worker runs, on this machine or on a cluster."""

import math
import platform
import threading
import time
import traceback
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ace_gym import __version__
from ace_gym._agent.agent import ACE, trained
from ace_gym._baselines.clairvoyant import clairvoyant
from ace_gym._errors import ModelError
from ace_gym._evaluation.reference import bounds_for_env, objection
from ace_gym._jobs.job import Failure, Output
from ace_gym._jobs.loading import load_env
from ace_gym._jobs.recorder import CURVE_EPISODES, Recorder, describe
from ace_gym._jobs.scoring import score
from ace_gym._jobs.training import train
from ace_gym._policies.rollout import Model
from ace_gym._policies.unwrapping import bare_env
from ace_gym._sb3.hyperparameters import ALGORITHMS

_PACKAGES = ("gymnasium", "numpy", "scipy", "cvxpy", "highspy", "clarabel")
_OPTIONAL = ("stable-baselines3", "torch")
# Stable-Baselines3 draws on global generators, so two jobs in one process would change each other.
_ONE_AT_A_TIME = threading.Lock()


def work(kind: str, settings: dict[str, Any], inputs: list[Output]) -> Output | Failure:
    with _ONE_AT_A_TIME:
        started, processor = time.perf_counter(), time.process_time()
        try:
            env = load_env(settings["env"], **settings["arguments"])
            output = _KINDS[kind](env, settings, *inputs)
        except (Exception, SystemExit) as error:
            return Failure(f"{type(error).__name__}: {error}", traceback.format_exc())
        spent = {
            "job_seconds": time.perf_counter() - started,
            "job_cpu_seconds": time.process_time() - processor,
        }
    about = {"kind": kind, "settings": settings, "versions": _versions()}
    return output._replace(record=about | spent | output.record)


def _reference(env: Any, settings: dict[str, Any]) -> Output:
    agent = ACE(env, settings["seed"], threads=1)
    agent.learn(settings["steps"], gap=settings["gap"], proof=settings.get("proof", True))
    if reason := objection(agent, Model(bare_env(env, "A benchmark"))):
        raise ModelError(f"No gap can be given: {reason}")
    lower, upper = bounds_for_env(agent)
    record = {"lower": lower, "upper": upper if math.isfinite(upper) else None}
    with TemporaryDirectory() as folder:
        agent.save(path := Path(folder, "reference.ace"))
        return Output(
            record | {"steps": trained(agent).memory.timesteps, "status": agent.status},
            path.read_bytes(),
        )


def _tune(env: Any, settings: dict[str, Any]) -> Output:
    recorder = Recorder(env, settings["episodes"], settings["evaluation_seed"])
    recorder.record(*train(env, settings, None), final=True)
    record, data, _ = recorder.output()
    return Output(record | {name: record["points"][0][name] for name in ("cost", "stderr")}, data)


def _run(env: Any, settings: dict[str, Any], reference: Output | None = None) -> Output:
    """Train an agent and play it, or play the policy of a reference that is given."""
    episodes = settings["episodes"], settings["evaluation_seed"]
    if settings["agent"] == "clairvoyant":
        return Output({"points": [describe(clairvoyant(env, *episodes).costs, 0, 0.0)]})
    recorder = Recorder(env, *episodes, settings.get("curve_episodes", CURVE_EPISODES))
    if reference is None:
        policy, steps = train(env, settings, recorder)
    else:
        policy, steps = _load(reference, env), reference.record["steps"]
    recorder.record(policy, steps, final=True)
    output = recorder.output()
    if settings["agent"] == "textbook":
        output.record["rule"] = policy.name
    if settings["agent"] in ALGORITHMS:
        policy.save(model := BytesIO())
        return output._replace(model=model.getvalue())
    return output


def _score(env: Any, settings: dict[str, Any], run: Output, reference: Output) -> Output:
    model = Model(bare_env(env, "A benchmark"))
    return score(model, _load(reference, env), run, settings["evaluation_seed"])


def _load(reference: Output, env: Any) -> ACE:
    with TemporaryDirectory() as folder:
        (path := Path(folder, "reference.ace")).write_bytes(reference.data)
        agent = ACE.load(path, env)
    trained(agent).value.threads = 1
    return agent


_KINDS: dict[str, Any] = {"reference": _reference, "tune": _tune, "run": _run, "score": _score}


def _versions() -> dict[str, str]:
    found = {"ace-gym": __version__, "python": platform.python_version()}
    for name in _PACKAGES + _OPTIONAL:
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found
