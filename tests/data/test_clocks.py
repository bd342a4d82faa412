"""Zones and clock changes, against the standard library's datetime."""

from datetime import UTC, datetime, timedelta
from statistics import fmean
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from ace_gym import DataError
from ace_gym.data import hourly_profile

HOUR = timedelta(hours=1)
BERLIN = "Europe/Berlin"
CHANGES = [
    (BERLIN, "2024-03-30"),
    (BERLIN, "2024-10-26"),
    ("America/New_York", "2024-03-09"),
    ("America/New_York", "2024-11-02"),
    ("Australia/Sydney", "2024-04-06"),
]


def series(zone, day, per_hour=1):
    """Three local days of (time, value)."""
    start = datetime.fromisoformat(day).replace(tzinfo=ZoneInfo(zone))
    times = [start.astimezone(UTC) + i * HOUR / per_hour for i in range(73 * per_hour)]
    values = np.random.default_rng(0).integers(0, 20_000, len(times)) / 100
    local = [t.astimezone(start.tzinfo) for t in times]
    return [(t, v) for t, v in zip(local, values, strict=True) if (t - start).days < 3]


def check(profile, rows, zone):
    hours = [(t.astimezone(ZoneInfo(zone)).hour, v) for t, v in rows]
    np.testing.assert_allclose(profile, [fmean(v for h, v in hours if h == i) for i in range(24)])


@pytest.mark.parametrize(("zone", "day"), CHANGES)
@pytest.mark.parametrize("per_hour", [1, 4])
@pytest.mark.parametrize("order", [1, -1])
def test_local_times_without_offsets(write, zone, day, per_hour, order):
    rows = series(zone, day, per_hour)
    path = write(["time,price", *(f"{t:%Y-%m-%d %H:%M},{v}" for t, v in rows[::order])])
    check(hourly_profile(path), rows, zone)
    check(hourly_profile(path, timezone="UTC", file_timezone=zone), rows, "UTC")


@pytest.mark.parametrize(("zone", "day"), CHANGES)
@pytest.mark.parametrize("spelling", ["%Y-%m-%d %H:%M%z", "%Y-%m-%d %H:%M %Z", "%Y-%m-%d %H:%M,%Z"])
def test_offsets_and_abbreviations(write, zone, day, spelling):
    rows = series(zone, day)
    header = "time,Time Zone,price" if "," in spelling else "time,price"
    path = write([header, *(f"{t.strftime(spelling)},{v}" for t, v in rows)])
    check(hourly_profile(path), rows, zone)
    check(hourly_profile(path, timezone="Asia/Tokyo"), rows, "Asia/Tokyo")


@pytest.mark.parametrize("header", ["HourUTC", "HOURUTC", "time (GMT)", "All times in UTC\ntime"])
def test_the_file_states_its_zone(write, header):
    rows = series(BERLIN, "2024-10-26")
    path = write([f"{header},price", *(f"{t.astimezone(UTC):%F %R},{v}" for t, v in rows)])
    check(hourly_profile(path, timezone=BERLIN), rows, BERLIN)
    check(hourly_profile(path), rows, "UTC")


@pytest.mark.parametrize("title", ["Exported 2024-11-05 10:15 UTC", "Time of export,10:15 UTC"])
def test_the_zone_of_an_export_time_is_not_the_rows(write, title):
    rows = series(BERLIN, "2024-07-01")
    path = write([title, "time,price", *(f"{t:%F %R},{v}" for t, v in rows)])
    check(hourly_profile(path, timezone=BERLIN), rows, BERLIN)


@pytest.mark.parametrize(("zone", "day"), CHANGES[:2])
@pytest.mark.parametrize("header", ["utc,local", "Start (UTC),Local time"])
def test_utc_beside_local(write, zone, day, header):
    rows = series(zone, day)
    lines = [f"{t.astimezone(UTC):%F %R},{t:%F %R},{v}" for t, v in rows]
    path = write([f"{header},price", *lines])
    check(hourly_profile(path), rows, zone)
    check(hourly_profile(path, timezone="Europe/London"), rows, "Europe/London")


def test_an_empty_row_for_the_skipped_hour(write):
    rows = series(BERLIN, "2024-03-30")
    lines = [f"{t:%d.%m.%Y %R} - {t + HOUR:%d.%m.%Y %R},{v}" for t, v in rows]
    lines.insert(26, "31.03.2024 02:00 - 31.03.2024 03:00,")
    path = write(["MTU (CET/CEST),price", *lines])
    check(hourly_profile(path), rows, BERLIN)
    check(hourly_profile(path, timezone="UTC"), rows, "UTC")


@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("equal", [False, True])
def test_a_repeated_hour_is_not_a_repeated_row(write, copies, equal):
    rows = series(BERLIN, "2024-10-26")
    if equal:
        rows[27] = (rows[27][0], rows[26][1])
    lines = [f"{t:%F %R},{v}" for t, v in rows] * copies
    check(hourly_profile(write(["time,price", *lines])), rows, BERLIN)


@pytest.mark.parametrize(("zone", "day"), CHANGES[:2])
def test_days_numbered_to_23_or_25(write, zone, day):
    rows = series(zone, day)
    days = [t.date() for t, _ in rows]
    lines = [f"{t:%F},{days[: i + 1].count(t.date())},{v}" for i, (t, v) in enumerate(rows)]
    path = write(["date,hour,price", *lines])
    check(hourly_profile(path, timezone=zone), rows, zone)
    with pytest.raises(DataError, match=r"line (48: '23'|50: '25').*Pass timezone"):
        hourly_profile(path)


@pytest.mark.parametrize(("zone", "day"), CHANGES[2:4])
@pytest.mark.parametrize("spelling", ["{}", "{:02}:00"])
def test_hours_ending_by_the_wall_clock(write, zone, day, spelling):
    rows = series(zone, day)
    lines = [f"{t:%F},{spelling.format(t.hour + 1)},{v}" for t, v in rows]
    path = write(["Delivery Date,Hour Ending,price", *lines])
    check(hourly_profile(path), rows, zone)
    check(hourly_profile(path, timezone=zone), rows, zone)


@pytest.mark.parametrize(("zone", "day"), CHANGES[:4])
@pytest.mark.parametrize("spelling", ["%F %R%z", "%F %R"])
def test_ends_by_the_clock_that_runs_after_the_change(write, zone, day, spelling):
    rows = series(zone, day)
    ends = [((t.astimezone(UTC) + HOUR).astimezone(t.tzinfo), v) for t, v in rows]
    path = write(["time,price", *(f"{t.strftime(spelling)},{v}" for t, v in ends)])
    check(hourly_profile(path, hour_ending=True, timezone=zone), rows, zone)
    if "%z" in spelling or day != "2024-10-26":
        check(hourly_profile(path, hour_ending=True), rows, zone)
    else:  # London's hours ending by the wall clock read the same.
        with pytest.raises(DataError, match=r"line 28: '2024-10-27 02:00'.*Pass timezone"):
            hourly_profile(path, hour_ending=True)


def test_the_order_of_day_and_month_is_asked_only_if_it_matters(write):
    rows = series("UTC", "2024-07-01")
    path = write(["utc,price", *(f"{t:%d/%m/%Y %R},{v}" for t, v in rows)])
    check(hourly_profile(path, timezone="Asia/Tokyo"), rows, "Asia/Tokyo")
    check(hourly_profile(path, timezone=BERLIN, day_first=True), rows, BERLIN)
    with pytest.raises(DataError, match=r"line 2: '01/07/2024'.*2024-07-01 or 2024-01-07.*day_f"):
        hourly_profile(path, timezone=BERLIN)


def test_a_skipped_hour_with_a_value_betrays_another_zone(write):
    rows = series("UTC", "2024-03-30")
    path = write(["time,price", *(f"{t:%F %R},{v}" for t, v in rows)])
    with pytest.raises(DataError, match=r"line 28: '2024-03-31 02:00'.*file_timezone"):
        hourly_profile(path, timezone=BERLIN)
    check(hourly_profile(path, timezone=BERLIN, file_timezone="UTC"), rows, BERLIN)


def test_offsets_of_several_zones_need_a_timezone(write):
    rows = series(BERLIN, "2024-07-01")
    lines = [f"{t if i % 2 else t.astimezone(UTC)},{v}" for i, (t, v) in enumerate(rows)]
    path = write(["time,price", *lines])
    check(hourly_profile(path, timezone=BERLIN), rows, BERLIN)
    with pytest.raises(DataError, match=r"line 3.*Pass timezone"):
        hourly_profile(path)


def test_standard_time_in_a_header_needs_a_file_timezone(write):
    rows = series("Etc/GMT+5", "2024-07-01")
    path = write(["time (EST),price", *(f"{t:%F %R},{v}" for t, v in rows)])
    check(hourly_profile(path, timezone="UTC", file_timezone="UTC-5"), rows, "UTC")
    with pytest.raises(DataError, match=r"EST.*file_timezone"):
        hourly_profile(path, timezone="UTC")


@pytest.mark.parametrize(("zone", "day"), CHANGES[:2])
def test_intervals_that_name_their_zone_only_at_the_change(write, zone, day):
    def spell(t):
        near = t.weekday() == 6 and 1 <= t.hour <= 3
        return f"{t:%d/%m/%Y %T}" + near * f" ({t:%Z})"

    rows = series(zone, day, per_hour=4)
    ends = [(t.astimezone(UTC) + HOUR / 4).astimezone(t.tzinfo) for t, _ in rows]
    lines = [f"{spell(t)} - {spell(end)},{v}" for (t, v), end in zip(rows, ends, strict=True)]
    path = write(["MTU (CET/CEST),price", *lines])
    check(hourly_profile(path), rows, zone)
    check(hourly_profile(path, timezone="UTC"), rows, "UTC")


def test_winter_time_named_in_summer(write):
    rows = series(BERLIN, "2024-07-01")
    path = write(["time,price", *(f"{t:%F %R} (CET/CEST),{v}" for t, v in rows)])
    check(hourly_profile(path, timezone="UTC"), rows, "UTC")
    path = write(["time,price", *(f"{t:%F %R} (CET),{v}" for t, v in rows)])
    check(hourly_profile(path, timezone="UTC", file_timezone=BERLIN), rows, "UTC")
    with pytest.raises(DataError, match=r"line 2.*winter time.*file_timezone"):
        hourly_profile(path, timezone=BERLIN)
