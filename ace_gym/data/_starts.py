"""When each row's interval starts: numbered hours, times that mark ends, and 24:00."""

import math
from datetime import UTC, tzinfo

import pandas as pd

from ace_gym.data._names import START, words
from ace_gym.data._sources import Source
from ace_gym.data._stamps import DAY, HOUR
from ace_gym.data._table import Table
from ace_gym.data._zones import clock_changes, offset_of, stated_zone, to_utc, to_wall

_MARK = 300  # seconds: a series of which some time is far from every mark has not drifted
_ENDING = "Pass hour_ending=True if times mark the ends of their intervals, or False if the starts."


def seconds(counts: pd.Series | float) -> pd.Series:
    """Return counts of seconds as durations."""
    return pd.to_timedelta(counts, unit="s")


def undrifted(
    table: Table, source: Source, written: pd.DataFrame, days: pd.Series, hour_ending: bool | None
) -> tuple[pd.DataFrame, pd.Series]:
    """Move times such as 22:59:59.998, left by a spreadsheet's sums, to the mark that they miss."""
    clock = written["second"].fillna(0)
    marks = (clock / _MARK).round() * _MARK
    early = (clock < marks) & (marks % HOUR == 0)
    if not (early.any() and (abs(clock - marks) <= 60).all()) or written["length"].notna().any():
        return written, days
    said = hour_ending is not None or source.marks_ends or words(source.clock) & START
    if not said and (clock < marks).all():
        table.refuse(early, source.clock, f"may end one hour or start the next. {_ENDING}")
    over = early & (marks == DAY)
    return written.assign(second=marks - DAY * over), days + seconds(DAY * over)


def marks_ends(table: Table, source: Source, written: pd.DataFrame, days: pd.Series) -> bool:
    """Return whether the times of a series mark the ends of their intervals."""
    if written["length"].notna().any() or words(source.clock) & START:
        return False
    if source.marks_ends:
        return True
    clock = written["second"]
    if not (clock == DAY).any() or (clock == 0).any():
        _refuse_likely_ends(table, source, written, days)
        return False
    # Days that run from 01:00 to 24:00 are labelled by their ends; other files may only be
    # spelling midnight that way.
    if clock[days == days.min()].min() > HOUR:
        table.refuse(clock == DAY, source.clock, f"may end one hour or start the next. {_ENDING}")
    return True


def _refuse_likely_ends(
    table: Table, source: Source, written: pd.DataFrame, days: pd.Series
) -> None:
    """Refuse a series that opens or closes in the way that the ends of intervals do."""
    clock = written["second"].fillna(0)
    times = (days + seconds(clock)).drop_duplicates().sort_values()
    if len(times) < 3:
        return
    step, (first, last) = times.diff().min().total_seconds(), clock.loc[times.index[[0, -1]]]
    table.refuse(
        (clock == 0)
        & (clock.shift() == DAY - step)
        & (days == days.shift())
        & (clock.iloc[0] == step),
        source.clock,
        f"closes a day that opens one step after midnight. {_ENDING}",
    )
    # A day that begins at midnight in another zone, UTC or the local one, explains a late start.
    zone = written.at[times.index[0], "zone"]
    offset = offset_of(zone) if isinstance(zone, str) else math.nan
    if offset == 0 or stated_zone(source.label) == UTC:
        late = step < HOUR / 2 and (first == step or (first % HOUR == step and last % HOUR == 0))
    else:
        late = (first == step or last == 0 < first) and (first - offset) % DAY != 0
    how = "runs up to midnight" if last == 0 and first != step else "is one step late"
    table.refuse(
        (times == times.iloc[0]) & late,
        source.clock,
        f"opens a series that {how}, as one does whose times are ends. {_ENDING}",
    )


def numbered_starts(
    table: Table,
    source: Source,
    written: pd.DataFrame,
    days: pd.Series,
    zone: tzinfo | None,
    hour_ending: bool | None,
) -> pd.Series:
    """Return the wall-clock starts of hours, half hours or quarter hours that are numbered."""
    numbers = written["number"]
    last = numbers.groupby(days).transform("max")
    per_day = next((n for n in (96, 48) if abs(last.median() - n) <= n / 24), 24)
    per_hour = per_day // 24
    if hour_ending is None:
        hour_ending = _counts_from_one(table, source, numbers, per_day)
    place = numbers - hour_ending
    table.refuse(
        (place < 0) | (place >= per_day + per_hour),
        source.clock,
        f"is not among a day's hours, counted from {int(hour_ending)}. Correct it.",
    )
    elapsed = seconds(((place + written["before"]) * DAY / per_day).round())

    # Where the clocks change, a day of 23 or 25 hours may be numbered straight through.
    count = last - hour_ending + 1
    long = count > per_day
    short = (count == per_day - per_hour) & (numbers.groupby(days).transform("nunique") == count)
    if zone is None:
        skips = [clock_changes(days + seconds(hour * HOUR), None)[0] for hour in (1, 2, 3)]
        unsure = (long | (short & pd.concat(skips, axis=1).any(axis=1))) & (numbers == last)
        table.refuse(
            unsure,
            source.clock,
            "ends a day that is not 24 hours long. Pass timezone, to place the clock change.",
        )
        return days + elapsed
    midnight = to_utc(days, zone, first=True)
    length = to_utc(days + seconds(DAY), zone, first=True) - midnight
    through = (long | short) & (length == seconds(count * DAY / per_day))
    table.refuse(
        (place >= per_day) & ~through,
        source.clock,
        f"is past the end of that day in {zone}. Correct it, or pass the file_timezone.",
    )
    steps = place[long].groupby(days[long]).diff().abs()
    if (steps <= 1).mean() > 0.8:
        table.refuse(
            (steps > per_day / 2) & (place[long] >= per_day),
            source.clock,
            "stands in the middle of its day. Give it the number of the hour that it repeats.",
        )
    return to_wall(midnight + elapsed, zone).where(through, days + elapsed)


def _counts_from_one(table: Table, source: Source, numbers: pd.Series, per_day: int) -> bool:
    if numbers.min() == 0:
        return False
    if numbers.max() < per_day and not source.marks_ends:
        if words(source.clock) & START:
            return False
        table.refuse(
            numbers == numbers.min(),
            source.clock,
            "may count from 0 or from 1. Pass hour_ending=True if hour 1 is 00:00 to 01:00, "
            "or False if it is 01:00 to 02:00.",
        )
    return True
