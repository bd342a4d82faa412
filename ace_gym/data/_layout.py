"""From rows to a table: the header, and the rows that are not data."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ace_gym._errors import DataError
from ace_gym.data import _names
from ace_gym.data._names import fold, words
from ace_gym.data._rows import GAPS, SAMPLE, Row, kind_of
from ace_gym.data._stamps import read_stamp
from ace_gym.data._table import Table
from ace_gym.data._text import MAX_CELLS, check_size

_SHEET_ERROR = re.compile(r"#{3,}|#[A-Z/0]+[!?]?")


def find_table(path: Path, rows: list[Row], separator: str, names: Sequence[str]) -> Table:
    """Return the data rows. `names` are the columns and values that the caller asks for."""
    start, anchor = _find_data(path, rows[:SAMPLE])
    header = _find_header(rows[: start + 1], names)
    if header is not None:
        # Between the header and the first time lie units, or data with a time that is broken.
        below = rows[start:SAMPLE]
        start = next((i for i in range(header + 1, start) if _belongs(rows[i], below)), start)
    data = _drop_remarks(rows[start:], rows[:start], anchor)
    titles = [row for i, row in enumerate(rows[:start]) if i != header]
    return make_table(path, [] if header is None else rows[header].cells, data, titles, separator)


def make_table(
    path: Path, heading: list[str], data: list[Row], titles: list[Row], separator: str
) -> Table:
    """Return the rows under distinct names, if each has the width that it should."""
    width = max(len(row.cells) for row in data)
    check_size(path, len(data) * max(width, len(heading)), MAX_CELLS, "cells")
    _check_widths(path, data, heading, separator)
    heading = heading + [""] * (width - len(heading))
    columns, repeated = _name_columns(heading)
    cells = pd.DataFrame(
        [row.cells + [""] * (len(columns) - len(row.cells)) for row in data],
        index=[row.line for row in data],
        columns=columns,
        dtype=object,
    )
    return Table(path, cells, separator, [" ".join(row.cells) for row in titles], repeated)


def _looks_like_data(row: Row) -> bool:
    return "n" in row.shape or any(re.match(r"\d+[-/.:]\d", cell) for cell in row.cells)


def _belongs(row: Row, data: list[Row]) -> bool:
    """Return whether a row without a time has a number, or a label that the data has too."""
    known = {place for other in data for place in enumerate(other.cells) if place[1]}
    return _looks_like_data(row) or not known.isdisjoint(enumerate(row.cells))


def _find_data(path: Path, rows: list[Row]) -> tuple[int, int]:
    """Return the first data row, and the column by which data rows are recognised."""
    shapes = [row.shape for row in rows]
    times, numbers = (
        Counter(i for shape in shapes for i, letter in enumerate(shape) if letter == kind)
        for kind in "tn"
    )
    if not times and not numbers:
        raise DataError(
            f"{path} has no data rows with a time that can be read. Export a table with times "
            "such as 2024-01-31 13:00 or, if it is one, pass its separator."
        )
    timed = 4 * max(times.values(), default=0) > max(numbers.values(), default=0)
    kind, counts = ("t", times) if timed else ("n", numbers)
    anchor = min(i for i, count in counts.items() if 2 * count > max(counts.values()))
    dated = [i for i, shape in enumerate(shapes) if shape[anchor : anchor + 1] == kind]
    usual = Counter(shapes[i] for i in dated).most_common(1)[0][0]

    # A title may hold a date too: it has another shape than the data, and a header below it.
    headers = [
        i
        for i, shape in enumerate(shapes[: shapes.index(usual)])
        if shape.count("w") >= len(usual.replace(" ", "")) and not _looks_like_data(rows[i])
    ]
    named = [i for i in headers if rows[i].names_times]
    return next(i for i in dated if i > max(named or headers[:1], default=-1)), anchor


def _find_header(rows: list[Row], names: Sequence[str]) -> int | None:
    """Return which of the rows above the last names the columns, if any does."""
    *above, first = rows
    wanted = set(map(fold, names))
    width = len(first.shape.replace(" ", ""))

    def merit(i: int) -> tuple[int, ...]:
        cells, shape = above[i].cells, above[i].shape
        return (
            not _looks_like_data(above[i]),
            len(wanted.intersection(map(fold, cells))),
            min(shape.count("w") + (cells[0] == ""), width),
            not cells[0].startswith("#"),
            above[i].names_times,
            not any(re.fullmatch(r"[\[(].*[\])]|\S+/\S+|[-=: ]+", cell) for cell in cells),
            i,
        )

    fitting = [
        i
        for i, row in enumerate(above)
        if len(row.cells) >= min(width, 2)
        and (row.shape.count("w") > row.shape.count("n") or row.names_times)
    ]
    return max(fitting, key=merit, default=None)


def _drop_remarks(rows: list[Row], above: list[Row], anchor: int) -> list[Row]:
    """Drop comments, totals, the footer, and the headers of exports joined end to end."""
    seen = {tuple(row.cells) for row in above}

    def is_remark(row: Row) -> bool:
        cell = row.cells[anchor] if anchor < len(row.cells) else ""
        if cell[:1].isdigit() or read_stamp(cell):
            return False
        label = next(cell for cell in row.cells if cell)
        summary = bool(words(label) & _names.SUMMARY)
        comment = label.startswith("#") and not _SHEET_ERROR.fullmatch(label)
        return summary or comment or tuple(row.cells) in seen

    data = [row for row in rows if not is_remark(row)]
    timed = [row for row in data[-SAMPLE:] if row.shape[anchor : anchor + 1] in ("t", "n")]
    while len(data) > 1 and _is_footer(data[-1], timed, anchor):
        data.pop()
    return data


def _is_footer(row: Row, data: list[Row], anchor: int) -> bool:
    if re.fullmatch(r"\(?\d+ (rows?|records?)\b.*", row.cells[0], re.IGNORECASE):
        return True
    if row.shape[anchor : anchor + 1] in ("t", "n"):
        return False
    if row.cells[0].endswith(":") or words(row.cells[0]) & _names.CREDIT:
        return True
    return row.shape.lstrip()[:1] == "w" and not _belongs(row, data)


def _check_widths(path: Path, data: list[Row], heading: list[str], separator: str) -> None:
    """Refuse a row whose cells may have slipped into a neighbour's column."""
    width = len(heading) or Counter(len(row.cells) for row in data).most_common(1)[0][0]
    for line, cells in data:
        if len(cells) == width:
            continue
        if separator in GAPS:
            advice = "Spaces cannot mark an empty cell: save the table as CSV."
        elif len(cells) > width and "n" in map(kind_of, cells[max(width - 1, 0) :]) and heading:
            advice = f"Name every column in the header, and quote cells that contain {separator!r}."
        else:
            continue
        raise DataError(
            f"{path}, line {line}: {cells} has {len(cells)} cells where {width} are expected. "
            + advice
        )


def _name_columns(heading: list[str]) -> tuple[list[str], frozenset[str]]:
    """Return distinct names for the columns, and the names that the header uses twice."""
    names = [" ".join(name.split()) or f"column {i}" for i, name in enumerate(heading, 1)]
    names[0] = names[0].removeprefix("# ")
    repeated = {name for name, count in Counter(names).items() if count > 1}
    distinct = [
        f"{name} (column {i})" if name in repeated else name for i, name in enumerate(names, 1)
    ]
    return distinct, frozenset(map(fold, repeated))
