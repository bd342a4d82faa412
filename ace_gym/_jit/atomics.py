"""What threads need to share work inside compiled calls. These bodies run when interpreted."""

import threading
import time

from ace_gym._arrays import Ints

_LOCK = threading.Lock()


def atomic_add(array: Ints, index: int, amount: int) -> int:
    """Add to an entry in one step, and return its old value. No read or write moves across it."""
    with _LOCK:
        old = int(array[index])
        array[index] = old + amount
    return old


def yield_thread() -> None:
    """Let another thread have the processor."""
    time.sleep(0)
