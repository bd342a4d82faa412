"""Counts a call's work, so that it can return to Python before a time limit or Ctrl-C is overrun.

A unit is one entry of a vectorised loop, or about a quarter of a nanosecond. Work that is cut short
is thrown away, so no answer depends on the count.
"""

from typing import NamedTuple

from ace_gym._kernel.types import Ints1

STEP = 400  # what a pivot or an outcome costs besides its loops


class Effort(NamedTuple):
    spent: Ints1  # [1]
    patience: int
    stop: Ints1  # [1]: another thread may set it


def exhausted(effort: Effort, more: int = 0) -> bool:
    """Count some more work, and return whether to give up. Once true, it stays so."""
    effort.spent[0] += more
    return effort.spent[0] > effort.patience or effort.stop[0] != 0
