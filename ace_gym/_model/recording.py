"""Runs a stage function for every stage that may differ from the others."""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from numpy.typing import ArrayLike

from ace_gym._errors import AceError, ModelError
from ace_gym._model.digest import digest
from ace_gym._model.stage import Stage, Trace, record

# A function that never reads s.t may still take its data from an iterator. It is trusted not to
# once it has given the same stage this often, and for this many processor seconds.
_REPEATS = 3
_REPEAT_SECONDS = 0.1
_USER = 4  # the stack level of the line that builds the problem


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Let nothing but an `AceError` that names `place` escape."""
    try:
        yield
    except AceError as error:
        error.args = (f"{place}: {error}",)
        raise
    except RecursionError:
        raise ModelError(f"{place}: an expression is nested too deeply. Use vectors.") from None
    except Warning:  # the user has asked for warnings to be raised
        raise
    except Exception as error:
        raise ModelError(
            f"{place} could not be compiled ({type(error).__name__}: {error})."
        ) from error


def record_all(
    function: Callable[[Stage], object], count: int, start: Mapping[str, ArrayLike], endless: bool
) -> list[Trace]:
    """Return each stage's trace. Equal stages share one, so periodic data compile once."""
    distinct: dict[bytes, Trace] = {}
    traces: list[Trace] = []
    timed, began = False, time.process_time()
    for t in range(max(count, 2 * endless)):
        constant = not timed and len(distinct) == 1
        if constant and t >= _REPEATS and time.process_time() - began > _REPEAT_SECONDS:
            break
        if t == count and timed:
            break
        try:
            with blaming(f"Stage {t}"):
                trace = record(function, t, start)
                traces.append(distinct.setdefault(digest(trace), trace))
        except ModelError as error:
            if not constant:
                raise
            _warn(f"failed when called again, so all stages are the first one. {error}")
            break
        timed |= trace.read_time
    if len(distinct) == 1:
        return traces[:1] * count
    if len(traces) > count:
        raise ModelError(
            "The stage function gave other data when called again, but period=1 makes all stages "
            "alike. Draw random samples outside it; for seasons, give period= and index by s.t."
        )
    if not timed:
        _warn(
            "gave other data when called again, so each stage has the data of its own call. If "
            "that is meant, index the data by s.t. If not, draw random samples outside it."
        )
    return traces


def _warn(what: str) -> None:
    warnings.warn(f"The stage function never reads s.t, yet it {what}", stacklevel=_USER)
