"""The errors and warnings that ace-gym raises."""

from collections.abc import Iterable
from difflib import get_close_matches


class AceError(Exception):
    """Base of every error that ace-gym raises."""


class ModelError(AceError, ValueError):
    """A model, or an argument given for one, breaks an assumption of the method."""


class InfeasibleError(AceError):
    """A stage has no feasible action at some state."""


class SolverError(AceError, RuntimeError):
    """No solver gave an answer that could be verified. The agent's bounds are still true."""


class DataError(AceError, ValueError):
    """A file cannot be read, or could be read in more than one way."""


class RecourseWarning(UserWarning):
    """The environment settles recourse differently from the solver."""


def suggest(name: object, known: Iterable[str]) -> str:
    """Return a sentence that points from a misspelt name to the known ones."""
    known = list(known)
    if entries := [each for each in known if each.startswith(f"{name}[")]:
        return f"Choose from: {', '.join(entries[:12])}{', ...' * (len(entries) > 12)}."
    if close := get_close_matches(str(name), known, n=1):
        return f"Did you mean '{close[0]}'?"
    return f"Choose from: {', '.join(known)}." if known else "There are none."
