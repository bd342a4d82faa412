"""Raw exports, against published figures and against slicing the known layouts by hand."""

from statistics import fmean

import numpy as np
import pytest

from ace_gym import DataError
from ace_gym.data import hourly_arrivals, hourly_profile

PRICES = """67.3 62.9 60.3 58.1 57.8 61.5 72.9 86.6 86.7 73.9 61.8 53.8
48.5 45.7 47.0 53.5 64.8 85.2 97.7 106.4 103.0 89.4 79.8 71.0"""
ARRIVALS = "12 16 7 5 4 13 30 35 65 105 99 141 133 124 128 153 145 149 156 114 79 90 48 27"
ENERGINET = [f"energinet_elspotprices_2024-{days}.csv" for days in ("03-25_31", "10-21_31")]


def rows(path):
    return [line.split(";") for line in path.read_text("utf-8").splitlines()[1:]]


def means(table, time, value):
    return [
        fmean(
            float(row[value].replace(".", "").replace(",", "."))
            for row in table
            if int(row[time][11:13]) == hour
        )
        for hour in range(24)
    ]


def test_danish_year_gives_the_default_prices(public_data):
    profile = hourly_profile(public_data("dk1_day_ahead_2024.csv"), timezone="Europe/Copenhagen")
    assert profile.round(1).tolist() == [float(price) for price in PRICES.split()]


@pytest.mark.parametrize("timezone", [None, "Europe/Zurich"])
def test_charging_sessions_give_the_default_arrivals(public_data, timezone):
    counts = hourly_arrivals(public_data("epfl_fast_charging_sessions.csv"), timezone=timezone)
    assert counts.tolist() == [int(count) for count in ARRIVALS.split()]


@pytest.mark.parametrize("name", ENERGINET)
@pytest.mark.parametrize(
    ("options", "time"),
    [
        ({}, 1),
        ({"timezone": "Europe/Copenhagen"}, 1),
        ({"timezone": "Europe/Copenhagen", "time_column": "HourDK"}, 1),
        ({"timezone": "UTC"}, 0),
        ({"time_column": "HourUTC"}, 0),
        ({"timezone": "UTC", "file_timezone": "Europe/Copenhagen", "time_column": "HourDK"}, 0),
    ],
)
def test_energinet_across_both_clock_changes(public_data, name, options, time):
    path = public_data(name)
    expected = means([row for row in rows(path) if row[2] == "DK1"], time, 4)
    profile = hourly_profile(path, "SpotPriceEUR", {"PriceArea": "DK1"}, **options)
    np.testing.assert_allclose(profile, expected)


@pytest.mark.parametrize("name", ENERGINET)
def test_energinet_asks_for_the_column_and_the_area(public_data, name):
    with pytest.raises(DataError, match=r"SpotPriceDKK.*SpotPriceEUR.*Pass column"):
        hourly_profile(public_data(name))
    with pytest.raises(DataError, match=r"line 3.*'PriceArea' holds DE, DK1.*where="):
        hourly_profile(public_data(name), "SpotPriceEUR")


@pytest.mark.parametrize("timezone", [None, "Europe/Berlin"])
@pytest.mark.parametrize(("name", "place"), [("Netzlast", 2), ("Pumpspeicher", 4)])
def test_smard_quarter_hours_with_a_repeated_hour(public_data, timezone, name, place):
    path = public_data("smard_de_load_15min_2024-10-21_31.csv")
    profile = hourly_profile(path, f"{name} [MWh] Originalauflösungen", timezone=timezone)
    np.testing.assert_allclose(profile, means(rows(path), 0, place))


@pytest.mark.parametrize("name", ["orgym_paper_demand_paths.csv", "brazil/hist_0.csv"])
@pytest.mark.parametrize("read", [hourly_profile, hourly_arrivals])
def test_tables_without_times_are_refused(public_data, name, read):
    with pytest.raises(DataError, match=r"line 2.*no time of day"):
        read(public_data(name))
