"""Time zones: their names, what a file says about its own, and the clock changes."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from ace_gym._errors import DataError, suggest
from ace_gym.data._names import words

_HOURS_AHEAD = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1}
_HOURS_AHEAD |= {"cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2, "eest": 3}
_HOURS_AHEAD |= {"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_HOURS_AHEAD |= {"jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}

# In a header these name a region's clock, summer time included.
_REGIONS = {
    "Europe/Brussels": {"cet", "cest", "mez", "mesz"},
    "Europe/Helsinki": {"eet", "eest"},
    "Europe/Lisbon": {"wet"},
    "Europe/London": {"bst"},
    "America/New_York": {"ept", "edt"},
    "America/Chicago": {"cpt", "cdt"},
    "America/Los_Angeles": {"ppt", "pdt"},
}
# Some publishers mean standard time all year by these, and others the local clock.
_STANDARD_TIMES = {"EST", "CST", "MST", "PST", "AEST", "IST", "JST"}
WINTER_NAMES = {"cet": "Europe/Brussels", "mez": "Europe/Brussels", "eet": "Europe/Helsinki"}
WINTER_NAMES |= {"wet": "Europe/Lisbon", "est": "America/New_York", "pst": "America/Los_Angeles"}
_CHANGING = (*_REGIONS, "Australia/Sydney", "Pacific/Auckland", "America/Santiago")


def find_zone(name: str | tzinfo | None, option: str) -> tzinfo | None:
    """Return the zone that an option names."""
    if name is None or isinstance(name, tzinfo):
        return name
    if zone := _named(str(name).strip()):
        return zone
    known = sorted(available_timezones())
    close = [key for key in known if key.lower().endswith("/" + str(name).lower())]
    close += [region for region, names in _REGIONS.items() if str(name).lower() in names]
    # A near miss among abbreviations, as EST for CEST, is another part of the world.
    advice = suggest(close[0] if close else name, [key for key in known if "/" in key])
    if not advice.startswith("Did"):
        advice = "Use a name such as 'Europe/Copenhagen', 'UTC' or 'UTC+1'."
    raise DataError(f"{option}={name!r} is not a time zone. {advice}")


def stated_zone(label: str) -> tzinfo | None:
    """Return the zone that a header or a title states, if any."""
    if (key := re.search(r"[A-Z][a-z]+(/[A-Z][\w-]+)+", label)) and (zone := _named(key[0])):
        return zone
    for region, abbreviations in _REGIONS.items():
        if words(label) & abbreviations:
            return ZoneInfo(region)
    if "local" in words(label) or len(re.findall(r"[+-] ?\d", label)) > 1:
        return None  # As in 'UTC+1/+2', the offset is not that of every row.
    if shifted := re.search(r"(utc|gmt) ?[+-] ?\d\d?(:?\d\d)?", label.lower()):
        return _named(shifted[0])
    return UTC if words(label) & {"utc", "gmt"} else None


def unclear_zone(label: str) -> str | None:
    """Return an abbreviation in the label that does not say whether summer time applies."""
    return next((word for word in re.findall("[A-Z]+", label) if word in _STANDARD_TIMES), None)


def out_of_season(abbreviation: str, wall: pd.Series) -> pd.Series:
    """Mark times that carry a name such as CET although its region is on summer time."""
    region = WINTER_NAMES.get(abbreviation.lower())
    if region is None:
        return pd.Series(False, index=wall.index)
    ahead = wall - to_utc(wall, ZoneInfo(region), first=False)
    return ahead > ZoneInfo(region).utcoffset(datetime(2024, 1, 1))


def offset_of(text: str, likely: Iterable[tzinfo | None] = ()) -> float:
    """Return the seconds ahead of UTC, or NaN. The `likely` zones explain their own names."""
    text = text.lower().replace(" ", "")
    if found := re.fullmatch(r"(?:utc|gmt)?([+-])(\d\d?):?(\d\d)?", text):
        seconds = 3600 * int(found[2]) + 60 * int(found[3] or 0)
        return int(found[1] + "1") * seconds if seconds <= 14 * 3600 else np.nan
    for zone in filter(None, likely):
        for month in (1, 7):
            moment = datetime(2024, month, 1, tzinfo=zone)
            if (moment.tzname() or "").lower() == text:
                return (moment.utcoffset() or timedelta()).total_seconds()
    return 3600 * _HOURS_AHEAD.get(text, np.nan)


def to_utc(wall: pd.Series, zone: tzinfo, *, first: bool) -> pd.Series:
    """Return UTC times: NaT in a skipped hour, the `first` or second pass of a repeated one."""
    summer = np.full(len(wall), first)
    local = wall.dt.tz_localize(zone, ambiguous=summer, nonexistent="NaT")
    return local.dt.tz_convert(UTC).dt.tz_localize(None)


def to_wall(utc: pd.Series, zone: tzinfo) -> pd.Series:
    """Return what the zone's clocks show at these UTC times."""
    return utc.dt.tz_localize(UTC).dt.tz_convert(zone).dt.tz_localize(None)


def clock_changes(wall: pd.Series, zone: tzinfo | None) -> tuple[pd.Series, pd.Series]:
    """Mark the times that are skipped, and repeated, in the zone or else in any common one."""
    hours = wall.dt.floor("15min")
    distinct = hours.drop_duplicates()
    if zone is None:
        distinct = distinct[distinct.dt.day_of_week >= 5]  # Those zones change at weekends.
    if distinct.empty:
        return hours.isin([]), hours.isin([])
    skipped, repeated = [], []
    for candidate in [zone] if zone else map(ZoneInfo, _CHANGING):
        first, second = (to_utc(distinct, candidate, first=which) for which in (True, False))
        skipped += list(distinct[first.isna()])
        repeated += list(distinct[first.notna() & (first != second)])
    return hours.isin(skipped), hours.isin(repeated)


def _named(name: str) -> tzinfo | None:
    if re.match("(?i)(utc|gmt)? ?[+-]|(utc|z)$", name):
        offset = offset_of(name)
        return None if np.isnan(offset) else timezone(timedelta(seconds=offset))
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        key = next((key for key in available_timezones() if key.lower() == name.lower()), None)
        return ZoneInfo(key) if key else None
