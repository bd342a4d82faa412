"""A piece of a benchmark's work, and what comes of it."""

import hashlib
import json
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple


@dataclass(frozen=True, eq=False)
class Job:
    """Its numbers depend on `kind` and `settings` alone, wherever it runs."""

    kind: str  # "reference", "tune", "run" or "score"
    name: str  # for people
    settings: dict[str, Any]
    needs: tuple["Job", ...] = ()  # whose outputs it reads

    @cached_property
    def key(self) -> str:
        """A file name that is safe everywhere, and differs whenever the settings do."""
        digest = hashlib.sha256(json.dumps([self.kind, self.settings], sort_keys=True).encode())
        words = re.sub(r"[^a-z0-9]+", "-", self.name.lower())[:80].strip("-")
        return f"{words}-{digest.hexdigest()[:12]}"


class Output(NamedTuple):
    record: dict[str, Any]  # JSON
    data: bytes = b""
    model: bytes = b""  # a trained Stable-Baselines3 model: kept for the user, and never read here


class Failure(NamedTuple):
    reason: str
    traceback: str = ""
