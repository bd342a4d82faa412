"""Tables with their hours across the columns, and a row per day or per quantity."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ace_gym._errors import DataError, suggest
from ace_gym.data import _names
from ace_gym.data._layout import make_table
from ace_gym.data._names import fold, words
from ace_gym.data._numerals import is_missing, read_numeral
from ace_gym.data._rows import SAMPLE, Row, kind_of
from ace_gym.data._sources import time_columns
from ace_gym.data._stamps import HOUR, REPEAT, read_stamp
from ace_gym.data._table import Table, each, matches, mostly

# As in 'Hour 3A', 'HE 24', 'price_h07', 'H13Q2', '5h (MW)' or '7'.
_UNIT = r"(?P<unit> ?[(\[].*[)\]])?"
_NUMBERED = re.compile(
    rf"(?P<name>\D*)(?P<time>(?P<hour>\d{{1,3}})(?:\.0)?(?:{REPEAT})?(?: ?q[1-4])?)"
    rf"(?: ?[h時时시])?{_UNIT}"
)
# As in '13:00', 'HE 1 PM', '00-01', '1300' or '2024-01-31 13:00 (MW)'.
_CLOCK = re.compile(rf"^(\D*)(.*?){_UNIT}$")
_OF_A_TIME = _names.HOUR | _names.PART | {"hb", "hh", "int", "p", "t", "v", "value", "kwh"}
_DAY_LENGTHS = {23, 24, 25, 46, 48, 50, 92, 96, 100}  # in hours, half hours and quarter hours
_FEWEST = min(_DAY_LENGTHS)


class _Heading(NamedTuple):
    """What stands above one column: a time, and the words beside it."""

    time: str
    quantity: str


def find_hours_across(path: Path, rows: list[Row], separator: str) -> Table | None:
    """Return a table with a row for each hourly cell, or None if hours do not run across."""
    for at, header in enumerate(rows[:SAMPLE]):
        if headings := _headings(header.cells):
            data = [row for row in rows[at + 1 :] if _holds_values(row, header, headings)]
            if not data:
                return None
            wide = make_table(path, header.cells, data, rows[:at], separator)
            labels = wide.cells.drop(columns=wide.cells.columns[list(headings)])
            if _has_times_of_day(replace(wide, cells=labels)):
                return None
            return _melt(wide, _labels(replace(wide, cells=labels), rows[: at + 1]), headings)
    return None


def select_quantity(table: Table, column: str | None) -> tuple[Table, str]:
    """Return the rows that `column` labels, and the name of their column of values."""
    assert table.across is not None
    clock, values = table.across
    if column is None:
        return table, values
    known = []
    for name in (name for name in table.names if name not in table.across):
        labels = list(table.cells[name].unique())
        if found := matches(column, labels):
            chosen = table.select({name: found})
            label = _unused(found[0], table.names)  # as the column's name, its unit is checked
            renamed = chosen.cells.rename(columns={values: label})
            return replace(chosen, cells=renamed, across=(clock, label)), label
        known += [label for label in labels[:30] if kind_of(label) == "w"]
    advice = f", or pass a row's label. {suggest(column, known)}" if known else "."
    raise DataError(
        f"{table.path} has its hours across the columns, so {column!r} is no column of values. "
        f"Omit column{advice}"
    )


def _headings(cells: list[str]) -> dict[int, _Heading]:
    """Return the headings of the hourly columns by their places, if a row has a day of them."""
    if len(cells) < _FEWEST:
        return {}
    texts = dict(enumerate(map(fold, cells)))
    return _numbered_headings(texts) or _clock_headings(texts)


def _numbered_headings(texts: dict[int, str]) -> dict[int, _Heading]:
    found = {i: match for i, text in texts.items() if (match := _NUMBERED.fullmatch(text))}
    names = Counter(match["name"] for match in found.values())
    found = {i: match for i, match in found.items() if _is_hours_name(match["name"], names)}
    hours = {int(match["hour"]) for match in found.values()}
    # Counted from 0 or 1, perhaps without the hour that the clocks skip.
    if len(hours) not in _DAY_LENGTHS or max(hours) > len(hours) + 1:
        return {}
    return {
        i: _Heading(match["time"], match["name"] + (match["unit"] or ""))
        for i, match in found.items()
    }


def _is_hours_name(name: str, counts: Counter[str]) -> bool:
    """Tell the 'HE' of 'HE 7' from the 'Meter' of 'Meter 7'."""
    return counts[name] >= _FEWEST and (not words(name) or bool(words(name) & _OF_A_TIME))


def _clock_headings(texts: dict[int, str]) -> dict[int, _Heading]:
    clocks, seconds = {}, {}
    for i, text in texts.items():
        name, time, unit = _CLOCK.findall(text)[0]
        time = re.sub(r"^(\d?\d)?(00|15|30|45)$|^0$", lambda m: f"{m[1] or 0}:{m[2] or 0}", time)
        for heading in (_Heading(text, ""), _Heading(time, name + unit)):
            if (stamp := read_stamp(heading.time)) and stamp.second is not None:
                clocks[i], seconds[i] = heading, stamp.second
    if len({second // HOUR for second in seconds.values()}) < _FEWEST:
        return {}
    first, *_, last = seconds
    if seconds[last] == 0 < seconds[first] <= HOUR and not re.search(r"\d{4}", clocks[last].time):
        clocks[last] = clocks[last]._replace(time="24:00")  # the midnight that closes the day
    return clocks


def _holds_values(row: Row, header: Row, headings: dict[int, _Heading]) -> bool:
    """Tell data from units, remarks, footers and the header again."""
    cells = [cell for i, cell in enumerate(row.cells) if i in headings]
    again = cells == [header.cells[i] for i in headings]
    return not again and not row.cells[0].startswith("# ") and any(map(read_numeral, cells))


def _has_times_of_day(labels: Table) -> bool:
    """Return whether each row has a time of its own, so that the numbered columns are no hours."""
    for name, role in time_columns(labels).items():
        if role in ("stamp", "clock", "hour") and not words(name) & _names.EDITS:
            sample = labels.sample(name)
            times = {stamp.second if (stamp := read_stamp(cell)) else cell for cell in sample}
            if len(times) > 2:  # a day's start, given in UTC, has two
                return True
    return False


def _labels(table: Table, above: list[Row]) -> pd.DataFrame:
    """Return the columns beside the hours, with a date for each row, and without summaries."""
    cells = table.cells.copy()
    dated = next((name for name in table.names if mostly(table.sample(name), read_stamp)), None)
    if table.names:
        # 'Average' is no day. But without dates, 'Total load' is a quantity like any other.
        said = each(cells[dated or table.names[0]], words)
        summary = said.map(
            lambda each: bool(each & _names.SUMMARY) and bool(dated or each <= _names.SUMMARY)
        )
        cells = cells if summary.all() else cells[~summary]
    if dated:
        return cells.assign(**{dated: cells[dated].mask(cells[dated] == "").ffill().fillna("")})
    if "year" not in time_columns(table).values():
        titles = [row for row in above if not words(row.cells[0]) & (_names.EDITS | _names.CREDIT)]
        stamps = (read_stamp(cell) for row in titles for cell in row.cells)
        if len(days := {s.date for s in stamps if s and s.date and not s.second}) == 1:
            cells[_unused("Date", table.names)] = days.pop()
    return cells


def _melt(wide: Table, labels: pd.DataFrame, headings: dict[int, _Heading]) -> Table:
    """Return a row for each cell, numbered by its line and then by its column."""
    width, above = len(wide.names), pd.DataFrame(headings.values(), index=list(headings))
    grid = wide.cells.loc[labels.index].set_axis(range(width), axis=1)[above.index]
    for i in above.index[above["time"].str.fullmatch(rf"25|[\d:]+{REPEAT}")]:
        # The column for the repeated hour may be filled with zeros on all other days.
        if (zero := grid[i].str.fullmatch(r"0+([.,]0+)?")).mean() > 0.9:
            grid[i] = grid[i].mask(zero, "")
    cells = grid.stack()
    if above["time"].str.fullmatch(r"[^:m-]*").all():  # An empty hour 24 or 25 is not in the day.
        cells = cells[~each(cells, is_missing).astype(bool)]
    lines, places = (cells.index.get_level_values(level) for level in (0, 1))

    said = set().union(*map(words, above["quantity"]))
    kind = (
        "Hour ending" if said & _names.END else "Hour starting" if said & _names.START else "Hour"
    )
    clock, values = (_unused(name, list(labels.columns)) for name in (kind, "Hourly values"))
    long = labels.loc[lines].set_axis(lines * width + places)
    if above["quantity"].nunique() > 1:
        long[_unused("Heading", list(long.columns))] = (
            above["quantity"][places].str.strip(" _").to_numpy()
        )
    long[clock], long[values] = above["time"][places].to_numpy(), cells.to_numpy()

    def place(row: int) -> str:
        return f"line {row // width}, under {wide.names[row % width]!r}"

    return replace(wide, cells=long.astype(object), place=place, across=(clock, values))


def _unused(name: str, names: list[str]) -> str:
    return _unused(name + "_", names) if name in names else name
