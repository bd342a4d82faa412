"""Means and counts by hour of day."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import tzinfo

import numpy as np
import pandas as pd

from ace_gym._arrays import Floats, Ints
from ace_gym._errors import DataError
from ace_gym.data._across import select_quantity
from ace_gym.data._clashes import refuse_clashes
from ace_gym.data._opening import opened
from ace_gym.data._settle import settle
from ace_gym.data._sources import find_sources, time_columns
from ace_gym.data._table import Table, as_list
from ace_gym.data._times import Options, Times
from ace_gym.data._values import find_values, numeric_columns, read_values
from ace_gym.data._zones import find_zone


def hourly_profile(
    path: str | os.PathLike[str],
    column: str | None = None,
    where: Mapping[str, object] | None = None,
    *,
    timezone: str | tzinfo | None = None,
    file_timezone: str | tzinfo | None = None,
    time_column: str | Sequence[str] | None = None,
    day_first: bool | None = None,
    hour_ending: bool | None = None,
    decimal: str | None = None,
    unit: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    sheet: str | Sequence[str] | None = None,
) -> Floats:
    """Return the 24 means, by hour of day from midnight, of a series in a CSV file or workbook.

    Every hour in the file weighs the same, however many rows it has. Options left at None
    are read from the file.

    Args:
        path: The file.
        column: The column of values; needed if several hold numbers. With hours across the
            columns, the label of the rows that hold the quantity.
        where: Columns, each with the value or values that select rows.
        timezone: The zone whose hours are wanted. By default, the hours as written.
        file_timezone: The zone of times that have no offset. By default, the zone that the
            file states, or else `timezone`.
        time_column: The column of times, or the columns of date, hour and part of the hour.
        day_first: Whether 01/02/2024 is in February.
        hour_ending: Whether 01:00, or hour 1, stands for the interval that ends then.
        decimal: The decimal mark, '.' or ','.
        unit: Such as 'EUR/MWh'. A column whose name or cells state another is refused.
        encoding: The text encoding.
        separator: The character between cells.
        sheet: A workbook's sheet, or sheets with the same columns.

    Raises:
        DataError: If the file cannot be read, or its readings differ in the result.
    """
    options = _options(timezone, file_timezone, day_first, hour_ending)
    asked = [column, *as_list(time_column)]
    with opened(path, asked, where, encoding, separator, sheet) as whole:
        return _profile(whole, column, where or {}, time_column, options, decimal, unit)


def _profile(
    whole: Table,
    column: str | None,
    where: Mapping[str, object],
    time_column: object,
    options: Options,
    decimal: str | None,
    unit: str | None,
) -> Floats:
    table = whole.select(where)
    if table.across:
        table, name = select_quantity(table, column)
    else:
        name = "" if column is None else table.find(column)
    roles = time_columns(table, skip=[name])
    sources = find_sources(table, roles, time_column, "time_column")
    taken = {*roles, *(part for source in sources for part in source.columns)}
    name = name or find_values(table, taken | set(map(table.find, where)))
    values = read_values(table, whole, name, decimal, unit, taken)

    def means(times: pd.DataFrame) -> Floats:
        rows = times.assign(value=values).dropna(subset="value")
        rows = rows.drop_duplicates()
        refuse_clashes(table, rows, name, taken, sources[0])
        hours = rows.groupby([rows["wall"].dt.floor("h"), "fold"])["value"].mean()
        profile = hours.groupby(hours.index.get_level_values("wall").hour).mean()
        if missing := [f"{hour:02}:00" for hour in range(24) if hour not in profile.index]:
            raise DataError(
                f"{table.path}, {table.place(table.cells.index[0])} to "
                f"{table.place(table.cells.index[-1])}: column {name!r} has no value on any day "
                f"for {', '.join(missing)}. Export a period that covers all 24 hours."
            )
        return profile.to_numpy(dtype=np.float64, copy=True)

    return settle(table, sources, options, values, means, "time_column")


def hourly_arrivals(
    path: str | os.PathLike[str],
    column: str | Sequence[str] | None = None,
    where: Mapping[str, object] | None = None,
    *,
    timezone: str | tzinfo | None = None,
    file_timezone: str | tzinfo | None = None,
    day_first: bool | None = None,
    hour_ending: bool | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    sheet: str | Sequence[str] | None = None,
) -> Ints:
    """Return the 24 counts, by hour of day from midnight, of a log with one row per arrival.

    `column` is the column of arrival times, or the columns of date and time. `hour_ending`
    applies to numbered hours only. The other arguments are those of `hourly_profile`.

    Raises:
        DataError: If the file cannot be read, or its readings differ in the result.
    """
    options = _options(timezone, file_timezone, day_first, hour_ending)
    with opened(path, as_list(column), where, encoding, separator, sheet) as whole:
        return _arrivals(whole.select(where or {}), column, options)


def _arrivals(table: Table, column: object, options: Options) -> Ints:
    if table.across:
        raise DataError(
            f"{table.path} has its hours across the columns, so it is not a log with one row per "
            "arrival. If its numbers count arrivals, read them with hourly_profile."
        )
    roles = time_columns(table)
    sources = find_sources(table, roles, column, "column")
    if column is None and sources[0].marks_ends and roles[sources[0].clock] != "hour":
        table.refuse(
            table.cells[sources[0].clock] != "",
            sources[0].clock,
            "is an end, and no column holds arrivals. Pass it as column to count it anyway.",
        )

    # Counts such as 0, 5, 12 can pass for hours, so look at the file's own times as well.
    if column is None or sources[0].clock not in roles:
        _refuse_series(table, roles, options)

    def counts(times: pd.DataFrame) -> Ints:
        return np.bincount(times["wall"].dt.hour, minlength=24).astype(np.int64)

    return settle(table, sources, options, None, counts, "column")


def _options(
    timezone: str | tzinfo | None,
    file_timezone: str | tzinfo | None,
    day_first: bool | None,
    hour_ending: bool | None,
) -> Options:
    for name, flag in (("day_first", day_first), ("hour_ending", hour_ending)):
        if flag not in (None, True, False):
            raise DataError(f"{name}={flag!r} must be True, False or None.")
    zones = find_zone(timezone, "timezone"), find_zone(file_timezone, "file_timezone")
    return Options(*zones, day_first, hour_ending)


def _refuse_series(table: Table, roles: dict[str, str], options: Options) -> None:
    """Refuse a table of counts or prices by interval, whose rows are not arrivals."""
    if not numeric_columns(table, roles):
        return
    for ending in (False, True):  # The spacing is the same, whichever way hours are numbered.
        with suppress(DataError):
            source = find_sources(table, roles, None, "column")[0]
            times = Times(table, source, replace(options, hour_ending=ending), None)
            wall = times.place(times.days[0])["wall"]
            break
    else:
        return  # If these times are the ones wanted, reading them says what is wrong.
    steps, repeats = wall.drop_duplicates().sort_values().diff().dropna(), wall.value_counts()
    if len(steps) < 5 or steps.min() > pd.Timedelta(hours=4):
        return
    # Closed hours may be left out, so not every step is the same.
    if (steps == steps.min()).mean() > 0.75 and (repeats == repeats.median()).mean() > 0.95:
        table.refuse(
            wall.notna(),
            source.clock,
            "begins an evenly spaced series, not a log with one row per arrival. If its numbers "
            "count arrivals, read them with hourly_profile or give the 24 of them directly. "
            f"If each row is one arrival, pass column={source.clock!r}.",
        )
