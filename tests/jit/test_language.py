"""Each construct of the subset, against Python itself."""

import math
import tracemalloc
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pytest

from ace_gym._jit import Library, Packed, atomic_add, yield_thread
from ace_gym._kernel.types import Floats1, Floats2, Ints1


class Inner(NamedTuple):
    values: Floats1
    scale: float = 2.0


class Outer(NamedTuple):
    inner: Inner
    others: Sequence[Inner]
    shift: int


def numbers(a: int, b: int, x: float, out: Floats1) -> None:
    out[0], out[1], out[2] = a // b, a % b, abs(a) ^ (b | 1 << 3)
    out[3], out[4] = int(x * 7), float(a) / 3
    out[5], out[6], out[7] = math.exp(x), math.log(abs(x)), abs(x) ** 1.7 + x**3
    out[8] = -1 < x <= a
    out[9] = np.isfinite(x) + 2 * math.isnan(x) + 4 * np.isfinite(x * np.inf)
    for i in range(a, -b, b):
        out[10] = out[10] / 2 + i
    for i in range(a, -1, -1):
        out[11] = out[11] / 2 + i
    while True:
        a += 1
        if a % 3 == 0:
            continue
        if a > 12:
            break
        out[12] += a


def total(inner: Inner, start: float = 0.5) -> float:
    for value in inner.values:
        start += inner.scale * value
    return start


def records(outers: Sequence[Outer], out: Floats2) -> None:
    for t in range(len(outers)):
        outer = outers[t]
        made = Outer(shift=t, others=outer.others[1:], inner=Inner(values=outer.inner.values))
        out[t, 0] = total(start=outer.shift, inner=outer.inner) + total(made.inner)
        for other in made.others:
            out[t, 1] += total(other) * made.shift


def scratch(size: int) -> Floats1:
    return np.zeros(size)


def one_round(size: int, at: int) -> float:
    work, counts = scratch(size), np.zeros((size, 2), dtype=np.int64)
    work[at] = counts[at, 1] + 1
    return work[at]


def many_rounds(rounds: int, size: int, at: int, out: Floats1) -> None:
    for _ in range(rounds):
        out[0] += one_round(size, at)


def sliced(values: Ints1, start: int, stop: int) -> None:
    values[0] = len(values[start:stop])


def in_turn(tickets: Ints1, total: Floats1) -> None:
    for _ in range(200):
        ticket = atomic_add(tickets, 0, 1)
        while atomic_add(tickets, 1, 0) < ticket:
            yield_thread()
        total[0] = total[0] * 0.99 + ticket
        atomic_add(tickets, 1, 1)


@pytest.fixture(scope="module")
def compiled():
    return Library(numbers, records, many_rounds, in_turn)


def test_arithmetic_and_loops(compiled):
    rng = np.random.default_rng(0)
    for a in range(-9, 10):
        for b in (-4, -3, -1, 1, 2, 5):
            x, expected, found = rng.normal(0, 3), np.zeros(13), np.zeros(13)
            numbers(a, b, x, expected)
            compiled(numbers, a, b, x, found)
            np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("interpret", [False, True])
def test_nested_records_and_sequences(compiled, interpret, monkeypatch):
    monkeypatch.setattr(compiled, "interpret", interpret)
    inners = [Inner(np.arange(n + 1.0), n / 3) for n in range(4)]
    plain = [Outer(inners[n], inners[: n + 1], n) for n in range(4)]
    mixed = [Outer(Packed(o.inner), [*map(Packed, o.others)], o.shift) for o in plain]
    expected = np.zeros((4, 2))
    records(plain, expected)
    for outers in (plain, mixed):
        found = np.zeros((4, 2))
        compiled(records, [Packed(outer) for outer in outers], found)
        np.testing.assert_array_equal(found, expected)
    compiled(records, [], found)


def test_threads_take_turns(compiled):
    tickets, found, expected = np.zeros(2, np.int64), np.zeros(1), np.zeros(1)
    for _ in range(2):
        in_turn(tickets, expected)
    tickets[:] = 0
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: compiled(in_turn, tickets, found), range(2)))
    assert (found[0], *tickets) == (expected[0], 400, 400)


def test_the_wrong_record_is_refused(compiled):
    with pytest.raises(TypeError, match="expected a Outer: got a Inner"):
        compiled(records, [Packed(Inner(np.zeros(1)))], np.zeros((1, 2)))


def test_a_function_that_returns_numbers_frees_what_it_allocated(compiled):
    out = np.zeros(1)
    compiled.load()
    tracemalloc.start()
    try:
        tracemalloc.reset_peak()
        before, _ = tracemalloc.get_traced_memory()
        compiled(many_rounds, 1000, 1000, 0, out)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert out[0] == 1000
    assert 24_000 <= peak - before < 100_000


@pytest.mark.parametrize("size", [2**50, 2**61, 2**63 - 1, -1])
def test_a_failed_allocation_raises(compiled, size):
    out = np.zeros(1)
    with pytest.raises(MemoryError, match=r"scratch, line \d+"):
        compiled(many_rounds, 3, size, 0, out)
    assert out[0] == 0


def test_division_by_zero_raises(compiled):
    with pytest.raises(ZeroDivisionError, match="numbers"):
        compiled(numbers, 1, 0, 1.0, np.zeros(13))


def test_indices_are_checked_on_request(monkeypatch):
    monkeypatch.setenv("ACE_GYM_CHECK_INDICES", "1")
    checked, out, values = Library(many_rounds, sliced), np.zeros(1), np.zeros(3, np.int64)
    checked(many_rounds, 1, 5, 4, out)
    checked(sliced, values, 3, 3)
    for at in (5, -1):
        with pytest.raises(IndexError, match="one_round"):
            checked(many_rounds, 1, 5, at, out)
    for start, stop in [(0, 4), (2, 1), (-1, 2)]:
        with pytest.raises(IndexError, match="sliced"):
            checked(sliced, values, start, stop)
