"""Runs a user's function, and says where in it an exception came from."""

from collections.abc import Callable
from traceback import walk_tb
from types import FrameType

import cvxpy as cp

from ace_gym._errors import AceError, ModelError
from ace_gym._model.internals import ahead_of_pandas

_LIBRARIES = ("ace_gym", "cvxpy", "numpy", "scipy", "pandas")
_SYMBOLIC = (
    "\nStates, actions and noise are CVXPY expressions: combine them with cp functions "
    "such as cp.maximum, not with NumPy's, max() or if."
)
_PANDAS = (
    "\npandas cannot work on CVXPY expressions. Pass the numbers alone, as in "
    "prices.to_numpy() @ order."
)
# What CVXPY says when an expression is used as a number, and what Python and NumPy say.
_REFUSALS = ("Strict inequalities", "truth value", "NumPy function")
_SYMBOLS = ("Variable", "Parameter", "Expression", "must be real number", "with a sequence")


def run(call: Callable[[], object], what: str) -> None:
    try:
        with ahead_of_pandas():
            call()
    except AceError:
        raise
    except Exception as error:
        frames = list(walk_tb(error.__traceback__))
        places = [
            f" in {frame.f_code.co_filename}, line {line}"
            for frame, line in frames
            if _package(frame) not in _LIBRARIES
        ]
        text = " ".join(str(error).split())
        if isinstance(error, StopIteration) and not text:
            text = "its data ran out"
        raise ModelError(
            f"{what} raised {type(error).__name__}{places[-1] if places else ''}: {text}"
            + _hint([frame for frame, _ in frames], text)
        ) from error


def _package(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "").partition(".")[0]


def _hint(frames: list[FrameType], text: str) -> str:
    for frame in frames:
        handles = any(isinstance(value, cp.Expression) for value in frame.f_locals.values())
        if handles and _package(frame) == "pandas":
            return _PANDAS
    words = _REFUSALS if _package(frames[-1]) == "cvxpy" else _SYMBOLS
    return _SYMBOLIC * any(word in text for word in words)
