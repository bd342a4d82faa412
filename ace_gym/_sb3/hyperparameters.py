"""Reads `hyperparameters.toml`, without loading Stable-Baselines3."""

import tomllib
from importlib.resources import files
from typing import Any

from ace_gym._errors import ModelError, suggest

ALGORITHMS = ("ppo", "sac", "td3")


def candidates(algorithm: str) -> list[dict[str, Any]]:
    """Return the full settings of each candidate, the default first."""
    if algorithm not in ALGORITHMS:
        raise ModelError(f"There is no algorithm {algorithm!r}. {suggest(algorithm, ALGORITHMS)}")
    text = (files("ace_gym._sb3") / "hyperparameters.toml").read_text(encoding="utf-8")
    table = tomllib.loads(text)[algorithm]
    return [table["shared"] | candidate for candidate in table["candidates"]]
