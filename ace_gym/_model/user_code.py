"""Runs a user's function, and says where in it an exception came from."""

from collections.abc import Callable
from traceback import walk_tb

from ace_gym._errors import AceError, ModelError

_LIBRARIES = ("ace_gym", "cvxpy", "numpy", "scipy", "pandas")
_SYMBOLIC = (
    "\nStates, actions and noise are CVXPY expressions: combine them with cp functions "
    "such as cp.maximum, not with NumPy's, max() or if."
)
_SYMBOLS = ("cvxpy", "Variable", "Parameter", "Expression")


def run(call: Callable[[], object], what: str) -> None:
    try:
        call()
    except AceError:
        raise
    except Exception as error:
        frames = [
            (frame.f_globals.get("__name__", "").partition(".")[0], frame.f_code.co_filename, line)
            for frame, line in walk_tb(error.__traceback__)
        ]
        places = [f" in {file}, line {line}" for top, file, line in frames if top not in _LIBRARIES]
        text = " ".join(str(error).split())
        symbolic = frames[-1][0] == "cvxpy" or any(word in text for word in _SYMBOLS)
        raise ModelError(
            f"{what} raised {type(error).__name__}{places[-1] if places else ''}: {text}"
            + _SYMBOLIC * symbolic
        ) from error
