"""Which columns hold the time of a row."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ace_gym.data import _names
from ace_gym.data._names import words
from ace_gym.data._stamps import REPEAT, read_stamp
from ace_gym.data._table import Table, mostly
from ace_gym.data._zones import offset_of, stated_zone

HOUR_NUMBER = re.compile(
    rf"(?:he?|hour)? ?(\d{{1,3}})(?:[.,]0)?(?:{REPEAT})?(?: ?q[1-4])?", re.IGNORECASE
)
PART_NUMBER = re.compile(r"[q:]?\d\d?(?:\.0| ?- ?:?\d\d)?|100", re.IGNORECASE)
MOST_PARTS = 12  # of an hour: five minutes each
BARE_CLOCK = re.compile(r"(\d\d?)\.?([0-5]\d)(?:\.\d\d)?")
# Seconds or finer since 1970, and a spreadsheet's days since 1900.
EPOCH = re.compile(r"(\d{9}|1\d{9}|20\d{8})(?:\d{3}){0,3}(?:[.,]\d+)?")
SERIAL = re.compile(r"([2-6]\d{4})(?:[.,](\d+))?")

_PARTS = {
    "minute": _names.MINUTE,
    "hour": _names.HOUR,
    "year": _names.YEAR,
    "month": _names.MONTH,
    "day": _names.DAY,
}


@dataclass(frozen=True)
class Source:
    """The columns that together give one time for each row. `part` numbers an hour's rows."""

    clock: str
    date: tuple[str, ...] = ()
    minute: str | None = None
    part: str | None = None
    half: str | None = None
    zone: str | None = None

    @property
    def columns(self) -> list[str]:
        others = (self.minute, self.part, self.half, self.zone)
        return [*self.date, self.clock, *filter(None, others)]

    @property
    def label(self) -> str:
        return " ".join((*self.date, self.clock))

    @property
    def marks_ends(self) -> bool:
        said = words(self.clock)
        if len(said) > 2:
            said -= {"to"}  # As in 'converted to CET'.
        return bool(said & _names.END and not said & _names.START)


def time_columns(table: Table, skip: Collection[str] = ()) -> dict[str, str]:
    """Return the role of every column that holds a time or a part of one."""
    roles = {name: _role(table, name, asked=False) for name in table.names if name not in skip}
    return {name: role for name, role in roles.items() if role}


def find_sources(table: Table, roles: dict[str, str], asked: object, option: str) -> list[Source]:
    """Return the sources that could be meant: the one `asked` for, or the likeliest ones."""
    names = [] if asked is None else table.find_all(asked)
    chosen = {name: _role(table, name, asked=True) for name in names}
    if table.across:
        chosen = {table.across[0]: _role(table, table.across[0], asked=True)} | chosen
    for name, role in chosen.items():
        if role is None:
            line = (table.cells[name] != "").idxmax()
            raise table.error(
                line,
                f"{table.cells.at[line, name]!r} in column {name!r} is not a time. "
                f"Pass another {option}, or write times like 2024-01-31 13:00.",
            )

    chosen, roles = _hours_and_parts(table, chosen), _hours_and_parts(table, roles)

    def having(*wanted: str) -> list[str]:
        return [n for n in chosen if chosen[n] in wanted] or [
            n for n in roles if roles[n] in wanted
        ]

    def first(role: str) -> str | None:
        return next(iter(having(role)), None)

    clocks = [n for n in chosen if chosen[n] in ("stamp", "clock", "hour")]
    if not clocks:
        # A date that is the same all the way down, such as that of the export, is no row's time.
        varied = [n for n in having("stamp") if table.cells[n].nunique() > 1]
        parts = having("clock") or having("hour") or [n for n in chosen if chosen[n] == "part"]
        if "date" in chosen.values():
            clocks = parts
        elif varied and having("date"):
            clocks = varied + having("clock")
        else:
            clocks = varied or parts or having("stamp")
    if not clocks:
        line = table.cells.index[0]
        raise table.error(
            line,
            f"{list(table.cells.loc[line])[:6]} has no time of day that can be read. Write each "
            f"row's like 2024-01-31 13:00, with the year, or pass {option}, one of {table.names}.",
        )

    sources = []
    for clock in clocks:
        role = chosen.get(clock) or roles[clock]
        source = Source(clock, half=first("half"), zone=first("zone"))
        if role != "stamp":
            pieces = tuple(filter(None, map(first, ("year", "month", "day"))))
            date = _nearest(table, clock, having("date")) or pieces * (len(pieces) == 3)
            source = replace(source, date=date)
        part, minute = first("part"), first("minute") if role == "hour" else None
        if minute and not _is_time_of_day(table, clock, minute):
            part, minute = minute, None
        source = replace(source, minute=minute, part=part if part != clock else None)
        sources.append(source)
    sources = [source for source in sources if not words(source.clock) & _names.EDITS] or sources
    sources = [source for source in sources if not source.marks_ends] or sources
    if len(sources) == 2 and sum(bool(words(s.label) & {"utc", "gmt"}) for s in sources) == 1:
        return sources  # Perhaps a UTC column and its local twin.
    starts = [source for source in sources if words(source.clock) & _names.START]
    return starts or sources


def _hours_and_parts(table: Table, roles: Mapping[str, Any]) -> dict[str, Any]:
    """Beside a column of hours, take one such as 'Period' for the parts of each hour."""
    clocks = [name for name, role in roles.items() if role in ("stamp", "clock", "hour")]
    numbered = [name for name in clocks if roles[name] == "hour"]
    parts = [
        name for name in numbered if words(name) & _names.PART or not words(name) & _names.HOUR
    ]
    if len(parts) == len(clocks):  # The one with the most numbers counts the hours.
        parts = sorted(parts, key=lambda name: -table.cells[name].nunique())[1:]
    return {**roles, **dict.fromkeys(parts, "part")}


def _is_time_of_day(table: Table, hour: str, minute: str) -> bool:
    """Tell 0:00 to 24:00 from hours that are numbered from 1, or minutes that run up to 60."""
    hours, minutes = (pd.to_numeric(table.cells[name], errors="coerce") for name in (hour, minute))
    from_one = hours.min() == 1 and ((hours == 24) & (minutes > 0)).any()
    return not (from_one or (minutes == 60).any())


def _nearest(table: Table, clock: str, dates: list[str]) -> tuple[str, ...]:
    """Return the date column that goes with a clock column: by its name, then by its place."""
    place = table.names.index

    def distance(date: str) -> tuple[int, float]:
        return -len(words(date) & words(clock)), abs(place(date) + 0.25 - place(clock))

    return (min(dates, key=distance),) if dates else ()


def _role(table: Table, name: str, *, asked: bool) -> str | None:
    """Return what part of a time the column holds, judged by its cells and its name."""
    said, sample = words(name), table.sample(name)
    # Plain numbers are times only under a name that says so: 'hour', but not 'price per hour'.
    plain = asked or (bool(said) and said <= _names.QUALIFIERS | _names.MINUTE)
    timely = asked or bool(said & _names.TIME)

    def like(pattern: re.Pattern[str] | str) -> bool:
        return mostly(sample, re.compile(pattern).fullmatch)

    if mostly(sample, read_stamp) and (timely or not like(r"\d{8}")):
        stamps = [stamp for stamp in map(read_stamp, sample) if stamp]
        if 2 * sum(stamp.date is not None for stamp in stamps) >= len(stamps):
            return "stamp" if any(stamp.second for stamp in stamps) else "date"
        return "clock" if asked or not said & _names.DURATION else None
    if timely and like(EPOCH):
        return "stamp"
    if (plain or said & _names.DATE) and like(SERIAL):
        return "date" if all(map(str.isdigit, sample)) else "stamp"
    if plain and said & _names.PART and said & _names.MINUTE and like(PART_NUMBER):
        return "part"  # As in '15-minute interval'.
    if plain and like(r"\d{1,4}"):
        for role, vocabulary in _PARTS.items():
            if said & vocabulary:
                return role
    if plain and (asked or said & _names.HOUR) and (like(HOUR_NUMBER) or like(BARE_CLOCK)):
        return "hour"
    if like("[Qq][1-4]") or ((asked or (plain and said & _names.PART)) and like(PART_NUMBER)):
        return "part"
    if like("(?i)[ap]m"):
        return "half"
    zoned = said & _names.ZONE and said != {"zone"}
    if zoned and mostly(sample, lambda cell: not np.isnan(offset_of(cell)) or _is_key(cell)):
        return "zone"
    return None


def _is_key(cell: str) -> bool:
    return "/" in cell and stated_zone(cell) is not None
