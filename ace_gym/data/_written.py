"""The times of a source as the file writes them, before any change of zone."""

import math
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from ace_gym.data._numerals import is_missing
from ace_gym.data._sources import BARE_CLOCK, EPOCH, HOUR_NUMBER, MOST_PARTS, SERIAL, Source
from ace_gym.data._stamps import HOUR, Stamp, read_date, read_stamps
from ace_gym.data._table import Table, each

_SPELLING = "Correct it, or write it like 2024-01-31 13:00."


def read_written(table: Table, source: Source) -> pd.DataFrame:
    """Return the fields of `Stamp` for each row with a time, and `number` for numbered hours.

    `before` and `after` are the shares of the row's hour that its other parts take up.
    """
    cells = table.cells[source.clock]
    cells = cells[~each(cells, is_missing).astype(bool)]
    if source.half:
        cells = cells + " " + table.cells[source.half].loc[cells.index]
    if source.minute:
        hours = cells.str.replace(r"(?i) [ap]m$", "", regex=True)
        minutes = table.cells[source.minute].loc[cells.index].str.zfill(2)
        cells = hours + ":" + minutes + cells.str.extract(r"(?i)( [ap]m)$")[0].fillna("")

    distinct = cells.unique()
    hour_numbers = [number for number in map(_hour_number, distinct[:500]) if number <= 100]
    if 2 * len(hour_numbers) > len(distinct[:500]):
        written = pd.DataFrame(None, index=cells.index, columns=Stamp._fields, dtype=object)
        written["number"] = each(cells, _hour_number).astype(float)
        table.refuse(written["number"].isna(), source.clock, "is not an hour. Correct it.")
    else:
        written = _read_column(table, source.clock, cells).assign(number=np.nan)

    if source.date:
        written["date"] = written["date"].where(written["date"].notna(), _dates(table, source))
    dated = written["date"].notna()
    if dated.any():
        table.refuse(~dated, source.clock, f"has no date, unlike other rows. {_SPELLING}")
    if source.zone:
        zones = table.cells[source.zone].loc[written.index]
        written["zone"] = written["zone"].where(written["zone"].notna(), zones.where(zones != ""))
    written = written.astype({"second": float, "length": float})
    parts = table.cells[source.part][cells.index] if source.part else each(cells, _quarter)
    before, after = _shares(written, parts)
    return written.assign(before=before, after=after)


def _shares(written: pd.DataFrame, parts: pd.Series) -> tuple[Any, Any]:
    """Return the shares of each row's hour that come before and after its numbered part."""
    if parts.isna().all() or (written["second"] % HOUR > 0).any():
        return 0.0, 0.0
    numbers = parts.str.extract(r"(\d{1,9})")[0].astype(float)
    rank = numbers.rank(method="dense").fillna(1)
    if rank.max() > MOST_PARTS:  # They are numbered through the day, so count each hour's.
        hours = written.groupby(["date", "second", "number"], dropna=False).ngroup()
        rank = numbers.groupby(hours).rank(method="dense").fillna(1)
        rank = (rank - 1) % math.ceil(rank.groupby(hours).max().median()) + 1  # One hour repeats.
    return (rank - 1) / rank.max(), 1 - rank / rank.max()


def read_days(
    table: Table, source: Source, dates: pd.Series, day_first: bool | None
) -> Iterator[pd.Series]:
    """Yield the rows' days once for each order of day and month that the whole column allows."""
    if dates.isna().all():
        yield pd.Series(pd.Timestamp("2001-01-01"), index=dates.index)  # No clock changes then.
        return
    codes, distinct = pd.factorize(dates)
    orders = {True: ["dmy"], False: ["mdy"], None: ["dmy", "mdy", "ymd"]}[day_first]
    readings = {
        order: pd.Series(pd.to_datetime([read_date(text, order) for text in distinct]))
        for order in orders
    }
    valid = {order: days for order, days in readings.items() if days.notna().all()}
    if not valid:
        best = min(readings.values(), key=lambda days: days.isna().sum())
        table.refuse(
            pd.Series(best.isna().to_numpy()[codes], index=dates.index),
            source.date[-1] if source.date else source.clock,
            f"is not a date{_order_in_force(readings, day_first)}. {_SPELLING}",
        )
    # A two-digit year comes first only if that draws the dates closer together.
    spans = {order: days.max() - days.min() for order, days in valid.items()}
    if "ymd" in valid and any(spans[order] <= spans["ymd"] for order in valid if order != "ymd"):
        del valid["ymd"]
    if "dmy" in valid and all("." in text for text in distinct):
        valid.pop("mdy", None)  # Nobody writes month.day.year.
    for days in {tuple(days): days for days in valid.values()}.values():
        yield days.iloc[codes].set_axis(dates.index).astype("datetime64[ns]")


def _order_in_force(readings: dict[str, pd.Series], day_first: bool | None) -> str:
    if day_first is not None:
        return f" with day_first={day_first}"
    clash = (readings["dmy"].notna() | readings["mdy"].notna()).all()
    return " in the order of day and month that other rows use" if clash else ""


def _hour_number(cell: str) -> float:
    return int(found[1]) if (found := HOUR_NUMBER.fullmatch(cell)) else np.nan


def _quarter(cell: str) -> str | None:
    """Return the quarter in a cell such as 'H13Q2'."""
    return cell[-1] if cell[-2:-1] in ("q", "Q") else None


def _dates(table: Table, source: Source) -> pd.Series:
    """Return the dates in their own columns. A day's date may stand in its first row only."""
    first, *rest = (
        table.cells[name].where(table.cells[name] != "").ffill() for name in source.date
    )
    cells = first.str.cat(rest, sep="-") if rest else first
    return _read_column(table, source.date[-1], cells.dropna())["date"].reindex(cells.index)


def _read_column(table: Table, name: str, cells: pd.Series) -> pd.DataFrame:
    codes, distinct = pd.factorize(cells)
    stamps = read_stamps(list(distinct))
    if unread := [i for i, stamp in enumerate(stamps) if stamp is None]:
        # Among cells like 13:00, a lone 5 is not 00:05.
        bare = 2 * len(unread) > len(stamps)
        spelt = read_stamps([_spell_number(distinct[i], bare) for i in unread])
        for i, stamp in zip(unread, spelt, strict=True):
            stamps[i] = stamp
    wrong = np.array([stamp is None for stamp in stamps], dtype=bool)[codes]
    table.refuse(pd.Series(wrong, index=cells.index), name, f"is not a time. {_SPELLING}")
    frame = pd.DataFrame(stamps, columns=Stamp._fields, dtype=object)
    return frame.iloc[codes].set_axis(cells.index)


def _spell_number(cell: str, bare_clocks: bool) -> str:
    """Return a time that is written as a plain number in the usual spelling."""
    if found := EPOCH.fullmatch(cell):
        return f"{datetime(1970, 1, 1) + timedelta(seconds=int(found[1])):%Y-%m-%dT%H:%M:%S}Z"
    if found := SERIAL.fullmatch(cell):
        digits = found[2] or "0"
        seconds = float("0." + digits) * 86400
        # A fraction cut to a few digits falls just short of the minute that it stands for.
        if abs(seconds - round(seconds / 60) * 60) <= 86400 / 10 ** len(digits):
            seconds = round(seconds / 60) * 60
        return str(datetime(1899, 12, 30) + timedelta(int(found[1]), round(seconds)))
    if bare_clocks and (found := BARE_CLOCK.fullmatch(cell.zfill(3) if cell.isdigit() else cell)):
        return f"{found[1]}:{found[2]}"
    return cell
