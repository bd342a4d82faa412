"""Proven bounds on how far a policy is from optimal, by Adaptive Convex Enveloping.

Importing the package registers its environments. Everything heavier loads on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ace_gym._errors import (
    AceError,
    DataError,
    InfeasibleError,
    ModelError,
    RecourseWarning,
    SolverError,
)
from ace_gym._gym.registry import register as _register

if TYPE_CHECKING:
    from ace_gym._agent.agent import ACE
    from ace_gym._agent.results import Bounds, Round, Status
    from ace_gym._evaluation.evaluate import evaluate
    from ace_gym._evaluation.oracle import Oracle
    from ace_gym._evaluation.reference import GapWarning
    from ace_gym._evaluation.regret_wrapper import RegretWrapper
    from ace_gym._evaluation.result import Evaluation
    from ace_gym._evaluation.simulate import simulate
    from ace_gym._gym.adapter import AdaptedEnv
    from ace_gym._gym.discrete import DiscreteActions
    from ace_gym._gym.env import ProblemEnv
    from ace_gym._gym.vector import ProblemVectorEnv
    from ace_gym._model.discretize import discretize
    from ace_gym._model.markov import markov_chain
    from ace_gym._model.problem import Problem
    from ace_gym._model.stage import Stage
    from ace_gym._policies.rule import Rule
    from ace_gym._suite.reference import reference
    from ace_gym._suite.tasks import suite

__version__ = "0.1.0"

__all__ = [
    "ACE",
    "AceError",
    "AdaptedEnv",
    "Bounds",
    "DataError",
    "DiscreteActions",
    "Evaluation",
    "GapWarning",
    "InfeasibleError",
    "ModelError",
    "Oracle",
    "Problem",
    "ProblemEnv",
    "ProblemVectorEnv",
    "RecourseWarning",
    "RegretWrapper",
    "Round",
    "Rule",
    "SolverError",
    "Stage",
    "Status",
    "discretize",
    "evaluate",
    "markov_chain",
    "reference",
    "simulate",
    "suite",
]

_HOMES = {
    "ACE": "_agent.agent",
    "AdaptedEnv": "_gym.adapter",
    "Bounds": "_agent.results",
    "DiscreteActions": "_gym.discrete",
    "Evaluation": "_evaluation.result",
    "GapWarning": "_evaluation.reference",
    "Oracle": "_evaluation.oracle",
    "Problem": "_model.problem",
    "ProblemEnv": "_gym.env",
    "ProblemVectorEnv": "_gym.vector",
    "RegretWrapper": "_evaluation.regret_wrapper",
    "Round": "_agent.results",
    "Rule": "_policies.rule",
    "Stage": "_model.stage",
    "Status": "_agent.results",
    "discretize": "_model.discretize",
    "evaluate": "_evaluation.evaluate",
    "markov_chain": "_model.markov",
    "reference": "_suite.reference",
    "simulate": "_evaluation.simulate",
    "suite": "_suite.tasks",
}
_MODULES = ("baselines", "data", "envs", "plots", "sb3", "torch")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'ace_gym' has no attribute '{name}'")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*__all__, *_MODULES} - {"sb3", "torch"})  # or help(ace_gym) would load torch


_register()
