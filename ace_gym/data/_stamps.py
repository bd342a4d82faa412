"""The spellings of a date, a time of day and an interval within one cell."""

import re
import unicodedata
from datetime import date, datetime
from functools import lru_cache
from typing import NamedTuple

from dateutil.parser import parse

HOUR = 3600
DAY = 24 * HOUR

_MONTHS = (
    "january januar janvier enero gennaio januari janeiro jänner",
    "february februar février febrero febbraio februari fevereiro",
    "march märz mrz mars marzo maart mrt marts março",
    "april avril abril aprile",
    "may mai mayo maggio mei maj maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre desember dezembro",
)

_WORD = r"[^\W\d_]{3,10}\.?"
_DAY = r"\d\d?(?:st|nd|rd|th|er|\.)?"
_YEAR = r"(?:\d{4}|\d\d(?![\d:]))"
_DATE = "|".join(
    (
        r"\d{4}[-/.年] ?\d\d?[-/.月] ?\d\d?[日.]?",
        rf"\d\d?[-/.] ?\d\d?[-/.] ?{_YEAR}",
        rf"{_DAY}[-/ ]?(?:de )?{_WORD},?[-/ ]?(?:de )?{_YEAR}",
        rf"{_WORD}[-/ ]{_DAY},?[-/ ]{_YEAR}",
        rf"\d{{4}}[-/ ]{_WORD}[-/ ]\d\d?",
        r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d",
    )
)
_CLOCK = (
    r"(?:\d\d?(?:[:.h]\d\d?(?:[:.]\d\d(?:[.,]\d+)?)?|h|[ab](?::\d\d)?)?|\d{4}|\d{6})"
    r"(?: ?[ap]\.? ?m\.?| uhr)?"
)
_ZONE = (
    r"(?:utc|gmt)? ?[+-]\d\d?(?::?\d\d)?|z|utc|[cew]et/[cew]est|[a-z]{1,3}t|mes?z"
    r"|(?:africa|america|asia|atlantic|australia|europe|pacific|us)/[a-z_/]+"
)
# Marks on the passes of the hour that repeats. The order of the rows tells which is which.
REPEAT = r" ?(?:\*{1,2}|[abx'r]|bis|\(?(?:dst|std)\)?|\([12ab]\))"
_JOIN = r"(?:t|,? (?:at |um |kl\.? |- )?|[,_:-]|(?<=\d{8})|(?<=日))"


def _grammar(zone: str) -> re.Pattern[str]:
    return re.compile(
        rf"(?:(?:[^\W\d_]{{2,12}}\.?,? )??(?P<date>{_DATE})(?:{_JOIN}|$))?"
        rf"(?:(?P<clock>{_CLOCK})(?: ?\(?(?P<zone>{zone})\)?)?(?: [a-z]{{3,4}}| ?\[\S+\])??"
        rf"(?: ?(?:-|/|to|bis) ?(?:(?P<end_date>{_DATE}){_JOIN})?(?P<end>{_CLOCK})"
        rf"(?: ?\(?(?P<end_zone>{_ZONE})\)?)?)?)?"
    )


# In '10:00-11:00' the tail is the end of an interval or an offset; only the column can tell.
_WITH_OFFSETS = _grammar(_ZONE)
_WITH_ENDS = _grammar(rf"(?! ?-)(?:{_ZONE})")
_MARK = re.compile(rf"(?:(?<=\d)|(?<=[ap]m)){REPEAT}(?=$| ?- ?\d|:\d\d)")
# What programs print around a time, such as Timestamp('...'), [...] or JavaScript's zone name.
_WRAPPED = re.compile(
    r"[\w.]+\(['\"](.*?)['\"].*\)|(?:~[un])?\[(.*)\]|(.*[+-]\d{4}) (?:\(.*\)|[+-]\d+|\w+ m=.*)"
)
_CONSTRUCTED = re.compile(r"(?:datetime\.)?datetime\((\d{4}(?:, ?\d+){4,6})(, tzinfo=.*utc)?\)")
_MILLISECONDS = re.compile(r"\\?/date\((\d{12,13})([+-][01]\d[0-5]\d)?\)\\?/")
_IN_WORDS = re.compile(r"(?=.*[a-z]{3})(?=.*\b\d\d?:\d\d).*\b(?:19|20)\d\d\b")
_CLOCK_FIRST = re.compile(rf"(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?),? ({_DATE})")
# What spreadsheets and libraries put before a time that has no date.
_NO_DAY = re.compile(r".*1899.*|1900-01-0[01]")
_UNLIKE_DAYS = (datetime(2000, 1, 1), datetime(2004, 3, 2))
_DASHES = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-"))


class Stamp(NamedTuple):
    """The parts of a cell. The date stays text, as its order depends on the other rows."""

    date: str | None
    second: int | None
    zone: str | None
    length: int | None


def read_stamp(cell: str, *, offsets: bool = True) -> Stamp | None:
    """Split a cell into its parts, or return None if it is no date and no time."""
    if len(cell) > 150:
        return None
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_DASHES)
    text = " ".join(cell.lower().split())
    found = (_WITH_OFFSETS if offsets else _WITH_ENDS).fullmatch(text)
    if found is None or found["zone"] == "dst":
        plainer = _respell(text)
        return read_stamp(plainer, offsets=offsets) if plainer and plainer != text else None

    day, clock, zone, end = found.group("date", "clock", "zone", "end")
    if clock is None:
        return Stamp(day, None, None, None) if day else None
    if day and _NO_DAY.fullmatch(day):
        day = None
    if day is None and offsets and zone and zone[0] == "-":
        return read_stamp(text, offsets=False)
    if day is None and end is None and not re.search("[:hm]", clock):
        return None  # A bare number.
    if end and end[-1] in "m." and clock[-1] not in "m.":
        return None  # In '1-2 pm' the start has no half of the day of its own.
    start = read_clock(clock)
    stop = read_clock(end) if end else start
    if start is None or stop is None:
        return None
    length = None
    if end:
        length = (stop - start) % DAY
        if length == 0 and (stop > start or found["end_date"] not in (None, day)):
            length = DAY
        elif 0 < start - stop < HOUR and found["end_date"] in (None, day):
            length = HOUR - (start - stop)  # As in '02:45-02:00', when the clocks go back.
    return Stamp(day, start, zone or found["end_zone"], length)


def _respell(text: str) -> str | None:
    """Return a time that the grammar does not take in a spelling that it may, or None."""
    if _MARK.search(text):
        return _MARK.sub("", text)
    if found := _WRAPPED.fullmatch(text):
        return found[found.lastindex or 0]
    if found := _CLOCK_FIRST.fullmatch(text):
        return f"{found[2]} {found[1]}"
    if found := _CONSTRUCTED.fullmatch(text):
        return "{}-{}-{} {}:{:0>2}".format(*re.findall(r"\d+", found[1])) + "z" * bool(found[2])
    if found := _MILLISECONDS.fullmatch(text):
        zone = datetime.strptime(found[2] or "Z", "%z").tzinfo
        return datetime.fromtimestamp(int(found[1]) // 1000, zone).isoformat()
    return _from_words(text) if _IN_WORDS.match(text) else None


def _from_words(text: str) -> str | None:
    """Respell a whole date with its month's name, and a time, in whatever order they come."""
    zones = []

    def note(name: str | None, offset: int | None) -> None:
        sign, minutes = "-+"[(offset or 0) >= 0], abs(offset or 0) // 60
        zones.append(
            name or "" if offset is None else f"{sign}{minutes // 60:02}:{minutes % 60:02}"
        )

    # dateutil takes GMT+1 to be west of Greenwich, and fills in what a text leaves out.
    text = re.sub(r"(gmt|utc) ?(?=[+-])|(?<=:\d\d:\d\d):\d{3}", "", text).upper()
    try:
        one, other = (parse(text, default=day, tzinfos=note) for day in _UNLIKE_DAYS)
    except (ValueError, OverflowError):
        return None
    named = re.search(_MONTHS[one.month - 1][:3], text.lower())
    return f"{one:%Y-%m-%d %H:%M:%S} {''.join(zones[:1])}" if named and one == other else None


def read_stamps(cells: list[str]) -> list[Stamp | None]:
    """Read a column's cells, deciding once whether a tail like '-05:00' is an offset."""
    stamps = [read_stamp(cell) for cell in cells]
    tailed = [
        cell
        for cell, stamp in zip(cells, stamps, strict=True)
        if stamp and stamp.zone and stamp.zone.strip()[0] == "-" and stamp.length is None
    ]
    ends = (read_stamp(cell, offsets=False) for cell in tailed)
    if tailed and all(end and end.length is not None and end.length <= 2 * HOUR for end in ends):
        return [read_stamp(cell, offsets=False) for cell in cells]
    return stamps


@lru_cache(maxsize=4096)
def read_clock(text: str) -> int | None:
    """Return the seconds since midnight, up to 24:00, or None if there is no such time."""
    fields = re.findall(r"\d\d?", text)[:3]
    hour, minute, second = [*map(int, fields), 0, 0][:3]
    if half := re.search(r"([ap])\.? ?m", text):
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (half[1] == "p")
    total = hour * HOUR + minute * 60 + min(second, 59)
    return total if minute < 60 and second <= 60 and total <= DAY else None


def read_date(text: str, order: str) -> date | None:
    """Return the date, or None. `order`, such as 'dmy', is used where the text leaves it open."""
    fields = re.findall(r"\d+", text)
    if name := re.search(r"[^\W\d_]{3,}", re.sub(r"(?<=\d)(st|nd|rd|th|er)\b", "", text)):
        months = [
            number
            for number, spellings in enumerate(_MONTHS, 1)
            if any(spelling.startswith(name[0]) for spelling in spellings.split())
        ]
        if len(months) != 1:
            return None
        fields.insert(1, str(months[0]))
        order = "dmy"
    elif len(fields) == 1:
        fields = [text[:4], text[4:6], text[6:]]
    if len(fields[0]) == 4:
        order = "ymd"
    year, month, day = (int(fields[order.index(part)]) for part in "ymd")
    if len(fields[order.index("y")]) == 2:
        year += 2000 if year < 70 else 1900
    try:
        return date(year, month, day) if 1900 <= year < 2200 else None
    except ValueError:
        return None
