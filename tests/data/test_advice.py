"""Hours in numbered parts, times that are ends, and advice that leads to the right number."""

import ast
import re
from datetime import datetime, timedelta

import numpy as np
import pytest

from ace_gym import DataError
from ace_gym.data import hourly_profile

RIGHT = pytest.approx([10.0 * hour for hour in range(24)])
OFFSETS = (-9, -3, 2, 10)  # the quarters of an hour, which average to nothing


def quarters(header, row, days=(15, 16)):
    cells = ((d, h, q) for d in days for h in range(24) for q in range(4))
    return [header, *(f"01/{d}/2024,{row(h, q)},{10 * h + OFFSETS[q]}" for d, h, q in cells)]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Delivery Hour,Delivery Interval", lambda h, q: f"{h + 1},{q + 1}"),
        ("Quarter,Hour", lambda h, q: f"Q{q + 1},{h}"),
        ("Ora,Periodo", lambda h, q: f"{h + 1},{4 * h + q + 1}"),
        ("Hour,Period", lambda h, q: f"{h + 1},{q + 1}"),
        ("Hour,Minute", lambda h, q: f"{h + 1},{15 * q}"),
        ("Hour,Minute", lambda h, q: f"{h},{15 * q + 15}"),
        ("Hour Ending,Interval", lambda h, q: f"{h + 1}:00,{q + 1}"),
        ("Stunde,Viertelstunde", lambda h, q: f"{h:02}:00,{q}"),
        ("Periodo", lambda h, q: f"H{h + 1}Q{q + 1}"),
    ],
)
def test_date_hour_and_quarter(write, header, row):
    assert hourly_profile(write(quarters(f"Date,{header},Price", row))) == RIGHT


def followed(path, **options):
    """Return the result of doing what each message says."""
    for _ in range(3):
        try:
            return hourly_profile(path, **options)
        except DataError as error:
            option, value = re.search(r"(where|time_column)=([\[{].*[\]}])", str(error)).groups()
            options[option] = ast.literal_eval(value)
    raise AssertionError(options)


def test_advice_on_a_quarter_of_unknown_name_leads_to_the_mean(write):
    path = write(quarters("Date,Hour,Negyed,Price", lambda h, q: f"{h + 1},{q + 1}"))
    assert followed(path, column="Price") == RIGHT


def test_advice_selects_by_names_and_never_by_a_price(write):
    lines = ["Time,Congestion,Zone Price,Kind,Node,Price"] + [
        f"2024-01-15 {h:02}:00,{node % 2}.5,{node},{kind},N{node},{10 * h + node + 100 * k}"
        for h in range(24)
        for node in range(4)
        for k, kind in enumerate(["LMP", "MCC"])
    ]
    assert followed(write(lines), column="Price") == RIGHT
    unnamed = [",".join(line.split(",")[i] for i in (0, 1, 2, 5)) for line in lines]
    with pytest.raises(DataError, match="Most times have several rows") as raised:
        hourly_profile(write(unnamed), "Price")
    assert "where" not in str(raised.value).split("export.csv")[1]


def test_a_flag_on_the_repeated_hour_is_not_a_series_to_select(write):
    rows = [f"2024-10-23,{h},N,{h}" for h in range(1, 25)] + ["2024-10-23,2,Y,7"]
    with pytest.raises(DataError, match=r"line 26.*Remove one of the rows"):
        hourly_profile(write(["Date,Hour,Repeated,Price", *rows]))


def test_quarters_of_the_repeated_hour(write):
    rows = [(h, "N", 10 * h) for h in range(24)]
    rows[1:2] = [(1, "N", 4), (1, "Y", 16)]
    lines = [
        f"11/03/2024,{h + 1},{q + 1},{f},{v + OFFSETS[q]}" for h, f, v in rows for q in range(4)
    ]
    path = write(["Date,Hour,Interval,Flag,Price", *lines])
    assert hourly_profile(path, day_first=False) == RIGHT


@pytest.mark.parametrize("minutes", [5, 30, 60])
@pytest.mark.parametrize(("start", "stop"), [(0, 36), (0, 47), (9, 48)])
@pytest.mark.parametrize("zone", ["", "+10:00"])
def test_ends_are_asked_about_wherever_the_file_stops(write, minutes, start, stop, zone):
    step = timedelta(minutes=minutes)
    starts = [
        datetime(2024, 1, 15) + i * step for i in range(start * 60 // minutes, stop * 60 // minutes)
    ]
    starts = starts[1:] if zone and start and minutes == 60 else starts  # not from UTC's midnight
    path = write(["Time,Price", *(f"{t + step}{zone},{10 * t.hour}" for t in starts)])
    with pytest.raises(DataError, match=r"line 2.*hour_ending"):
        hourly_profile(path)
    assert hourly_profile(path, hour_ending=True) == RIGHT


def test_a_midnight_that_closes_its_own_date_is_asked_about(write):
    lines = [f"2024-01-{d},{(h + 1) % 24:02}:00,{10 * h}" for d in (15, 16) for h in range(24)]
    with pytest.raises(DataError, match=r"line 25.*hour_ending"):
        hourly_profile(write(["Date,Time,Price", *lines]))
    assert hourly_profile(write(["Date,Time,Price", *lines]), hour_ending=True) == RIGHT


@pytest.mark.parametrize("timezone", [None, "Europe/Berlin"])
@pytest.mark.parametrize(
    ("row", "offset"), [(5, "+00:00"), (5, "+02:00"), (1, "+02:00"), (30, "Z")]
)
def test_the_row_with_the_wrong_offset_is_named(write, timezone, row, offset):
    times = [datetime(2024, 1, 15) + timedelta(hours=i) for i in range(48)]
    lines = [f"{t}{offset if i == row else '+01:00'},{i}" for i, t in enumerate(times)]
    with pytest.raises(DataError, match=f"line {row + 2}: .*Correct its offset"):
        hourly_profile(write(["Time,Price", *lines]), timezone=timezone)


@pytest.mark.parametrize(
    ("header", "encoding"),
    [
        ("受渡日時,売り入札量,システムプライス", "cp932"),
        ("交易时间,电量,价格", "gbk"),
        ("거래일시,수요,가격", "cp949"),
        ("Время,Объем,Цена", "cp1251"),
    ],
)
def test_garbled_names_point_to_their_encoding(write, header, encoding):
    path = write([header, *(f"2024-01-15 {h:02}:00,1.5,{10 * h}" for h in range(24))], encoding)
    with pytest.raises(DataError, match=f"encoding='{encoding}' reads '{header[:3]}"):
        hourly_profile(path)
    assert hourly_profile(path, header.split(",")[2], encoding=encoding) == RIGHT


def test_a_code_page_may_be_given_by_its_number(write):
    path = write(["Time,Größe", *(f"2024-01-15 {h:02}:00,{h}" for h in range(24))], "cp1252")
    np.testing.assert_array_equal(hourly_profile(path, "Größe", encoding=1252), range(24))
