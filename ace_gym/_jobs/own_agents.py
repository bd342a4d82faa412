"""A user's agent in a benchmark: a finished policy, or a function that trains one."""

import hashlib
import sys
from inspect import signature
from pathlib import Path
from typing import Any

from ace_gym._errors import ModelError
from ace_gym._jobs.loading import load_object, split_spec

_OFFERED = ("env", "steps", "seed", "record")


class OwnAgent:
    """What `module:name` holds. It makes a policy if it has an argument called `env`."""

    def __init__(self, spec: str) -> None:
        self._found = found = load_object(spec)
        self._wants: list[str] = []
        usage = (
            "Name a policy, or a function that takes env and any of steps, seed and record, and "
            "returns a policy."
        )
        if isinstance(found, type) or not hasattr(found, "predict"):
            if not callable(found):
                raise ModelError(f"'{spec}' is {found!r}. {usage}")
            if "env" in (parameters := signature(found).parameters) or isinstance(found, type):
                self._wants = [name for name in _OFFERED if name in parameters]
                try:
                    signature(found).bind(**dict.fromkeys({"env", *self._wants}))
                except TypeError as error:
                    raise ModelError(f"Cannot call '{spec}': {error}. {usage}") from None
        path = getattr(sys.modules[split_spec(spec)[0]], "__file__", None)
        # An edit to the module makes its finished runs out of date.
        self.source = hashlib.sha256(Path(path).read_bytes()).hexdigest()[:16] if path else None

    @property
    def seeded(self) -> bool:
        return "seed" in self._wants

    @property
    def learns(self) -> bool:
        return "steps" in self._wants

    def policy(self, **offered: Any) -> Any:
        if not self._wants:
            return self._found
        return self._found(**{name: offered[name] for name in self._wants})
