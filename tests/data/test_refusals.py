"""What cannot be read, or can be read in two ways, names the line, the value and the remedy."""

import contextlib
import gzip
import io
import zipfile

import numpy as np
import pytest

from ace_gym import DataError
from ace_gym.data import hourly_arrivals, hourly_profile

DAY = ["time;price", *(f"2024-01-15 {hour:02}:00;{hour}.5" for hour in range(24))]


def changed(line, text):
    return [*DAY[: line - 1], text, *DAY[line:]]


@pytest.mark.parametrize("line", [2, 7, 25])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2024-01-16 05:00;abc", "'abc' in column 'price' is not a number"),
        ("2024-01-16 05:00;inf", "'inf'.*not a number"),
        ("2024-01-16 05:00;1e999", "'1e999'.*not a number"),
        ("2024-01-16 05:00;1.2.3", "'1.2.3'.*not a number"),
        ("2024-01-16 05:00;5,5", "'5,5'.*another decimal mark"),
        ("2024-01-16 05:00;5;5", "3 cells where 2 are expected"),
        ("2024-02-30 05:00;5", "'2024-02-30 05:00'.*not a date"),
        ("2024-01-16 25:00;5", "'2024-01-16 25:00'.*not a time"),
        ("2024-01-16 25:00;", "'2024-01-16 25:00'.*not a time"),
        ("yesterday;5", "'yesterday'.*not a time"),
        ("########;5", "'########'.*not a time"),
        (";5", "without a time"),
        ("05:00;5", "'05:00'.*has no date"),
        ("2024-01-16 00:00 - 24:00;5", "spans several hours"),
    ],
)
def test_a_bad_row_anywhere(write, line, text, message):
    with pytest.raises(DataError, match=f"export.csv, line {line}: .*{message}"):
        hourly_profile(write(changed(line, text)))


def test_lines_are_counted_as_an_editor_does(write):
    path = write(['"A title\nover two lines"', "", *changed(3, "2024-01-15 01:00;x")])
    with pytest.raises(DataError, match="line 6: 'x'"):
        hourly_profile(path)


def test_an_open_quote_does_not_swallow_rows(write):
    with pytest.raises(DataError, match=r"line 20.*quotation mark"):
        hourly_profile(write(changed(20, DAY[19] + ';"note')))


def test_two_values_for_one_time(write):
    with pytest.raises(DataError, match=r"line 26: '9'.*02:00.*'2\.5' on line 4"):
        hourly_profile(write([*DAY, "2024-01-15 02:00;9"]))


def test_hours_that_no_day_has(write):
    with pytest.raises(DataError, match="no value on any day for 22:00, 23:00"):
        hourly_profile(write(DAY[:-2]))


def test_unquoted_decimal_commas_between_commas(write):
    path = write([line.replace(";", ",").replace(".", ",") for line in DAY])
    with pytest.raises(DataError, match=r"line 2.*3 cells where 2.*quote"):
        hourly_profile(path, "price")


def test_mixed_units(write):
    lines = [DAY[0], DAY[1] + " EUR", *(line + " DKK" for line in DAY[2:])]
    with pytest.raises(DataError, match=r"line 3: '1\.5 DKK'.*unit"):
        hourly_profile(write(lines))


def test_a_mark_before_three_digits(write):
    lines = [f"2024-01-15 {hour:02}:00;1.234" for hour in range(24)]
    path = write(["time;load", *lines])
    with pytest.raises(DataError, match=r"line 2: '1\.234'.*1\.234 or 1234.*decimal="):
        hourly_profile(path)
    assert hourly_profile(path, decimal=".")[0] == 1.234
    assert hourly_profile(path, decimal=",")[0] == 1234
    assert (
        hourly_profile(write(["time;load;price", *(f"{x};2,5" for x in lines)]), "load")[0] == 1234
    )
    assert hourly_profile(write(["time,load", *(x.replace(";", ",") for x in lines)]))[0] == 1.234


def test_dates_in_both_orders(write):
    with pytest.raises(DataError, match=r"line 4: '01/15/2024 02:00'.*order of day and month"):
        hourly_profile(
            write(["t;v", "15/01/2024 00:00;1", "15/01/2024 01:00;1", "01/15/2024 02:00;1"])
        )


def test_midnight_as_24_may_be_a_start_or_an_end(write):
    path = write([DAY[0], "2024-01-14 24:00;0.5", *DAY[2:]])
    with pytest.raises(DataError, match=r"line 2: '2024-01-14 24:00'.*hour_ending"):
        hourly_profile(path)
    assert hourly_profile(path, hour_ending=False).tolist() == [h + 0.5 for h in range(24)]
    assert hourly_profile(path, hour_ending=True)[[0, 23]].tolist() == [1.5, 0.5]


def test_two_columns_of_times(write):
    lines = [f"2024-01-15 {h:02}:00;2024-01-15 {(h + 5) % 24:02}:00;{h}" for h in range(24)]
    path = write(["a;b;price", *lines])
    with pytest.raises(DataError, match=r"line 2.*'a'.*'b'.*time_column"):
        hourly_profile(path)
    assert hourly_profile(path, time_column="b")[5:7].tolist() == [0, 1]


def test_two_columns_of_one_name(write):
    path = write(["time;price;price", *(line + ";7" for line in DAY[1:])])
    with pytest.raises(DataError, match=r"several columns 'price'.*price \(column 3\)"):
        hourly_profile(path, "price")
    assert hourly_profile(path, "price (column 3)").tolist() == [7] * 24


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column": "prise"}, "Did you mean 'price'"),
        ({"where": {"price": "99"}}, "no row with '99' in column 'price'"),
        ({"where": {"price": []}}, "no value for 'price'"),
        ({"where": "area=DK1"}, "must map columns to values"),
        ({"timezone": "Europe/Copenhagn"}, "Did you mean 'Europe/Copenhagen'"),
        ({"timezone": "Berlin"}, "Did you mean 'Europe/Berlin'"),
        ({"file_timezone": ""}, "file_timezone='' is not a time zone"),
        ({"time_column": "price"}, "line 2: '0.5'.*not a time"),
        ({"decimal": ","}, "line 2: '0.5'.*decimal"),
        ({"decimal": ";"}, "must be '.' or ','"),
        ({"day_first": "yes"}, "must be True, False or None"),
        ({"encoding": "klingon"}, "not a text encoding"),
        ({"encoding": "utf-32"}, "line 1.*is not utf-32"),
        ({"separator": "::"}, "one character"),
    ],
)
def test_wrong_arguments(write, options, message):
    with pytest.raises(DataError, match=message):
        hourly_profile(write(DAY), **options)


def workbook():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo("xl/workbook.xml"), "<workbook/>")
    return buffer.getvalue()


@pytest.mark.parametrize("read", [hourly_profile, hourly_arrivals])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        pytest.param(b"", "is empty", id="empty"),
        pytest.param(b"\xef\xbb\xbf \r\n", "is empty", id="blank"),
        pytest.param(b"time,price\n", "no data rows", id="header"),
        pytest.param(workbook(), "xlsx.*Save the sheet as CSV", id="xlsx"),
        pytest.param(gzip.compress(b"time"), "gzip", id="gzip"),
        pytest.param(bytes(range(256)), "line 1.*not text", id="binary"),
        pytest.param(b"<!DOCTYPE html>\n<p>Sign in</p>", "HTML", id="html"),
        pytest.param(b'{"records": []}', "JSON", id="json"),
        pytest.param(b"1\n" * 2_000_001, "2,000,001 lines; the limit is 2,000,000", id="long"),
        pytest.param(b"1," * 20_000_001, "cells; the limit is 20,000,000", id="wide"),
    ],
)
def test_files_that_are_no_table(write, read, content, message):
    with pytest.raises(DataError, match=message):
        read(write(content))


def test_paths_that_are_no_file(tmp_path):
    with pytest.raises(DataError, match="does not exist"):
        hourly_profile(tmp_path / "absent.csv")
    with pytest.raises(DataError, match="cannot be read"):
        hourly_profile(tmp_path)


def test_an_oversized_file_is_refused(tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(200_000_001)
    with pytest.raises(DataError, match="200,000,001 bytes; the limit is 200,000,000"):
        hourly_profile(path)


@pytest.mark.parametrize("read", [hourly_profile, hourly_arrivals])
def test_typing_slips_raise_nothing_but_data_errors(write, read):
    rng = np.random.default_rng(0)
    for _ in range(40):
        text = list("\n".join(DAY[: rng.choice([2, 3, 25])]))
        for place in rng.integers(len(text), size=3):
            text[place] = rng.choice(["", *'0129;,.:-/" \nZ'])
        with contextlib.suppress(DataError):
            assert np.isfinite(read(write("".join(text)), timezone="Europe/Berlin")).sum() == 24


def test_a_day_from_after_midnight_up_to_midnight(write):
    path = write([DAY[0], *DAY[2:], "2024-01-16 00:00;24.5"])
    with pytest.raises(DataError, match=r"line 2: '2024-01-15 01:00'.*hour_ending"):
        hourly_profile(path)
    assert hourly_profile(path, hour_ending=True)[[0, 23]].tolist() == [1.5, 24.5]
    assert hourly_profile(path, hour_ending=False)[[0, 23]].tolist() == [24.5, 23.5]
