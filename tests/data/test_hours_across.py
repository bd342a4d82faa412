"""Tables with their hours across the columns."""

import pytest

from ace_gym import DataError
from ace_gym.data import hourly_arrivals, hourly_profile

RIGHT = pytest.approx([10.0 * hour + 1 for hour in range(24)])


def line(*cells, separator=","):
    return separator.join(map(str, cells))


@pytest.mark.parametrize(
    ("per_hour", "heading"),
    [
        (1, lambda i: i + 1),
        (1, lambda i: i),
        (1, lambda i: f"HE {i + 1}"),
        (1, lambda i: f"price_h{i:02}"),
        (1, lambda i: f"Hour {i + 1} (MW)"),
        (1, lambda i: f"{i}h"),
        (1, lambda i: f"{i:02}-{i + 1:02}"),
        (1, lambda i: f"{i:02}:00"),
        (1, lambda i: f"{i + 1}00"),
        (1, lambda i: f"Hour ending {i + 1}:00"),
        (1, lambda i: f"{i % 12 or 12} {'AP'[i // 12]}M"),
        (2, lambda i: f"{(i + 1) // 2 % 24}:{(i + 1) % 2 * 30:02}"),
        (2, lambda i: f"P{i + 1}"),
        (4, lambda i: f"Hour {i // 4 + 1} Q{i % 4 + 1}"),
        (4, lambda i: f"{i // 4:02}{i % 4 * 15:02}"),
    ],
)
def test_a_row_per_day(write, per_hour, heading):
    places = range(24 * per_hour)
    days = [
        line(f"2024-01-{15 + d}", *(i // per_hour * 10 + 2 * d for i in places), 5) for d in (0, 1)
    ]
    header, total = line("Day", *map(heading, places), "Mean"), line("Total", *[999] * len(places))
    assert hourly_profile(write(["Prices", header, *days, total, "Source: us"])) == RIGHT


def test_a_row_per_quantity_with_the_date_in_the_title(write):
    rows = [
        "Market;Issued: 13/07/2024 - 13:20;;14/07/2024;Prices;",
        "",
        line("", *range(1, 25), "", separator=";"),
        line("Price (EUR/MWh)", *(f" {10 * h + 1},00" for h in range(24)), "", separator=";"),
        line("Total energy (MWh)", *["21.500,5"] * 24, "", separator=";"),
    ]
    path = write(rows)
    with pytest.raises(DataError, match=r"where=\{'column 1': 'Price \(EUR/MWh\)'\}"):
        hourly_profile(path)
    assert hourly_profile(path, where={"column 1": "Price (EUR/MWh)"}) == RIGHT
    assert hourly_profile(path, "Price (EUR/MWh)", unit="EUR/MWh") == RIGHT
    assert hourly_profile(path, "Total energy (MWh)").tolist() == [21500.5] * 24
    moved = hourly_profile(path, "Price (EUR/MWh)", timezone="UTC", file_timezone="Europe/Madrid")
    assert moved[0] == 21
    with pytest.raises(DataError, match="not USD/MWh"):
        hourly_profile(path, "Price (EUR/MWh)", unit="USD/MWh")
    with pytest.raises(DataError, match=r"across the columns.*Did you mean 'Price"):
        hourly_profile(path, "Price EUR/MWh")
    with pytest.raises(DataError, match="hourly_profile"):
        hourly_arrivals(path)


def test_rows_by_day_place_and_quantity(write):
    rows = [line("Date", "Node", "Value", *(f"HE {h}" for h in range(1, 25)))] + [
        line("" if n or k else f"1/{15 + d}/2024", f"N{n}", kind, *range(first, first + 240, 10))
        for d in (0, 1)
        for n in (0, 1)
        for k, kind in enumerate(["LMP", "MCC"])
        for first in [2 * d + 500 * (1 - n) + 50 * k]
    ]
    assert hourly_profile(write(rows), where={"Node": "N1", "Value": "LMP"}) == RIGHT
    assert hourly_profile(write(rows), "LMP", {"Node": "N1"}) == RIGHT


def test_quantities_side_by_side(write):
    header = line("date", *(f"{name}_h{h}" for name in ("load", "price") for h in range(24)))
    path = write([header, line("2024-01-15", *[7] * 24, *range(1, 241, 10))])
    assert hourly_profile(path, "price_h") == RIGHT


@pytest.mark.parametrize("spare", ["", "0"])
def test_the_days_on_which_clocks_change(write, spare):
    hours = [10 * h + 1 for h in range(24)]
    header = line("Day", 1, 2, "3A", "3B", *range(4, 25))
    rows = [line(f"2024-10-{d:02}", *hours[:3], spare, *hours[3:]) for d in range(1, 27)]
    rows += [line("2024-10-27", *hours[:2], 11, 31, *hours[3:])]
    rows += [line("2024-03-31", *hours[:2], "", spare, *hours[3:])]
    assert hourly_profile(write([header, *rows])) == RIGHT
    assert hourly_profile(write([header, *rows]), timezone="Europe/Berlin") == RIGHT


def test_a_day_numbered_through_to_25(write):
    hours = [10 * h + 1 for h in range(24)]
    rows = [line("2024-10-26", *hours), line("2024-10-27", *hours[:2], 11, 31, *hours[3:])]
    path = write([line("Day", *range(1, 26)), *rows])
    with pytest.raises(DataError, match="Pass timezone"):
        hourly_profile(path)
    assert hourly_profile(path, timezone="Europe/Madrid") == RIGHT


@pytest.mark.parametrize("separator", ["\t", ", "])
def test_columns_in_any_order_under_a_title_with_a_time(write, separator):
    hours = sorted(range(24), key=str)
    header = line("Delivery day", *(f"Hour {h + 1}" for h in hours), separator=separator)
    row = line("16/01/2024", *(10 * h + 1 for h in hours), separator=separator)
    assert hourly_profile(write(["# 16/01/2024 11:00:00 AM: Prices", header, row])) == RIGHT


def test_an_empty_first_cell_does_not_make_the_times_ends(write):
    values = [10 * h + 1 for h in range(24)]
    rows = [line("2024-01-15", "", *values[1:]), line("2024-01-16", *values)]
    assert hourly_profile(write([line("Day", *(f"{h}:00" for h in range(24))), *rows])) == RIGHT


def test_days_without_dates_are_not_offered_as_series(write):
    rows = [line(day, *range(i, 24 + i)) for i, day in enumerate(["Mon", "Tue"])]
    with pytest.raises(DataError, match="its full date and time"):
        hourly_profile(write([line("Day", *(f"H{h}" for h in range(24))), *rows]))


def test_a_bad_cell_is_named_by_line_and_heading(write):
    rows = [line("Day", *(f"H{h}" for h in range(1, 25))), line("2024-01-15", 1, "x", *[1] * 22)]
    with pytest.raises(DataError, match="line 2, under 'H2': 'x'"):
        hourly_profile(write(rows))


def test_numbered_columns_that_are_no_hours(write):
    meters = [f"2024-01-15 {h:02}:00," + line(*[10 * h + 1] * 24) for h in range(24)]
    assert (
        hourly_profile(write([line("Time", *(f"P{i}" for i in range(24))), *meters]), "P3") == RIGHT
    )
    daily = [line("Day", *(f"Meter {i}" for i in range(1, 25))), line("2024-01-15", *range(50, 74))]
    with pytest.raises(DataError, match="no time of day"):
        hourly_profile(write(daily))
