"""Values as they are typed on a command line, and as they are printed."""

import json
import math
import re
from ast import literal_eval
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import typer

from ace_gym._errors import DataError, ModelError


def pairs(texts: list[str] | None, flag: str) -> list[tuple[str, str]]:
    found = []
    for text in texts or []:
        name, equals, value = text.partition("=")
        if not equals or not name.strip():
            raise ModelError(f"{flag} takes name=value: got '{text}'.")
        found.append((name.strip(), value.strip()))
    return found


def assignments(texts: list[str] | None, flag: str) -> dict[str, Any]:
    """Read `name=value` options. A value is a number, a list such as 1,2,3, a flag, or text."""
    values: dict[str, Any] = {}
    for name, text in pairs(texts, flag):
        if name in values:
            raise ModelError(f"{flag} gives '{name}' twice. Keep one.")
        try:
            values[name] = literal_eval(text.title() if text.lower() in _WORDS else text)
        except (ValueError, SyntaxError):
            if re.search(r",\s*\w+=", text):
                raise ModelError(f"{flag} takes one name=value. Repeat {flag} for each.") from None
            values[name] = text
    return values


_WORDS = ("true", "false", "none")


def check_writable(path: Path) -> None:
    """Fail now, not after the work is done."""
    if path.is_dir():
        raise DataError(f"Cannot write {path}: it is a folder. Give a file's name.")
    if path.exists() and not path.is_file():
        raise DataError(f"Cannot write {path}: it is a device or a pipe. Give a file's name.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror}.") from error


def print_json(record: dict[str, Any]) -> None:
    """Print standard JSON, in which a bound that is not proven is null."""

    def plain(value: Any) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, dict):
            return {name: plain(part) for name, part in value.items()}
        return None if isinstance(value, float) and not math.isfinite(value) else value

    typer.echo(json.dumps(plain(record), indent=2))


def describe_bounds(bounds: Any) -> str:
    """Return the bounds in words, each rounded away from the optimum."""
    size = max((abs(side) for side in bounds if math.isfinite(side)), default=1.0) or 1.0
    digits = max(5 - math.floor(math.log10(size)), 0)
    lower, upper = (
        f"{outward(side * 10**digits) / 10**digits:.{digits}f}" if math.isfinite(side) else None
        for side, outward in zip(bounds, (math.floor, math.ceil), strict=True)
    )
    if lower is None:
        return "No bound is proven yet."
    if upper is None:
        return f"The optimal cost is at least {lower}. No upper bound is proven."
    return f"The optimal cost lies between {lower} and {upper} (gap {bounds.gap:.2%})."
