"""Compiled code does what Python does."""

from typing import NamedTuple

import numpy as np
import pytest

from ace_gym._jit import Library, Packed, library, machine
from ace_gym._kernel.types import Floats1, Floats2, Ints1

LIMIT = 0.25


class Settings(NamedTuple):
    rows: Floats2
    flag: bool
    scale: float


def halves(x: float, n: int) -> tuple[float, bool]:
    if n % 3 == 0 or not x > LIMIT:
        return -x / 2, False
    return np.sqrt(abs(x)) + n, True


def everything(settings: Settings, order: Ints1, out: Floats1) -> None:
    """Uses each construct of the subset."""
    inner = Settings(np.zeros((2, settings.rows.shape[1])), not settings.flag, 2)
    counts = np.zeros(3, np.int64)
    for i in order:
        row = settings.rows[i][1:]
        for j in range(0, len(row), 2):
            value, large = halves(row[j], i + (j >> 2))
            counts[0] += large
            counts[1] += (value > 0) & (i != j)
            if large and inner.flag:
                continue
            if value < -1:
                break
            inner.rows[1, j] -= max(value, 0.1, row[:1][0]) * min(settings.scale, i)
    for j in range(len(out) - 2):
        out[j] = inner.rows[1, j] * inner.scale if settings.rows[0, j] < np.inf else 0.0
    out[len(out) - 2], out[len(out) - 1] = counts[0], counts[1]


def unsupported(out: Floats1) -> None:
    del out


@pytest.fixture(autouse=True)
def private_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(library, "cache_from_source", lambda source: tmp_path / "any")
    monkeypatch.delenv("ACE_GYM_INTERPRET", raising=False)


def agrees(compiled, seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(0, 2, (9, 40))
    rows[rng.random(rows.shape) < 0.02] = np.nan
    settings, order = Settings(rows, bool(seed % 2), 3.5), rng.permutation(9)
    expected, found = np.zeros(42), np.zeros(42)
    everything(settings, order, expected)
    compiled(everything, Packed(settings), order, found)
    np.testing.assert_array_equal(found, expected)


def test_compiled_code_gives_the_same_bits():
    compiled = Library(everything)
    for seed in range(20):
        agrees(compiled, seed)


def test_machine_code_is_kept_and_a_damaged_copy_is_rebuilt(tmp_path, monkeypatch):
    agrees(Library(everything), 0)
    (kept,) = tmp_path.glob("*.o")
    kept.write_bytes(kept.read_bytes()[:-9])
    agrees(Library(everything), 1)
    monkeypatch.setattr(machine.Machine, "compile", None)
    agrees(Library(everything), 2)


def test_wrong_arrays_and_unknown_syntax_are_refused():
    compiled, settings = Library(everything), Packed(Settings(np.zeros((1, 1)), True, 1.0))
    for out in (np.zeros(3, np.float32), np.zeros((3, 1)), np.zeros(6)[::2]):
        with pytest.raises(TypeError, match="expected"):
            compiled(everything, settings, np.zeros(1, np.int64), out)
    with pytest.raises(TypeError, match="cannot compile del"):
        Library(unsupported).load()
