"""One series, saved in many ways, gives one profile."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from ace_gym.data import hourly_profile

VALUES = np.random.default_rng(0).integers(-50_000, 300_000, (3, 24)) / 100
EXPECTED = VALUES.mean(axis=0)
HOUR = timedelta(hours=1)
SERIES = [(datetime(2024, 2, 11) + i * HOUR, value) for i, value in enumerate(VALUES.flat)]
CLEAN = ["time,price", *(f"{t:%Y-%m-%d %H:%M},{v}" for t, v in SERIES)]
HEADER, *BODY = CLEAN


def check(path, *args, **options):
    np.testing.assert_allclose(hourly_profile(path, *args, **options), EXPECTED)


def test_result_is_24_writable_floats(write):
    profile = hourly_profile(str(write(CLEAN)))
    assert (profile.shape, profile.dtype, profile.flags.writeable) == ((24,), np.float64, True)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *((e, "Område €") for e in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        ("utf-32", "Område"),
        ("cp1252", "Område €"),
        ("mac-roman", "Größe"),
        ("cp850", "Größe"),
        ("cp1250", "Wartość"),
        ("cp1251", "Цена"),
        ("cp932", "価格"),
    ],
)
def test_encodings(write, encoding, name):
    path = write([f"time,{name}", *BODY], encoding)
    check(path)
    check(path, name)
    check(path, name, encoding=encoding)


@pytest.mark.parametrize("newline", ["\r\n", "\r", "\r\r\n", "\n\n"])
def test_newlines(write, newline):
    check(write(newline.join(CLEAN)))


@pytest.mark.parametrize("separator", [";", "\t", "|", ", ", " ; ", "   ", " "])
def test_separators(write, separator):
    check(write([line.replace(",", separator) for line in CLEAN]), "price")


def test_unusual_separator_is_declared_or_passed(write):
    lines = [line.replace(",", "~") for line in CLEAN]
    check(write(["sep=~", *lines]))
    check(write(lines), separator="~")


LAYOUTS = {
    "titles": ["Day-ahead prices", "Area: DK1, hourly", "", *CLEAN],
    "padded titles": ["Day-ahead prices,", ",", *CLEAN],
    "titles with dates": ["2024-03-01", "Exported,2024-03-01 10:15", "Rows,72", *CLEAN],
    "title as wide as the table": ["Prices,Denmark", *CLEAN],
    "units": [HEADER, "[local],EUR/MWh", *BODY],
    "comments": ["# from the meter", HEADER, *BODY[:9], "# restarted", *BODY[9:]],
    "commented header": ["# " + HEADER, *BODY],
    "totals": [HEADER, *BODY[:24], "Daily average,12", *BODY[24:], "Total,1", "Source: a market"],
    "footer": [*CLEAN, "", "Exported 2024-03-01 10:15", "(72 rows)"],
    "empty rows": [HEADER, ",", *BODY[:9], "", " , ", *BODY[9:], ","],
    "empty cells": [*CLEAN, "2024-02-14 00:00,", "2024-02-14 01:00,-", "2024-02-14 02:00,N/A"],
    "empty columns": [f",{line},," for line in CLEAN],
    "row numbers": ["," + HEADER, *(f"{i},{line}" for i, line in enumerate(BODY))],
    "quotes": ['"' + line.replace(",", '","') + '"' for line in CLEAN],
    "whole lines quoted": [f'"{line}"' for line in CLEAN],
    "text formulas": [HEADER, *('="' + line.replace(",", '",') for line in BODY)],
    "remark over two lines": ["time,price,note", BODY[0] + ',"one\ntwo"', *BODY[1:]],
    "value first": [",".join(line.split(",")[::-1]) for line in CLEAN],
    "newest first": [HEADER, *BODY[::-1]],
    "shuffled": [HEADER, *np.random.default_rng(1).permutation(BODY)],
    "overlapping exports": ["Prices", *CLEAN[:40], "\ufeffPrices", HEADER, *BODY[20:]],
    "spaced header": [" Time , PRICE ", *BODY],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(write, layout):
    check(write(LAYOUTS[layout]))
    check(write(LAYOUTS[layout]), "price")


@pytest.mark.parametrize("titles", [[], ["Day-ahead prices"]])
def test_no_header(write, titles):
    check(write(titles + BODY))
    check(write(titles + BODY), "column 2")


NUMBERS = {
    "decimal comma": lambda v: f"{v}".replace(".", ","),
    "English": lambda v: f"{v:,.2f}",
    "German": lambda v: f"{v:,.2f}".translate(str.maketrans(",.", ".,")),
    "French": lambda v: f"{v:,.2f}".translate(str.maketrans(",.", "\u202f,")),
    "Swiss": lambda v: f"{v:,.2f}".replace(",", "\u2019"),
    "three decimals": lambda v: f"{v:.3f}",
    "scientific": lambda v: f"{v:.6E}",
    "signs": lambda v: f"{v:+}".replace("-", "\u2212"),
    "accounting": lambda v: f"(${-v:,.2f})" if v < 0 else f"${v:,.2f}",
    "trailing minus": lambda v: f"{-v}-" if v < 0 else f"{v}",
    "unit": lambda v: f"{v} €/MWh",
}


@pytest.mark.parametrize("style", NUMBERS)
@pytest.mark.parametrize("row", ["{};{}", '{},"{}"'])
def test_numbers(write, style, row):
    rows = [("time", "price"), *((t, NUMBERS[style](v)) for t, v in SERIES)]
    check(write([row.format(*cells) for cells in rows]))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S.000",
        "%Y/%m/%d %H:%M",
        "%d.%m.%Y %H:%M",
        "%d.%m.%y %H.%M",
        "%d-%m-%Y kl. %H.%M",
        "%d/%m/%Y %Hh%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %I %p",
        "%y-%m-%d %H:%M",
        "%d-%b-%y %H:%M",
        "%d%b%Y:%H:%M:%S",
        "%d. Februar %Y, %H:%M Uhr",
        "%d févr. %Y %H:%M",
        "%b %d, %Y %I:%M %p",
        "%A, %B %dth, %Y at %I:%M\u202f%p",
        "%a, %d %b %Y %H:%M:%S +0100",
        "%a %b %d %H:%M:%S %Y",
        "%H:%M %d/%m/%Y",
        "%Y年%m月%d日 %H:%M",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H%M",
        "%Y%m%d%H",
        "%Y-%m-%d %H",
        "%Y-%m-%d %H:%M CET",
        "%Y-%m-%dT%H:%M+01:00[Europe/Berlin]",
    ],
)
def test_dates(write, spelling):
    lines = ["time;price", *(f"{t.strftime(spelling)};{v}" for t, v in SERIES)]
    check(write(lines), timezone="Europe/Berlin")


TIMES = {
    "interval": ("MTU", lambda t: f"{t:%d.%m.%Y %H:%M} - {t + HOUR:%d.%m.%Y %H:%M}"),
    "short interval": ("time", lambda t: f"{t:%Y-%m-%d %H:%M}-{t + HOUR:%H:%M}"),
    "ISO interval": ("time", lambda t: f"{t:%Y-%m-%dT%H:%MZ}/{t + HOUR:%Y-%m-%dT%H:%MZ}"),
    "negative offset": ("time", lambda t: f"{t:%Y-%m-%d %H:%M}-05:00"),
    "start and end": ("to;from", lambda t: f"{t + HOUR};{t}"),
    "end only": ("Interval ending", lambda t: f"{t + HOUR}"),
    "ends up to 24:00": ("time", lambda t: f"{t:%Y-%m-%d} {t.hour + 1:02}:00"),
    "bare midnight": ("time", lambda t: f"{t}".removesuffix(" 00:00:00")),
    "date and clock": ("date;time", lambda t: f"{t:%d/%m/%Y;%H:%M}"),
    "clock and date": ("a;b", lambda t: f"{t:%H:%M;%d/%m/%Y}"),
    "dotted clock": ("Dato;Tid", lambda t: f"{t:%d-%m-%Y;%H.%M}"),
    "military clock": ("date;time", lambda t: f"{t:%Y%m%d};{100 * t.hour}"),
    "padded military clock": ("date;time", lambda t: f"{t:%Y%m%d;%H%M}"),
    "half of day apart": ("date;time;half", lambda t: f"{t:%Y-%m-%d;%I:%M;%p}"),
    "date, start and end": ("Datum;Anfang;Ende", lambda t: f"{t:%d.%m.%Y;%H:%M};{t + HOUR:%H:%M}"),
    "hours from 0": ("date;hour", lambda t: f"{t:%Y-%m-%d};{t.hour}"),
    "hours from 1": ("date;hour", lambda t: f"{t:%Y-%m-%d};{t.hour + 1}"),
    "midnights and hours": ("date;hour", lambda t: f"{t:%Y-%m-%d} 00:00:00;{t.hour + 1}"),
    "labelled hours": ("date;HE", lambda t: f"{t:%Y-%m-%d};HE{t.hour + 1:02}"),
    "hour ranges": ("date;hours", lambda t: f"{t:%d-%m-%Y;%H}\xa0\u2013\xa0{t + HOUR:%H}"),
    "clock ranges": ("date;slot", lambda t: f"{t:%Y-%m-%d;%H:%M}-{t.hour + 1:02}:00"),
    "date once a day": ("date;time", lambda t: f"{'' if t.hour else t.date()};{t:%H:%M}"),
    "parts": ("year;month;day;hour;minute", lambda t: f"{t:%Y;%m;%d;%H};0"),
    "helper columns": ("time;hour;month", lambda t: f"{t};{t.hour};{t.month}"),
    "export time": ("exported;time", lambda t: f"2024-03-01 10:15;{t}"),
    "update time": ("time;updated", lambda t: f"{t};{t.date()} 12:45"),
    "joined names": ("INTERVALENDTIME;INTERVALSTARTTIME", lambda t: f"{t + HOUR};{t}"),
    "epoch": ("timestamp", lambda t: f"{t.replace(tzinfo=UTC).timestamp():.0f}"),
    "epoch in ms": ("time_ms", lambda t: f"{t.replace(tzinfo=UTC).timestamp():.0f}000"),
    "serial": ("date", lambda t: f"{(t - datetime(1899, 12, 30)) / (24 * HOUR):.4f}"),
}


@pytest.mark.parametrize("style", TIMES)
def test_time_columns(write, style):
    header, spell = TIMES[style]
    check(write([f"{header};price", *(f"{spell(t)};{v}" for t, v in SERIES)]))


@pytest.mark.parametrize("spell", [str, "{:02}:00".format, lambda hour: hour + 1])
def test_a_profile_without_dates(write, spell):
    check(write(["hour,price", *(f"{spell(h)},{v}" for h, v in enumerate(EXPECTED))]))


@pytest.mark.parametrize("per_hour", [2, 4])
def test_numbered_periods(write, per_hour):
    lines = [
        f"{t:%Y-%m-%d},{t.hour * per_hour + i + 1},{v + i - (per_hour - 1) / 2}"
        for t, v in SERIES
        for i in range(per_hour)
    ]
    check(write(["Settlement Date,Settlement Period,Price", *lines]))


def test_an_hour_of_quarters_weighs_as_much_as_a_whole_one(write):
    quarters = [f"{t + i * HOUR / 4},{v + i - 1.5}" for t, v in SERIES[48:] for i in range(4)]
    check(write(CLEAN[:49] + quarters))


def test_missing_hours_leave_the_other_days(write):
    expected = EXPECTED.copy()
    expected[5] = VALUES[1:, 5].mean()
    np.testing.assert_allclose(hourly_profile(write([HEADER, *BODY[:5], *BODY[6:]])), expected)


@pytest.mark.parametrize(
    "where", [{"area": "DK1"}, {"Area": "dk1"}, {"area": ["DK1"], "node": 7}, {"node": "7"}]
)
def test_where_selects_among_interleaved_zones(write, where):
    lines = [f"{t},{area},{v * k}" for t, v in SERIES for area, k in (("DK1,7", 1), ("DK2,8", 2))]
    check(write(["time,area,node,price", *lines]), "price", where)


def test_a_column_named_by_a_number(write):
    check(write(["time,2023,2024", *(line.replace(",", ",0,") for line in BODY)]), "2024")


def test_rising_values_are_not_taken_for_row_numbers(write):
    path = write([f"{t},{t.hour}" for t, _ in SERIES[:24]])
    assert hourly_profile(path).tolist() == list(range(24))
