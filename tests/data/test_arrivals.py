"""Logs with one row per arrival."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from ace_gym import DataError
from ace_gym.data import hourly_arrivals

SECONDS = np.sort(np.random.default_rng(0).integers(0, 20 * 86400, 200))
LOG = [datetime(2024, 10, 15) + timedelta(seconds=int(second)) for second in SECONDS]
STAY = timedelta(minutes=47)


def counts(times):
    return [sum(t.hour == hour for t in times) for hour in range(24)]


STYLES = {
    "one column": ("arrival", str),
    "no header": ("", str),
    "commas in the date": ("when", "{:%a, %b %d, %Y %I:%M %p}".format),
    "quoted": ("id,when", '7,"{:%b %d, %Y %I:%M %p}"'.format),
    "title": ("Sessions, October\n\narrival", str),
    "date and time": ("Dato;Tid;kWh", "{:%d-%m-%Y;%H.%M};12,5".format),
    "clock only": ("time", "{:%H:%M}".format),
    "departures too": ("departure,arrival", lambda t: f"{t + STAY},{t}"),
    "plugged in and out": ("Plug in,Plug out", lambda t: f"{t},{t + STAY}"),
    "durations too": ("date,time,duration", "{:%F,%T},00:47:00".format),
    "intervals": ("session", lambda t: f"{t:%F %R} - {t + 9 * STAY:%F %R}"),
    "numbered hours": ("date,hour", lambda t: f"{t:%F},{t.hour + 1}"),
    "epoch": ("timestamp", lambda t: f"{t.replace(tzinfo=UTC).timestamp()}"),
}


@pytest.mark.parametrize("style", STYLES)
def test_spellings(write, style):
    header, spell = STYLES[style]
    result = hourly_arrivals(write([header, *map(spell, LOG)]))
    assert result.tolist() == counts(LOG)
    assert result.dtype == np.int64


def test_equal_rows_all_count_and_quiet_hours_are_zero(write):
    path = write(["arrival,bay", "2024-01-15 08:10,1", "2024-01-15 08:10,1", "2024-01-15 24:00,2"])
    assert hourly_arrivals(path).tolist() == [1, *[0] * 7, 2, *[0] * 15]


def test_rows_with_an_empty_time_are_not_counted(write):
    path = write(["arrival,bay", ",1", *(f"{t},2" for t in LOG), "n/a,2"])
    assert hourly_arrivals(path).tolist() == counts(LOG)


def test_column_and_where(write):
    lines = [f"{t},{t + STAY},{'AB'[i % 2]}" for i, t in enumerate(LOG)]
    path = write(["booked,served,site", *lines])
    served = [t + STAY for t in LOG]
    assert hourly_arrivals(path, "served", {"site": "B"}).tolist() == counts(served[1::2])
    assert hourly_arrivals(path, "served", {"site": ["A", "B"]}).tolist() == counts(served)
    with pytest.raises(DataError, match=r"line 2.*'booked'.*'served'.*Pass column"):
        hourly_arrivals(path)


def test_an_empty_column_of_arrivals_is_not_replaced_by_departures(write):
    with pytest.raises(DataError, match=r"line 2.*'departure'.*column"):
        hourly_arrivals(write(["arrival,departure", *(f",{t}" for t in LOG)]))


def test_utc_log_in_local_hours(write):
    local = [t.replace(tzinfo=UTC).astimezone(ZoneInfo("Europe/Zurich")) for t in LOG]
    path = write(["arrival", *(f"{t:%FT%T}Z" for t in LOG)])
    assert hourly_arrivals(path, timezone="Europe/Zurich").tolist() == counts(local)


def test_the_repeated_hour_is_settled_by_the_order_of_rows(write):
    zones = {"timezone": "UTC", "file_timezone": "Europe/Zurich"}
    lines = ["arrival", *(f"2024-10-27 {t}" for t in ("01:30", "02:40", "02:10", "02:50", "04:00"))]
    assert hourly_arrivals(write(lines), **zones)[[23, 0, 1, 3]].tolist() == [1, 1, 2, 1]
    assert hourly_arrivals(write(lines[:3]), timezone="Europe/Zurich")[1:3].tolist() == [1, 1]
    with pytest.raises(DataError, match=r"line 3: '2024-10-27 02:40'.*occurs twice"):
        hourly_arrivals(write(lines[:3]), **zones)


def test_hours_that_may_count_from_0_or_1(write):
    path = write(["date,hour", "2024-01-15,8", "2024-01-15,9"])
    with pytest.raises(DataError, match=r"line 2: '8'.*hour_ending"):
        hourly_arrivals(path)
    assert hourly_arrivals(path, hour_ending=True).nonzero()[0].tolist() == [7, 8]


@pytest.mark.parametrize("cell", ["soon", "2024-01-15", "2024-01-15 8:75"])
@pytest.mark.parametrize("place", [0, 100, 200])
def test_an_arrival_without_a_time(write, cell, place):
    lines = [f"{t},A" for t in LOG]
    lines.insert(place, f"{cell},A")
    with pytest.raises(DataError, match=f"line {place + 2}: '{cell}' in column 'arrival'"):
        hourly_arrivals(write(["arrival,site", *lines]))


def test_a_table_of_counts_is_not_a_log(write):
    path = write(["hour,customers", *(f"{hour},{hour * 3}" for hour in range(24))])
    with pytest.raises(DataError, match=r"evenly spaced.*hourly_profile"):
        hourly_arrivals(path)
    assert hourly_arrivals(path, "hour").tolist() == [1] * 24


@pytest.mark.parametrize("column", [None, "Customers"])
@pytest.mark.parametrize("hours", [range(24), range(7, 20), range(6, 22, 2)])
@pytest.mark.parametrize("spell", ["{0}".format, "{0:02}:00".format, "2024-01-10 {0:02}:00".format])
def test_counts_are_never_taken_for_rows_or_for_hours(write, spell, hours, column):
    path = write(["Hour,Customers", *(f"{spell(hour)},{hour % 6}" for hour in hours)])
    with pytest.raises(DataError, match="evenly spaced"):
        hourly_arrivals(path, column)


def test_counts_for_the_opening_hours_of_many_days_are_not_a_log(write):
    rows = [f"2024-01-{day} {hour}:00,{hour % 6}" for day in range(13, 20) for hour in range(7, 20)]
    with pytest.raises(DataError, match="evenly spaced"):
        hourly_arrivals(write(["Time,Customers", *rows]))
