"""From a path to one table, whether the file is text or a workbook."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pandas as pd

from ace_gym._errors import DataError
from ace_gym.data._across import find_hours_across
from ace_gym.data._layout import find_table
from ace_gym.data._names import fold
from ace_gym.data._rows import SAMPLE, Row, split_text
from ace_gym.data._sources import time_columns
from ace_gym.data._stamps import read_stamp
from ace_gym.data._table import Table, as_list
from ace_gym.data._text import detect_encoding, encoding_advice, read_bytes, read_text
from ace_gym.data._workbook import is_workbook, read_sheets

_FEW = 5  # times that a cover may state, such as from, to, and when it was made
_PER_SHEET = 2**40  # more rows than any table has


@contextmanager
def opened(
    path: str | os.PathLike[str],
    columns: list[object],
    where: Mapping[str, object] | None,
    encoding: str | None,
    separator: str | None,
    sheet: object,
) -> Iterator[Table]:
    """Yield the file's table. An error that shows names in a guessed encoding gains advice."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"path must name a CSV file or a workbook, but is a {type(path).__name__}.")
    where = {} if where is None else where
    if not isinstance(where, Mapping):
        raise DataError(f"where={where!r} must map columns to values, like {{'area': 'DK1'}}.")
    wanted = [*columns, *where, *(value for values in where.values() for value in as_list(values))]
    names = [name for name in wanted if isinstance(name, str)]
    file = Path(os.path.expanduser(path))
    raw = read_bytes(file)
    if is_workbook(raw):
        yield _from_sheets(file, read_sheets(file, raw, sheet), names, chosen=sheet is not None)
        return
    if sheet is not None:
        raise DataError(f"{file} is not a workbook, so it has no sheet {sheet!r}. Omit sheet.")
    codec = str(encoding or detect_encoding(raw, names))
    try:
        yield _table(file, *split_text(file, read_text(file, raw, codec), separator), names)
    except DataError as error:
        foreign = [name for name in names if not name.isascii()]
        proven = foreign and all(fold(n) in fold(raw.decode(codec, "replace")) for n in foreign)
        if encoding or proven or "utf" in codec or str(error).replace(str(file), "").isascii():
            raise
        raise DataError(f"{error} {encoding_advice(raw, codec)}") from None


def _table(path: Path, rows: list[Row], separator: str, names: Sequence[str]) -> Table:
    across = find_hours_across(path, rows, separator)
    return across or find_table(path, rows, separator, names)


def _from_sheets(path: Path, sheets: dict[str, list[Row]], names: list[str], chosen: bool) -> Table:
    """Return the sheet that holds the data, or those that continue one another, joined."""
    tables, errors = {}, []
    for title, rows in sheets.items():
        try:
            tables[title] = _table(path, rows, "", names)
        except DataError as error:
            message = str(error).replace(str(path), f"{path}, sheet {title!r}", 1)
            errors.append(DataError(message + " Or pass another sheet." * (len(sheets) > 1)))
            # A cover or notes are passed over, but not data that is at fault.
            if chosen or sum("t" in row.shape for row in rows[:SAMPLE]) > _FEW:
                raise errors[-1] from None
    if not tables:
        raise errors[0]
    if not chosen:
        merits = [(_merit(table, names), table.names) for table in tables.values()]
        best = [columns for merit, columns in merits if merit == max(merits)[0]]
        tables = {title: table for title, table in tables.items() if table.names in best}
    first, *others = tables.values()
    if others:
        alike = all(table.names == first.names for table in others)
        if not alike or not (chosen or _continue_each_other(list(tables.values()))):
            raise DataError(
                f"{path} has several sheets with data: {list(tables)}. "
                "Pass sheet: one name, or a list of sheets that have the same columns."
            )
    numbered = list(tables.items())

    def place(row: int) -> str:
        title, table = numbered[row // _PER_SHEET]
        return f"sheet {title!r}, {table.place(row % _PER_SHEET).replace('line', 'row', 1)}"

    cells = [t.cells.set_axis(t.cells.index + i * _PER_SHEET) for i, (_, t) in enumerate(numbered)]
    return replace(first, cells=pd.concat(cells), place=place)


def _merit(table: Table, names: list[str]) -> tuple[bool, int]:
    """Return whether a table has times of day, and how many of the names it holds."""
    roles = time_columns(table)
    timed = any(roles[n] != "date" and table.cells[n].nunique() > _FEW for n in roles)
    held = {fold(cell) for name in table.names for cell in (name, *table.cells[name].unique())}
    return timed, len(held.intersection(map(fold, names)))


def _continue_each_other(tables: list[Table]) -> bool:
    """Return whether the tables have dates, and share few: perhaps the midnight between two."""
    dated = [n for n, role in time_columns(tables[0]).items() if role in ("date", "stamp")]
    if not dated:
        return False
    days = [
        {stamp.date for stamp in map(read_stamp, table.cells[dated[0]].unique()) if stamp}
        for table in tables
    ]
    shared = sum(map(len, days)) - len(set().union(*days))
    return all(days) and shared <= (len(days) - 1) * (min(map(len, days)) > 2)
