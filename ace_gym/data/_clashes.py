"""Two values for one time, and what tells their rows apart."""

import re
from collections.abc import Collection

import pandas as pd

from ace_gym.data import _names
from ace_gym.data._names import words
from ace_gym.data._numerals import read_numeral
from ace_gym.data._sources import MOST_PARTS, PART_NUMBER, Source
from ace_gym.data._table import Table, mostly

_LISTED = 30


def refuse_clashes(
    table: Table, rows: pd.DataFrame, name: str, taken: Collection[str], source: Source
) -> None:
    """Refuse the first row that gives column `name` a second value for its `wall` and `fold`."""
    times = rows.groupby(["wall", "fold"], sort=False).ngroup()
    if not (again := times.duplicated()).any():
        return
    line = again.idxmax()
    earlier, cells = (times == times[line]).idxmax(), table.cells
    others = [other for other in table.names if other not in {name, *taken}]
    raise table.error(
        line,
        f"{cells.at[line, name]!r} in column {name!r} is a second value for "
        f"{rows.at[line, 'wall'].round('min'):%H:%M}, after {cells.at[earlier, name]!r} on "
        f"{table.place(earlier)}. {_advice(table, rows['wall'], times, others, source)}",
    )


def _advice(
    table: Table, wall: pd.Series, times: pd.Series, others: list[str], source: Source
) -> str:
    """Propose a selection only where series stand side by side, and a column names them.

    Selecting by a price, by a quarter of the hour or by a flag would give a wrong mean.
    """
    if not _clash_all_day(wall, times):
        return "Remove one of the rows or, if the clocks went back then, pass file_timezone."
    where: dict[str, str] = {}
    labels = [name for name in others if _names_series(table, name)]
    while _clash_all_day(wall, times) and (label := _most_telling(table, times, labels)):
        cells = table.cells[label][times.index]
        where[label] = cells[times.duplicated(keep=False).idxmax()]
        times = times[cells == where[label]]
    if where:
        held = [f"Column {name!r} holds {_listed(table.cells[name])}" for name in where]
        return f"{'. '.join(held)}: select one, as in where={where!r}."
    numbered = [name for name in others if _counts_up(table, name)]
    if label := _most_telling(table, times, numbered):
        return (
            f"If column {label!r} numbers the parts of an hour, pass "
            f"time_column={[*source.date, source.clock, label]}. If it numbers separate series, "
            "select one with where."
        )
    return (
        "Most times have several rows. Give each row its full date and time, or export one series."
    )


def _clash_all_day(wall: pd.Series, times: pd.Series) -> bool:
    hours = wall[times.index].dt.hour
    return 2 * hours[times.duplicated()].nunique() > hours.nunique()


def _most_telling(table: Table, times: pd.Series, names: list[str]) -> str | None:
    """Return the column that tells the most rows of one time apart, if any tells some."""
    cells = table.cells.loc[times.index]
    left = {name: pd.concat([times, cells[name]], axis=1).duplicated().sum() for name in names}
    best = min(names, key=left.__getitem__, default=None)
    return best if best and left[best] < times.duplicated().sum() else None


def _names_series(table: Table, name: str) -> bool:
    """Return whether a column holds words, or whole numbers under a name such as 'Node ID'."""
    sample, said = table.sample(name), words(name)
    if said and said <= _names.QUALIFIERS | {"weekday"}:
        return False  # One day, or one month, is not the whole series.
    if mostly(sample, read_numeral) or mostly(sample, PART_NUMBER.fullmatch):
        whole = all(map(str.isalnum, sample))
        return whole and bool(said & _names.PLACE) and not said & _names.MEASURE
    return not mostly(sample, lambda cell: re.match(r"\W*\d+[.,/]\d+\D*$", cell))


def _counts_up(table: Table, name: str) -> bool:
    """Return whether a column holds a few small numbers, such as 1 to 4, and is no measurement."""
    sample = table.sample(name)
    small = all(map(PART_NUMBER.fullmatch, sample))
    return small and len(sample) <= MOST_PARTS and not words(name) & _names.MEASURE


def _listed(cells: pd.Series) -> str:
    choices = sorted(cells.unique())
    return ", ".join(choices[:_LISTED]) + ", ..." * (len(choices) > _LISTED)
