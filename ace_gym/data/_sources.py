"""Which columns hold the time of a row."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from ace_gym.data import _names
from ace_gym.data._names import words
from ace_gym.data._stamps import read_stamp
from ace_gym.data._table import Table, as_list, mostly
from ace_gym.data._zones import offset_of, stated_zone

HOUR_NUMBER = re.compile(r"(?:he?|hour)? ?(\d{1,3})(?:[.,]0)?[ab*]?", re.IGNORECASE)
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
    """The columns that together give one time for each row."""

    clock: str
    date: tuple[str, ...] = ()
    minute: str | None = None
    half: str | None = None
    zone: str | None = None

    @property
    def columns(self) -> list[str]:
        return [
            name for name in (*self.date, self.clock, self.minute, self.half, self.zone) if name
        ]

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
    names = [] if asked is None else [table.find(name) for name in as_list(asked)]
    chosen = {name: _role(table, name, asked=True) for name in names}
    for name, role in chosen.items():
        if role is None:
            line = (table.cells[name] != "").idxmax()
            raise table.error(
                line,
                f"{table.cells.at[line, name]!r} in column {name!r} is not a time. "
                f"Pass another {option}, or write times like 2024-01-31 13:00.",
            )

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
        parts = having("clock") or having("hour")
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
            source = replace(source, date=date, minute=first("minute") if role == "hour" else None)
        sources.append(source)
    sources = [source for source in sources if not words(source.clock) & _names.EDITS] or sources
    sources = [source for source in sources if not source.marks_ends] or sources
    if len(sources) == 2 and sum(bool(words(s.label) & {"utc", "gmt"}) for s in sources) == 1:
        return sources  # Perhaps a UTC column and its local twin.
    starts = [source for source in sources if words(source.clock) & _names.START]
    return starts or sources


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
    if plain and like(r"\d{1,4}"):
        for role, vocabulary in _PARTS.items():
            if said & vocabulary:
                return role
    if plain and (asked or said & _names.HOUR) and (like(HOUR_NUMBER) or like(BARE_CLOCK)):
        return "hour"
    if like("(?i)[ap]m"):
        return "half"
    zoned = said & _names.ZONE and said != {"zone"}
    if zoned and mostly(sample, lambda cell: not np.isnan(offset_of(cell)) or _is_key(cell)):
        return "zone"
    return None


def _is_key(cell: str) -> bool:
    return "/" in cell and stated_zone(cell) is not None
