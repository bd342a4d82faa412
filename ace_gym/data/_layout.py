"""From text to a table: the separator, the header, and the rows that are not data."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ace_gym._errors import DataError
from ace_gym.data import _names
from ace_gym.data._names import fold, words
from ace_gym.data._numerals import is_missing, read_numeral
from ace_gym.data._stamps import read_stamp
from ace_gym.data._table import Table
from ace_gym.data._text import MAX_CELLS, check_size, read_text

_SAMPLE = 300
_SEPARATORS = ("\t", ";", "|", ",")
# Columns set apart by spaces: wide gaps, any gap but the one before a time of day, any gap.
_GAPS = (r" {2,}", r" +(?! |\d\d?:\d\d|[AP]M\b)", r" +")
_SHEET_ERROR = re.compile(r"#{3,}|#[A-Z/0]+[!?]?")


class _Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def shape(self) -> str:
        """One letter a cell: (t)ime, (n)umber, (w)ords or a space."""
        return "".join(map(_kind, self.cells)).rstrip()


def read_table(
    path: Path, encoding: str | None, separator: str | None, names: Sequence[str]
) -> Table:
    """Read the file's data rows. `names` are the columns and values that the caller asks for."""
    text = read_text(path, encoding, names)
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() :]
    text = _unwrap(text)
    if separator is None or separator == " ":
        separator = _detect_separator(path, text, _GAPS if separator else _SEPARATORS + _GAPS)
    elif len(separator) != 1 or separator in '"\r\n':
        raise DataError(f"separator={separator!r} must be one character, such as ';'.")

    check_size(path, text.count(separator[0]), MAX_CELLS, "cells")
    rows = list(_split(path, text, separator))
    start, anchor = _find_data(path, rows[:_SAMPLE])
    header = _find_header(rows[: start + 1], names)
    if header is not None:
        # Between the header and the first time lie units, or data with a time that is broken.
        below = rows[start:_SAMPLE]
        start = next((i for i in range(header + 1, start) if _belongs(rows[i], below)), start)
    data = _drop_remarks(rows[start:], rows[:start], anchor)

    heading = rows[header].cells if header is not None else []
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
    titles = [" ".join(row.cells) for i, row in enumerate(rows[:start]) if i != header]
    return Table(path, cells, separator, titles, repeated)


def _unwrap(text: str) -> str:
    """Undo the quoting of a spreadsheet that took every line for a single cell."""
    wrapped = re.compile(r'^"((?:[^"\n]|"")*+)"$', re.MULTILINE)
    first_lines = [line for line in text[:20_000].split("\n")[:-1] if re.search("[,;\t]", line)]
    if first_lines and all(map(wrapped.fullmatch, first_lines)):
        return wrapped.sub(lambda found: found[1].replace('""', '"'), text)
    return text


def _kind(cell: str) -> str:
    if is_missing(cell):
        return " "
    return "t" if read_stamp(cell) else "n" if read_numeral(cell) else "w"


def _looks_like_data(row: _Row) -> bool:
    return "n" in row.shape or any(re.match(r"\d+[-/.:]\d", cell) for cell in row.cells)


def _names_times(row: _Row) -> bool:
    return any(words(cell) & _names.TIME for cell in row.cells)


def _belongs(row: _Row, data: list[_Row]) -> bool:
    """Return whether a row without a time has a number, or a label that the data has too."""
    known = {place for other in data for place in enumerate(other.cells) if place[1]}
    return _looks_like_data(row) or not known.isdisjoint(enumerate(row.cells))


def _clean(cell: str) -> str:
    """Remove padding, and the quotes with which spreadsheets keep a cell as text."""
    cell = cell.strip().strip("\u200b\u200e\u200f")
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1].strip()
    return cell.strip("'").strip() if cell.startswith("'") else cell


def _split(path: Path, text: str, separator: str) -> Iterator[_Row]:
    """Yield the rows that hold anything, without their trailing empty cells."""
    lines: Iterator[str] = io.StringIO(text)
    if separator in _GAPS:
        gap = re.compile(f'("[^"]*")|{separator}')
        lines = (gap.sub(lambda found: found[1] or "\t", line.strip()) + "\n" for line in lines)
        separator = "\t"
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for raw in reader:
            if reader.line_num > line and _swallows_rows(raw, separator):
                raise csv.Error
            cells = [_clean(cell) for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield _Row(line, cells)
            line = reader.line_num + 1
    except csv.Error:
        raise DataError(
            f"{path}, line {line}: a cell runs on without end. Close or remove its quotation mark."
        ) from None


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Tell a quotation mark left open from a remark that spans lines."""
    inner = [line.split(separator) for cell in cells for line in cell.split("\n")[1:]]
    return any(_kind(part.strip('" ')) in "tn" for parts in inner for part in parts)


def _detect_separator(path: Path, text: str, candidates: Sequence[str]) -> str:
    """Return the separator that best sets apart times, numbers and a header as wide as they."""
    fits = {}
    for separator in candidates:
        rows: list[_Row] = []
        try:
            for row in islice(_split(path, text[:500_000], separator), _SAMPLE):
                rows.append(row)
        except DataError:
            pass  # Raised again by the full reading, if this is the separator.
        shapes = [row.shape for row in rows]
        data = [shape for shape in shapes if "t" in shape or "n" in shape]
        width = Counter(map(len, data)).most_common(1)[0][0] if data else 0
        headed = any(
            len(shape) == width and (not shape.strip("w ") or _names_times(row))
            for row, shape in zip(rows, shapes, strict=True)
        )
        timed = sum("t" in shape for shape in shapes)
        fits[separator] = (timed, len(data), headed, width)
    most_timed, most_data = (max(fit[i] for fit in fits.values()) for i in (0, 1))

    def merit(separator: str) -> tuple[bool, ...]:
        timed, data, headed, width = fits[separator]
        dated = 2 * timed > most_timed > most_data / 2
        plain = separator in _SEPARATORS and width > 1
        return dated, 2 * data > most_data, dated and separator in _SEPARATORS, headed, plain

    return max(candidates, key=merit)


def _find_data(path: Path, rows: list[_Row]) -> tuple[int, int]:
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
    named = [i for i in headers if _names_times(rows[i])]
    return next(i for i in dated if i > max(named or headers[:1], default=-1)), anchor


def _find_header(rows: list[_Row], names: Sequence[str]) -> int | None:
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
            _names_times(above[i]),
            not any(re.fullmatch(r"[\[(].*[\])]|\S+/\S+|[-=: ]+", cell) for cell in cells),
            i,
        )

    fitting = [
        i
        for i, row in enumerate(above)
        if len(row.cells) >= min(width, 2)
        and (row.shape.count("w") > row.shape.count("n") or _names_times(row))
    ]
    return max(fitting, key=merit, default=None)


def _drop_remarks(rows: list[_Row], above: list[_Row], anchor: int) -> list[_Row]:
    """Drop comments, totals, the footer, and the headers of exports joined end to end."""
    seen = {tuple(row.cells) for row in above}

    def is_remark(row: _Row) -> bool:
        cell = row.cells[anchor] if anchor < len(row.cells) else ""
        if cell[:1].isdigit() or read_stamp(cell):
            return False
        label = next(cell for cell in row.cells if cell)
        summary = bool(words(label) & _names.SUMMARY)
        comment = label.startswith("#") and not _SHEET_ERROR.fullmatch(label)
        return summary or comment or tuple(row.cells) in seen

    data = [row for row in rows if not is_remark(row)]
    timed = [row for row in data[-_SAMPLE:] if row.shape[anchor : anchor + 1] in ("t", "n")]
    while len(data) > 1 and _is_footer(data[-1], timed, anchor):
        data.pop()
    return data


def _is_footer(row: _Row, data: list[_Row], anchor: int) -> bool:
    if re.fullmatch(r"\(?\d+ (rows?|records?)\b.*", row.cells[0], re.IGNORECASE):
        return True
    if row.shape[anchor : anchor + 1] in ("t", "n"):
        return False
    if row.cells[0].endswith(":") or words(row.cells[0]) & _names.CREDIT:
        return True
    return row.shape.lstrip()[:1] == "w" and not _belongs(row, data)


def _check_widths(path: Path, data: list[_Row], heading: list[str], separator: str) -> None:
    """Refuse a row whose cells may have slipped into a neighbour's column."""
    width = len(heading) or Counter(len(row.cells) for row in data).most_common(1)[0][0]
    for line, cells in data:
        if len(cells) == width:
            continue
        if separator in _GAPS:
            advice = "Spaces cannot mark an empty cell: save the table as CSV."
        elif len(cells) > width and "n" in map(_kind, cells[max(width - 1, 0) :]) and heading:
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
