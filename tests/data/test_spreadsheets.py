"""What a spreadsheet does to times, and the units that a file states."""

from datetime import datetime, timedelta

import pytest

from ace_gym import DataError
from ace_gym.data import hourly_profile

HOURS = [datetime(2024, 1, 13) + timedelta(hours=hour) for hour in range(72)]
EXPECTED = list(range(24))


@pytest.mark.parametrize("spelling", ["%F %T.%f", "%F %T", "%F %R"])
@pytest.mark.parametrize("minutes", [60, 15])
def test_times_that_drifted_in_a_fill_down_keep_their_hour(write, spelling, minutes):
    times = [HOURS[0] + timedelta(minutes=minutes * i) for i in range(72 * 60 // minutes)]
    rows = [
        f"{t - timedelta(microseconds=50 * i):{spelling}},{t.hour}" for i, t in enumerate(times)
    ]
    assert hourly_profile(write(["Time,Price", *rows])).tolist() == EXPECTED


def test_times_that_are_all_just_short_of_the_hour_may_be_ends(write):
    rows = [f"{t + timedelta(seconds=3599)},{t.hour}" for t in HOURS]
    path = write(["Time,Price", *rows])
    with pytest.raises(DataError, match=r"line 2.*hour_ending"):
        hourly_profile(path)
    assert hourly_profile(path, hour_ending=True).tolist() == EXPECTED
    assert hourly_profile(path, hour_ending=False).tolist() == [23, *range(23)]
    assert hourly_profile(write(["End,Price", *rows])).tolist() == EXPECTED


def test_the_last_minute_of_a_series_by_minutes_stays_in_its_hour(write):
    rows = [f"{t:%F %H}:{minute:02},{t.hour}" for t in HOURS[:24] for minute in range(60)]
    assert hourly_profile(write(["Time,Price", *rows])).tolist() == EXPECTED


@pytest.mark.parametrize("day", ["1899-12-30", "12/31/1899", "1900-01-01"])
def test_the_date_that_a_time_cell_is_given_is_no_date(write, day):
    rows = [f"{t:%F} 00:00:00,{day} {t:%T},{t.hour + t.day - 14}" for t in HOURS]
    assert hourly_profile(write(["Date,Time,Price", *rows])).tolist() == EXPECTED


@pytest.mark.parametrize(
    ("name", "cell", "other"),
    [
        ("Price (ct/kWh)", "{}", "cents/kwh"),
        ("Preis [€/kWh]", "{}", "kwh"),
        ("SpotPriceDKK", "{}", "dkk"),
        ("Price", "${}", "usd"),
        ("Price", "{}", None),
        ("SpotPriceEUR", "{}", None),
        ("Day-ahead [€/MWh]", "{} €", None),
    ],
)
def test_another_unit_is_refused_if_one_is_asked_for(write, name, cell, other):
    path = write([f"Time,{name}", *(f"{t},{cell.format(t.hour)}" for t in HOURS)])
    assert hourly_profile(path).tolist() == EXPECTED
    if other is None:
        assert hourly_profile(path, unit="EUR/MWh").tolist() == EXPECTED
    else:
        with pytest.raises(DataError, match=f"line 2.* is in {other}, not EUR/MWh"):
            hourly_profile(path, unit="EUR/MWh")


def test_a_summer_time_abbreviation_points_to_its_own_region(write):
    with pytest.raises(DataError, match="Did you mean 'Europe/Brussels'"):
        hourly_profile(write(["Time,Price"]), timezone="CEST")
