"""The column of values: which one it is, and which decimal mark it uses."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from ace_gym._errors import DataError
from ace_gym.data import _names
from ace_gym.data._numerals import MARKS, is_missing, read_numeral
from ace_gym.data._table import Table, each, mostly
from ace_gym.data._units import stated_units


def find_values(table: Table, taken: Collection[str]) -> str:
    """Return the only column of numbers that is not `taken` and does not number the rows."""
    numeric = numeric_columns(table, taken)
    if len(numeric) == 1:
        return numeric[0]
    if numeric:
        raise DataError(f"{table.path} has several columns of numbers: {numeric}. Pass column.")
    raise DataError(
        f"{table.path} has no column of numbers beside its times. "
        f"Pass column, one of {table.names}, to see which cell is at fault."
    )


def numeric_columns(table: Table, taken: Collection[str]) -> list[str]:
    """Return the columns that hold measurements."""
    numeric = [n for n in table.names if n not in taken and mostly(table.sample(n), read_numeral)]
    return [name for name in numeric if not _numbers_rows(table, name)]


def read_values(
    table: Table,
    whole: Table,
    name: str,
    decimal: str | None,
    unit: str | None,
    taken: Collection[str],
) -> pd.Series:
    """Return the column as numbers, NaN where empty. `whole` also has the unselected rows."""
    if decimal not in (None, *MARKS):
        raise DataError(f"decimal={decimal!r} must be '.' or ','.")
    numerals = _read(table.cells[name])
    if numerals.empty:
        raise DataError(f"{table.path} has no values in column {name!r}. Pass another column.")
    table.refuse(numerals["unit"].isna(), name, "is not a number. Correct it or empty the cell.")
    units = numerals["unit"][numerals["unit"] != ""]
    if units.nunique() > 1:
        usual = (units == units.mode()[0]).idxmax()
        table.refuse(
            units != units[usual],
            name,
            f"differs from {table.place(usual)}: {table.cells.at[usual, name]!r} has the usual "
            "unit. Use one unit throughout.",
        )
    if unit is not None:
        _check_unit(table, name, " ".join([name, *units.iloc[:1]]), unit)

    if decimal is None and not numerals["."].equals(numerals[","]):
        decimal = _own_mark(table, name, numerals) or _other_mark(whole, name, taken)
        if decimal is None:
            differs = (numerals["."] != numerals[","]).idxmax()
            point, comma = numerals.loc[differs, list(MARKS)]
            raise table.error(
                differs,
                f"{table.cells.at[differs, name]!r} in column {name!r} could be {point:g} or "
                f"{comma:g}. Pass decimal='.' or decimal=','.",
            )
    values = numerals[decimal or "."]
    table.refuse(
        values.isna(),
        name,
        f"is not a number with {decimal!r} as the decimal mark. Correct it, or change decimal.",
    )
    return values.reindex(table.cells.index)


def _check_unit(table: Table, name: str, label: str, unit: str) -> None:
    if not isinstance(unit, str) or not (wanted := stated_units(unit)):
        raise DataError(f"unit={unit!r} must name a currency or an energy, such as 'EUR/MWh'.")
    if others := stated_units(label) - wanted:
        table.refuse(
            table.cells[name] != "",
            name,
            f"is in {'/'.join(sorted(others))}, not {unit}. Convert the column, pass another, or "
            "pass unit=None to take its numbers as they are.",
        )


def _read(cells: pd.Series) -> pd.DataFrame:
    """Return each filled cell's value under either mark, and its unit (None if no number)."""
    filled = cells[~each(cells, is_missing).astype(bool)]
    codes, distinct = pd.factorize(filled)
    numerals = [read_numeral(cell) or (np.nan, np.nan, None) for cell in distinct]
    frame = pd.DataFrame(numerals, columns=[*MARKS, "unit"])
    return frame.iloc[codes].set_axis(filled.index)


def _own_mark(table: Table, name: str, numerals: pd.DataFrame) -> str | None:
    """Return the only mark under which every cell is a number, if there is just one."""
    misfits = numerals[list(MARKS)].isna()
    counts = misfits.sum()
    mark = counts.idxmin()
    if counts.min() > 0:
        witness = misfits[counts.drop(mark).index[0]].idxmax()
        table.refuse(
            misfits[mark],
            name,
            f"has another decimal mark than {table.cells.at[witness, name]!r} on "
            f"{table.place(witness)}. Use one mark throughout.",
        )
    return mark if counts.max() > 0 else None


def _other_mark(whole: Table, name: str, taken: Collection[str]) -> str | None:
    """Return the mark that the rest of the file shows, nearest evidence first."""
    name = whole.across[1] if whole.across else name
    others = [other for other in numeric_columns(whole, taken) if other != name]
    for columns in ([name], others):
        shown = set()
        for column in columns:
            fits = _read(whole.cells[column])[list(MARKS)].notna()
            shown |= {mark for mark in MARKS if (fits[mark] & ~fits.all(axis=1)).any()}
        if shown:
            return shown.pop() if len(shown) == 1 else None
    # Where commas separate the cells, a point is the decimal mark.
    if whole.separator == "," and not any("," in cell for cell in whole.cells[name].unique()):
        return "."
    return None


def _numbers_rows(table: Table, name: str) -> bool:
    if name not in ("column 1", "#") and not _names.words(name) & _names.ROW_NUMBER:
        return False
    steps = pd.to_numeric(table.cells[name], errors="coerce").diff().iloc[1:]
    return bool((steps.abs() == 1).all())
