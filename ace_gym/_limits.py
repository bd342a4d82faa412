"""Sizes past which ace-gym refuses at once instead of exhausting memory."""

from ace_gym._errors import ModelError

HORIZON = 100_000
STATES = 1_000  # numbers in a state
VARIABLES = 5_000  # numbers in a stage's state, action, recourse and noise together
OUTCOMES = 100_000  # joint outcomes of a stage: modes x observed x hidden
MODES = 1_000
COEFFICIENTS = 50_000_000  # entries of one dense array in a compiled stage
MODEL_BYTES = 4 * 2**30  # all distinct compiled stages together
CORNERS = 1_024  # a domain with more is not covered by an upper envelope
CUTS = 100_000  # per stage and mode, for a partition without a budget
FILE_BYTES = 4 * 2**30  # a saved agent


def check(size: int, limit: int, what: str, remedy: str) -> None:
    """Raise a `ModelError` if `size` is past `limit`."""
    if size > limit:
        raise ModelError(f"{what} is {size:,}, above the limit of {limit:,}. {remedy}")
