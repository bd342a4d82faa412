"""A trained agent for a shipped environment: made once, and then read from the user's cache."""

import hashlib
import json
import os
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import gymnasium as gym

from ace_gym import __version__
from ace_gym._agent.agent import ACE
from ace_gym._agent.results import Status
from ace_gym._errors import DataError, ModelError
from ace_gym._jobs.schedule import REFERENCE_SEED
from ace_gym._model.problem import Problem, compiled
from ace_gym._policies.inputs import problem_of
from ace_gym._suite.protocol import protocol
from ace_gym._suite.tasks import Task, suite

_OTHER_GAP = 1e-3  # for arguments that are no task's, which get the steps of their environment's


def reference(env: Problem | gym.Env[Any, Any], *, progress_bar: bool = True) -> ACE:
    """Return a trained agent for a shipped environment, to measure other policies against.

    The first call trains it, which takes from a second to a few minutes, and keeps it in the folder
    `ACE_GYM_CACHE`, by default `ace-gym` in the user's cache. For a task of `ace.suite` the
    training is the one behind the published bounds.

    Args:
        env: A shipped environment with any arguments and wrappers, or its problem.
        progress_bar: Whether to show the training, if there is any.
    """
    problem = problem_of(env)
    if (shipped := compiled(problem).shipped) is None:
        raise ModelError(
            "Only a shipped environment has a reference that is made for you. For a problem of "
            "your own, train one with ace.ACE(problem).learn(), and keep it with its save method."
        )
    training = _training(*shipped)
    name = json.dumps([__version__, shipped, training], sort_keys=True)
    short = shipped[0].removeprefix("ace/")
    path = cache_folder() / f"{short}-{hashlib.sha256(name.encode()).hexdigest()[:16]}.ace"
    # A file that is missing, damaged or another problem's is made again.
    with suppress(DataError, ModelError):
        return ACE.load(path, problem)
    agent = ACE(problem, REFERENCE_SEED).learn(**training, progress_bar=progress_bar)
    if agent.status is Status.INTERRUPTED:
        raise KeyboardInterrupt  # or a half-trained agent would pass for the reference
    try:
        agent.save(path)
    except (DataError, OSError) as error:
        warnings.warn(
            f"The reference could not be kept, and will be trained again next time: {error} "
            "Set ACE_GYM_CACHE to a folder that you can write in.",
            stacklevel=2,
        )
    return agent


def cache_folder() -> Path:
    if given := os.environ.get("ACE_GYM_CACHE"):
        return Path(given).expanduser()
    if base := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(base, "ace-gym")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "ace-gym"


def _training(env_id: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of `learn`."""
    tasks = [task for task in suite.values() if task.env_id == env_id]
    for task in tasks:
        if _arguments(task) == arguments:
            how = protocol(task)
            steps, gap, proof = task.reference_steps, how.reference_gap, how.proof
            return {"total_timesteps": steps, "gap": gap, "proof": proof}
    return {"total_timesteps": min(task.reference_steps for task in tasks), "gap": _OTHER_GAP}


def _arguments(task: Task) -> dict[str, Any]:
    shipped = compiled(problem_of(task.make())).shipped
    assert shipped is not None
    return shipped[1]
