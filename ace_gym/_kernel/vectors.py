"""Sums over vectors and sparse forms, written so that they compile to fast code."""

from ace_gym._kernel.records import Forms
from ace_gym._kernel.types import Floats1, Floats2, Ints1


def dot(a: Floats1, b: Floats1) -> float:
    """Return `a @ b`. Four sums run side by side, since the compiler may not reorder one."""
    whole = len(a) - (len(a) & 3)
    first, second, third, fourth = 0.0, 0.0, 0.0, 0.0
    for i in range(0, whole, 4):
        first += a[i] * b[i]
        second += a[i + 1] * b[i + 1]
        third += a[i + 2] * b[i + 2]
        fourth += a[i + 3] * b[i + 3]
    for i in range(whole, len(a)):
        first += a[i] * b[i]
    return (first + second) + (third + fourth)


def fill(out: Floats1, value: float) -> None:
    for i in range(len(out)):
        out[i] = value


def combine(
    out: Floats1, base: Floats1, table: Floats2, start: int, lines: Ints1, weights: Floats1
) -> None:
    """Set `out = base + weights @ table[lines, start:]`, four lines to a pass."""
    count, done = len(out), 0
    while done + 4 <= len(lines):
        a, b = table[lines[done]][start:], table[lines[done + 1]][start:]
        c, d = table[lines[done + 2]][start:], table[lines[done + 3]][start:]
        p, q, r, s = weights[done], weights[done + 1], weights[done + 2], weights[done + 3]
        if done:
            for i in range(count):
                out[i] += (p * a[i] + q * b[i]) + (r * c[i] + s * d[i])
        else:
            for i in range(count):
                out[i] = base[i] + ((p * a[i] + q * b[i]) + (r * c[i] + s * d[i]))
        done += 4
    if done == 0:
        for i in range(count):
            out[i] = base[i]
    for j in range(done, len(lines)):
        a, p = table[lines[j]][start:], weights[j]
        for i in range(count):
            out[i] += p * a[i]


def evaluate(forms: Forms, seen: int, hidden: int, v: Floats1, out: Floats1) -> None:
    """Put each form's value at v in `out`."""
    weights = forms.weights[seen % len(forms.weights)]
    k = hidden if weights.shape[1] > 1 else 0
    for f in range(len(forms.starts) - 1):
        total = 0.0
        for e in range(forms.starts[f], forms.starts[f + 1]):
            total += weights[e, k] * v[forms.columns[e]]
        out[f] = total


def add_form(forms: Forms, f: int, seen: int, hidden: int, times: float, row: Floats1) -> float:
    """Add a multiple of form f to a dense row, and return the size of what was added."""
    weights = forms.weights[seen if len(forms.weights) > 1 else 0]
    k, size = hidden if weights.shape[1] > 1 else 0, 0.0
    for e in range(forms.starts[f], forms.starts[f + 1]):
        row[forms.columns[e]] += times * weights[e, k]
        size += abs(times * weights[e, k])
    return size
