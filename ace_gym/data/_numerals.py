"""The spellings of a number within one cell."""

import math
import re
import unicodedata
from typing import NamedTuple

MARKS = (".", ",")
_MISSING = {"", "-", "--", "\u2013", "\u2014", ".", "..", "...", "na", "n/a", "n.a.", "n/e"}
_MISSING |= {"nan", "null", "none", "nat", "<na>", "#n/a", "#nv", "\\n"}

_MONEY = r"(?:[ar]?[$€£¥₹]|eur|usd|gbp|chf|dkk|nok|sek|pln|czk|aud|cad|kr\.?|zł|øre|öre|ct|¢)"
_UNIT = rf"(?:{_MONEY}(?: ?/ ?[kmg]wh)?|[kmg]wh?)"
_AMOUNT = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<before>{_UNIT})? ?(?P<inner>[-+]?)"
    rf"(?P<digits>[.,]?\d(?:[\d.,' ]*[\d.,])?(?:e[-+]?\d+)?)(?P<last>-?) ?(?P<after>{_UNIT})?"
)
_DIGITS = {
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}([{group}' ])(?:\d{{3}}\1)*\d{{3}}|[1-9]\d?(?:{indian}\d\d)+"
        rf"{indian}\d{{3}})(?:[{mark}]\d*)?(?:e[-+]?\d+)?"
    )
    for mark, group, indian in ((".", ",", ","), (",", ".", " "))
}
_LOOKALIKES = str.maketrans("\u2212\u2013\u2019", "--'")


class Numeral(NamedTuple):
    """A cell's value if the decimal mark is a point and if it is a comma (NaN if impossible)."""

    point: float
    comma: float
    unit: str


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty or says that there is no value."""
    return cell.lower() in _MISSING


def read_numeral(cell: str) -> Numeral | None:
    """Return the cell's possible values, or None if it is no finite number."""
    if len(cell) > 100:
        return None
    text = unicodedata.normalize("NFKC", cell).translate(_LOOKALIKES).lower()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    found = _AMOUNT.fullmatch(text)
    if found is None or len(sign := found["sign"] + found["inner"] + found["last"]) > 1:
        return None
    point, comma = (_value(sign, found["digits"], mark) for mark in MARKS)
    if math.isnan(point) and math.isnan(comma):
        return None
    return Numeral(point, comma, (found["before"] or "") + (found["after"] or ""))


def _value(sign: str, digits: str, mark: str) -> float:
    if not _DIGITS[mark].fullmatch(digits):
        return math.nan
    value = float(sign + re.sub(rf"[^\de+{mark}-]", "", digits).replace(",", "."))
    return value if math.isfinite(value) else math.nan
