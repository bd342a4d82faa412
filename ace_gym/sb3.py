"""Stable-Baselines3 baselines, and a callback that logs the gap. Importing this loads torch."""

from ace_gym._extras import require as _require

_require("rl", "ace_gym.sb3")

from ace_gym._sb3.callback import GapCallback  # noqa: E402
from ace_gym._sb3.models import make_model  # noqa: E402

__all__ = ["GapCallback", "make_model"]
