"""Workbooks, as another library writes them."""

from datetime import date, datetime, time, timedelta

import openpyxl
import pytest

from ace_gym import DataError
from ace_gym.data import hourly_arrivals, hourly_profile

RIGHT = pytest.approx([hour + 0.125 for hour in range(24)])
COVER = [["Day-ahead prices"], ["Published", date(2024, 3, 1)], ["Version", 2, 1, 0]]
COVER += [["From", datetime(2024, 1, 15, 0)], ["To", datetime(2024, 1, 15, 23)]]


@pytest.fixture
def book(tmp_path):
    def book(**sheets):
        workbook = openpyxl.Workbook()
        workbook.remove(workbook.active)
        for title, rows in sheets.items():
            sheet = workbook.create_sheet(title)
            for row in rows:
                sheet.append(row)
        workbook.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return book


def day(month=1, shift=0.0, name="Price"):
    return [["Time", name], *([datetime(2024, month, 15, h), h + 0.125 + shift] for h in range(24))]


@pytest.mark.parametrize(
    "rows",
    [
        day(),
        [["Prices"], [], *([None, *row] for row in day()), [None, "Average", 11.625]],
        [["Date", "Time", "Price"], *([date(2024, 1, 15), time(h), h + 0.125] for h in range(24))],
        [["Date", "Hour", "Price"], *(["15.01.2024", h + 1, f"{h},1250"] for h in range(24))],
        [["Hour", "Price"], *([timedelta(hours=h + 1), h + 0.125] for h in range(24))],
        [["Day", *map(time, range(24))], [date(2024, 1, 15), *(h + 0.125 for h in range(24))]],
        [["Day", *range(1, 25)], [date(2024, 1, 15), *(h + 0.125 for h in range(24))]],
    ],
)
def test_one_sheet_of_data_among_others(book, rows):
    assert hourly_profile(book(Cover=COVER, Empty=[], Data=rows)) == RIGHT


def test_sheets_that_continue_one_another_are_joined(book):
    assert hourly_profile(book(Jan=day(1, -1), Feb=day(2, 1))) == RIGHT


def test_sheets_side_by_side_need_a_choice(book):
    path = book(DK1=day(), DK2=day(shift=5), Load=day(name="MW", shift=9))
    with pytest.raises(DataError, match=r"several sheets.*'DK1', 'DK2'.*Pass sheet"):
        hourly_profile(path, "Price")
    assert hourly_profile(path, sheet="dk1") == RIGHT
    assert hourly_profile(path, "MW") - 9 == RIGHT
    with pytest.raises(DataError, match="Did you mean 'Load'"):
        hourly_profile(path, sheet="Laod")


def test_a_bad_cell_is_named_by_sheet_and_row(book):
    rows = day(2)
    rows[5][1] = "oops"
    with pytest.raises(DataError, match="sheet 'Feb', row 6: 'oops'"):
        hourly_profile(book(Jan=day(), Feb=rows))


def test_a_log_with_an_arrival_at_midnight(book):
    times = [datetime(2024, 1, 15), datetime(2024, 1, 15, 0, 7), datetime(2024, 1, 16, 23, 41)]
    counts = hourly_arrivals(book(Log=[["Arrival"], *([t] for t in times)]))
    assert counts.tolist() == [2, *[0] * 22, 1]


def test_a_cell_far_away_is_refused_before_room_is_made_for_it(tmp_path):
    workbook = openpyxl.Workbook()
    workbook.active["A1"] = workbook.active["XFD1048576"] = 1
    workbook.save(tmp_path / "far.xlsx")
    with pytest.raises(DataError, match="17,179,869,184 cells"):
        hourly_profile(tmp_path / "far.xlsx")


def test_a_workbook_that_was_cut_off(book):
    path = book(Data=day())
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(DataError, match="damaged"):
        hourly_profile(path)
