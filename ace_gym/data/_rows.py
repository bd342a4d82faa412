"""From text to rows of cells: the separator, quotation marks and padding."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ace_gym._errors import DataError
from ace_gym.data import _names
from ace_gym.data._names import words
from ace_gym.data._numerals import is_missing, read_numeral
from ace_gym.data._stamps import read_stamp
from ace_gym.data._text import MAX_CELLS, check_size

SAMPLE = 300  # rows by which the layout is judged
_MANY = 20  # numbers in one row, which no wrong separator sets apart
_SEPARATORS = ("\t", ";", "|", ",")
# Columns set apart by spaces: wide gaps, any gap but the one before a time of day, any gap.
GAPS = (r" {2,}", r" +(?! |\d\d?:\d\d|[AP]M\b)", r" +")


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def shape(self) -> str:
        """One letter a cell: (t)ime, (n)umber, (w)ords or a space."""
        return "".join(map(kind_of, self.cells)).rstrip()

    @property
    def names_times(self) -> bool:
        return any(words(cell) & _names.TIME for cell in self.cells)


def split_text(path: Path, text: str, separator: str | None) -> tuple[list[Row], str]:
    """Return the rows that hold anything, and their separator."""
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() :]
    text = _unwrap(text)
    if separator is None or separator == " ":
        separator = _detect_separator(path, text, GAPS if separator else _SEPARATORS + GAPS)
    elif not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n':
        raise DataError(f"separator={separator!r} must be one character, such as ';'.")
    check_size(path, text.count(separator[0]), MAX_CELLS, "cells")
    return list(_split(path, text, separator)), separator


def make_row(line: int, raw: list[str]) -> Row:
    """Return a row without padding and without its trailing empty cells."""
    cells = [_clean(cell) for cell in raw]
    while cells and not cells[-1]:
        cells.pop()
    return Row(line, cells)


def _unwrap(text: str) -> str:
    """Undo the quoting of a spreadsheet that took every line for a single cell."""
    wrapped = re.compile(r'^"((?:[^"\n]|"")*+)"$', re.MULTILINE)
    first_lines = [line for line in text[:20_000].split("\n")[:-1] if re.search("[,;\t]", line)]
    if first_lines and all(map(wrapped.fullmatch, first_lines)):
        return wrapped.sub(lambda found: found[1].replace('""', '"'), text)
    return text


@lru_cache(maxsize=8192)  # Each separator that is tried meets the same cells.
def kind_of(cell: str) -> str:
    if is_missing(cell):
        return " "
    return "t" if read_stamp(cell) else "n" if read_numeral(cell) else "w"


def _clean(cell: str) -> str:
    """Remove padding, and the quotes with which spreadsheets keep a cell as text."""
    cell = cell.strip().strip("\u200b\u200e\u200f")
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1].strip()
    return cell.strip("'").strip() if cell.startswith("'") else cell


def _split(path: Path, text: str, separator: str) -> Iterator[Row]:
    """Yield the rows that hold anything."""
    lines: Iterator[str] = io.StringIO(text)
    if separator in GAPS:
        gap = re.compile(f'("[^"]*")|{separator}')
        lines = (gap.sub(lambda found: found[1] or "\t", line.strip()) + "\n" for line in lines)
        separator = "\t"
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for raw in reader:
            if reader.line_num > line and _swallows_rows(raw, separator):
                raise csv.Error
            if (row := make_row(line, raw)).cells:
                yield row
            line = reader.line_num + 1
    except csv.Error:
        raise DataError(
            f"{path}, line {line}: a cell runs on without end. Close or remove its quotation mark."
        ) from None


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Tell a quotation mark left open from a remark that spans lines."""
    inner = [line.split(separator) for cell in cells for line in cell.split("\n")[1:]]
    return any(kind_of(part.strip('" ')) in "tn" for parts in inner for part in parts)


def _detect_separator(path: Path, text: str, candidates: Sequence[str]) -> str:
    """Return the separator that best sets apart times, numbers and a header as wide as they."""
    fits = {}
    for separator in candidates:
        rows: list[Row] = []
        try:
            for row in islice(_split(path, text[:500_000], separator), SAMPLE):
                rows.append(row)
        except DataError:
            pass  # Raised again by the full reading, if this is the separator.
        shapes = [row.shape for row in rows]
        data = [shape for shape in shapes if "t" in shape or "n" in shape]
        width = Counter(map(len, data)).most_common(1)[0][0] if data else 0
        headed = any(
            len(shape) == width and (not shape.strip("w ") or row.names_times)
            for row, shape in zip(rows, shapes, strict=True)
        )
        timed = sum("t" in shape for shape in shapes)
        across = any(shape.count("n") >= _MANY for shape in shapes)
        fits[separator] = (timed, len(data), headed, width, across)
    most_timed, most_data = (max(fit[i] for fit in fits.values()) for i in (0, 1))

    def merit(separator: str) -> tuple[bool, ...]:
        timed, data, headed, width, across = fits[separator]
        dated = 2 * timed > most_timed > most_data / 2
        plain = separator in _SEPARATORS and width > 1
        full = 2 * data > most_data
        return plain and across, dated, full, dated and separator in _SEPARATORS, headed, plain

    return max(candidates, key=merit)
