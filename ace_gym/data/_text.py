"""From a path to text: limits, formats that are not text, and encodings."""

import codecs
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ace_gym._errors import DataError

MAX_BYTES = 200_000_000
MAX_LINES = 2_000_000
MAX_CELLS = 20_000_000
_SMALLER = "Export a shorter period, or only the rows and columns that you need."

_SIGNATURES = {
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"%PDF-": "a PDF document. Export the table as CSV",
    b"PAR1": "a Parquet file. Export the table as CSV",
}
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "iso8859-15", "iso8859-2"),
    *("mac-roman", "cp850", "cp932", "gbk", "cp949", "big5", "latin-1"),
)
_SYMBOLS = "€£¥¢°№·・\u2013\u2019"  # what a column's name may well hold


def read_text(path: Path, raw: bytes, encoding: str) -> str:
    """Return the file's text with plain newlines."""
    for signature, advice in _SIGNATURES.items():
        if raw.startswith(signature):
            raise DataError(f"{path} is {advice}.")
    text = _decode(path, raw, encoding)
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")

    if control := re.search("[\x00-\x08\x0e-\x1b]", text):
        line = text.count("\n", 0, control.start()) + 1
        raise DataError(
            f"{path}, line {line}: {control[0]!r} is not text. "
            "Export the table as CSV or, if it is text, pass its encoding."
        )
    if not text.strip():
        raise DataError(f"{path} is empty. Export it again.")
    if re.match(r'\s*(<[?!a-zA-Z][^,;\t\n]*>\s*[<\n]|\[?\s*\{\s*")', text):
        raise DataError(f"{path} holds HTML, XML or JSON. Export the table as CSV.")
    lines = text.count("\n")
    check_size(path, lines, MAX_LINES, "lines")
    check_size(path, lines + max(map(text.count, ",;\t|")), MAX_CELLS, "cells")
    return text


def check_size(path: Path, size: int, limit: int, unit: str) -> None:
    """Refuse a file that is past one of the limits."""
    if size > limit:
        raise DataError(f"{path} has {size:,} {unit}; the limit is {limit:,}. {_SMALLER}")


def read_bytes(path: Path) -> bytes:
    try:
        check_size(path, path.stat().st_size, MAX_BYTES, "bytes")
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)  # A pipe has no size until it is read.
    except FileNotFoundError:
        raise DataError(f"{path} does not exist. Check the name and the folder.") from None
    except OSError as error:
        raise DataError(
            f"{path} cannot be read: {error.strerror}. Name a CSV file or a workbook."
        ) from error
    check_size(path, len(raw), MAX_BYTES, "bytes")
    return raw


def detect_encoding(raw: bytes, names: Sequence[str]) -> str:
    """Return the likeliest encoding. `names` are words that the file is expected to hold."""
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    head = raw[:4000]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"

    # Code pages agree on digits and separators, so the choice only decides how names are
    # spelt: take the first in which the caller's names appear.
    foreign = [name.casefold() for name in names if not name.isascii()]
    readable = []
    for encoding in ("utf-8", *_CODE_PAGES):
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if encoding == "utf-8" or all(name in text.casefold() for name in foreign):
            return encoding
        readable.append(encoding)
    return readable[0]


def encoding_advice(raw: bytes, guessed: str) -> str:
    """Say that a code page was a guess, and show the first foreign words in others that fit."""
    advice = f"The file is not UTF-8 and was read as {guessed}. If names look garbled, pass its "
    foreign = [cell for cell in re.split(rb'[,;\t"\r\n]', raw[:4000]) if not cell.isascii()][:5]
    fitting = {}
    for encoding in ("cp932", "cp949", "gbk", "big5", "cp1251", "cp1253", "cp1250"):
        with suppress(UnicodeDecodeError):
            text = ", ".join(cell.decode(encoding) for cell in foreign)
            if not _looks_garbled(text):
                fitting[encoding] = text[:20].rstrip(", ")
    if not fitting or not _looks_garbled(b", ".join(foreign).decode(guessed, "replace")):
        return advice + "encoding."
    readings = [f"encoding={name!r} reads {text!r}" for name, text in fitting.items()]
    return advice + f"encoding: {'; '.join(readings[:3])}."


def _looks_garbled(text: str) -> bool:
    """Return whether a text has stray symbols, or runs of letters that no language has."""
    if re.search("[\xc0-\u024f]{4}|[\uff61-\uff9f]|[a-z][\u0370-\u04ff]", text):
        return True  # accents only, half-width kana, or Latin into Greek or Cyrillic
    if re.search("[\u4e00-\u9fff]", text) and re.search("[\uac00-\ud7af]", text):
        return True  # Chinese among Korean
    plain = unicodedata.normalize("NFKC", text)
    return any(not (each.isascii() or each.isalpha() or each in _SYMBOLS) for each in plain)


def _decode(path: Path, raw: bytes, encoding: str) -> str:
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
        raise DataError(
            f"{path}, line {line}: {raw[error.start : error.end]!r} is not {encoding}. "
            "Pass the file's encoding, or save it as UTF-8."
        ) from None
    except (LookupError, ValueError):
        raise DataError(
            f"encoding={encoding!r} is not a text encoding. Use one such as 'utf-8' or 'cp1252'."
        ) from None
