"""How numbers, moments and missing values are written, and when two spellings mean the same."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

MISSING_WORDS = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N")
# These are fair names for a level, so they mark a missing value only among numbers.
MISSING_AMONG_NUMBERS = ("?", "-", "--", ".", "na", "Null", "None", "none")

AMBIGUOUS_NUMBER = "may have a decimal mark or grouped thousands. Pass --decimal ',' or --decimal '.'."

_TYPOGRAPHY = str.maketrans("‘’“”–—", "''\"\"--", "\u200b")
GROUP_MARK = "[ '’\u00a0\u202f\u2009]"
_EXPONENT = r"([eE][-+]?[0-9]+)?"
POINT_STYLE = rf"^[-+]?(([0-9]+|[1-9][0-9]{{0,2}}((,|{GROUP_MARK})[0-9]{{3}})+)(\.[0-9]*)?|\.[0-9]+){_EXPONENT}$"
COMMA_STYLE = rf"^[-+]?(([0-9]+|[1-9][0-9]{{0,2}}((\.|{GROUP_MARK})[0-9]{{3}})+)(,[0-9]+)?|,[0-9]+){_EXPONENT}$"
_POINT, _COMMA = re.compile(POINT_STYLE), re.compile(COMMA_STYLE)
_MOMENT = re.compile(  # ISO 8601: a date, a time of day or both, the fraction of a second, and the zone
    r"(?P<date>\d{4}-\d\d-\d\d)?(?(date)[ T]?|(?=\d\d:))(?P<time>\d\d(:\d\d){0,2})?"
    r"(\.(?P<fraction>\d+))? ?(?P<zone>Z|[-+]\d\d(:?\d\d)?)?"
)
_DECIMAL = re.compile(r"-?\d+\.\d*0")
_LONG = re.compile(r"-?\d{16,20}")  # from 2⁵³, where float64 starts to round, to 2⁶⁴


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove: 1,5 proves a comma, and 1,500 nothing."""
    styles = {(bool(_POINT.match(cell)), bool(_COMMA.match(cell))) for cell in cells}
    return {mark for mark, style in ((".", (True, False)), (",", (False, True))) if style in styles}


def is_number(cell: str) -> bool:
    return bool(_POINT.match(cell) or _COMMA.match(cell))


def tidy(text: str) -> str:
    """Text without the differences that nobody means: stray spaces, curly quotes, and accents stored apart."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY)
    return " ".join(text.replace("\0", "").split())


def is_code(numbers: np.ndarray, words: Sequence[str]) -> np.ndarray:
    """Which numbers equal one of the `words` that are numbers, such as -999, as their own precision holds it."""
    codes = []
    for word in words:
        with suppress(ValueError):
            codes.append(float(word.replace("−", "-").replace(",", "" if _POINT.match(word) else ".")))
    with np.errstate(over="ignore"):
        # A code such as -999.9 or 1e30 may have passed through float32 on its way to the file.
        codes += [float(np.float32(code)) for code in codes if not code.is_integer() or abs(code) > 2**64]
        return np.isin(numbers, np.array(codes, numbers.dtype if numbers.dtype.kind == "f" else np.float64))


def meaning(level: str, numeric: bool = False) -> str:
    """One spelling for a moment, whatever its precision and zone; and if `numeric`, for a decimal of any scale.

    In text 1.1 and 1.10 may be two codes, so only a column's type can say that they are one number.
    """
    if numeric and _DECIMAL.fullmatch(level):
        return level.rstrip("0").rstrip(".")
    if (found := _MOMENT.fullmatch(level)) is None:
        return level
    try:
        moment = datetime.fromisoformat(f"{found['date'] or '1970-01-01'}T{found['time'] or '00'}{found['zone'] or ''}")
        text = (moment.astimezone(UTC) if found["zone"] else moment).isoformat()
    except (ValueError, OverflowError):
        return level
    return f"{text if found['date'] else text.partition('T')[2]} .{(found['fraction'] or '').rstrip('0')}"


def respellings(levels: Sequence[str], known: Sequence[str], numeric: bool) -> dict[str, str]:
    """For each of the levels that means the same as a `known` one or an earlier one, that other spelling."""
    if not (new := sorted({level for level in levels if level[:1] in "-0123456789"}.difference(known))):
        return {}
    first = {meaning(level, numeric): level for level in reversed(known)}
    if numeric and _were_rounded(known):
        first |= {
            level: first[near] for level in filter(_LONG.fullmatch, new) if (near := f"{float(level):.0f}") in first
        }
    return {level: other for level in new if (other := first.setdefault(meaning(level, numeric), level)) != level}


def _were_rounded(levels: Sequence[str]) -> bool:
    """Models of format 1 and 2 hold long integers as float64 does, if their column had gaps."""
    return all(float(level) == int(level) for level in filter(_LONG.fullmatch, levels))
