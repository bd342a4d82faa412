"""From a workbook (.xlsx, .xlsm, .xlsb, .xls or .ods) to the rows of its sheets, as text."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from ace_gym._errors import DataError, suggest
from ace_gym.data._rows import Row, make_row
from ace_gym.data._table import as_list, matches
from ace_gym.data._text import MAX_BYTES, MAX_CELLS, check_size

_ZIP, _COMPOUND = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_ONE_DAY = date(1900, 1, 1)  # what a cell that shows 24:00 holds


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((_ZIP, _COMPOUND))


def read_sheets(path: Path, raw: bytes, wanted: object) -> dict[str, list[Row]]:
    """Return the rows of the sheets that are `wanted`, or else of all that are not hidden."""
    with _parsing(path):
        if raw.startswith(_ZIP):
            _check_unpacked_size(path, raw)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        titles = [each.name for each in sheets if each.visible == SheetVisibleEnum.Visible]
        if wanted is not None:
            titles, known = [], [each.name for each in sheets]
            for title in as_list(wanted):
                if not (found := matches(title, known)):
                    raise DataError(f"{path} has no sheet {title!r}. {suggest(title, known)}")
                titles.append(found[0])
        if not titles:
            raise DataError(f"{path} has no sheet to read. Pass sheet, with a name.")
        return {title: _rows(path, book.get_sheet_by_name(title)) for title in titles}


@contextmanager
def _parsing(path: Path) -> Iterator[None]:
    try:
        yield
    except (DataError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic of the parser is no Exception
        raise DataError(
            f"{path} is a zip file, or an .xlsx, .xls or .ods workbook that is damaged or has a "
            f"password ({error}). Save the sheet as CSV, or unzip it."
        ) from None


def _check_unpacked_size(path: Path, raw: bytes) -> None:
    """The parser makes room for every cell up to the farthest one, so find that first."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = archive.infolist()
        check_size(path, sum(part.file_size for part in parts), MAX_BYTES, "bytes when unpacked")
        for part in parts:
            if re.fullmatch(r"xl/worksheets/[^/]*\.xml", part.filename):
                filled = rb'\br="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>'
                rows, letters = 0, {b"A"}
                for found in re.finditer(filled, archive.read(part)):
                    rows = max(rows, int(found[2]))
                    letters.add(found[1])
                last = max(letters, key=lambda name: (len(name), name))
                width = sum(26**i * (letter - 64) for i, letter in enumerate(reversed(last)))
                check_size(path, rows * width, MAX_CELLS, "cells")


def _rows(path: Path, sheet: Any) -> list[Row]:
    last_row, last_column = sheet.end or (0, 0)
    check_size(path, (last_row + 1) * (last_column + 1), MAX_CELLS, "cells")
    grid, margin = sheet.to_python(skip_empty_area=False), (sheet.start or (0, 0))[1]
    from_midnight = any(time() in cells for cells in grid)
    texts = (
        ["24:00" if cell == _ONE_DAY and not from_midnight else _text(cell) for cell in cells]
        for cells in grid
    )
    rows = (make_row(line, cells[margin:]) for line, cells in enumerate(texts, 1))
    return [row for row in rows if row.cells]


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        # One more zero keeps 1.234 from being taken for a thousand.
        return re.sub(r"\.\d{3}$", r"\g<0>0", repr(cell).removesuffix(".0"))
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(cell, date) and not isinstance(cell, datetime):
        return f"{cell} 00:00:00"
    return str(cell)
