"""How numbers, moments and missing values are written, and when two spellings mean the same."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa

from torchadmm.io.table.moments import read_days, read_moments

MISSING_WORDS = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N")
# These are fair names for a level, so they mark a missing value only among numbers.
MISSING_AMONG_NUMBERS = ("?", "-", "--", ".", "na", "Null", "None", "none")

AMBIGUOUS_NUMBER = "may have a decimal mark or grouped thousands. Pass --decimal ',' or --decimal '.'."

_TYPOGRAPHY = str.maketrans("‘’“”–—", "''\"\"--", "\u200b")
GROUP_MARK = "[ '’\u00a0\u202f\u2009]"
_EXPONENT = r"([eE][-+]?[0-9]+)?"
_LAKHS = "[1-9][0-9]?(,[0-9]{2})+,[0-9]{3}"  # as India groups them
_WHOLE = f"[0-9]+|[1-9][0-9]{{0,2}}({GROUP_MARK}[0-9]{{3}})+"
POINT_STYLE = rf"^[-+]?(({_WHOLE}|[1-9][0-9]{{0,2}}(,[0-9]{{3}})+|{_LAKHS})(\.[0-9]*)?|\.[0-9]+){_EXPONENT}$"
COMMA_STYLE = rf"^[-+]?(({_WHOLE}|[1-9][0-9]{{0,2}}(\.[0-9]{{3}})+)(,[0-9]+)?|,[0-9]+){_EXPONENT}$"
_POINT, _COMMA = re.compile(POINT_STYLE), re.compile(COMMA_STYLE)
_MOMENT = re.compile(  # ISO 8601: a date, a time of day or both, the fraction of a second, and the zone
    r"(?P<date>\d{4}-\d\d-\d\d)?(?(date)[ T]?|(?=\d\d:))(?P<time>\d\d(:\d\d){0,2})?"
    r"(\.(?P<fraction>\d+))? ?(?P<zone>Z|[-+]\d\d(:?\d\d)?)?"
)
_SERIAL = re.compile(r"\d{5}([.,]\d+)?")  # days as a spreadsheet counts them, from 1927 to 2173
_SERIAL_OF_1970, _MILLISECONDS = 25_569, 86_400_000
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


def plain_name(name: str) -> str:
    """One spelling for a column's name, as `sold_on`, `Sold On`, `soldOn` and `sold.on` have."""
    return re.sub(r"[\s_]|(?<=[^\W\d])[-.](?=[^\W\d])", "", unicodedata.normalize("NFKC", tidy(name)).casefold())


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


def respellings(levels: Sequence[str], known: Sequence[str], numeric: bool, order: str | None = None) -> dict[str, str]:
    """For each of the levels that means the same as a `known` one or an earlier one, that other spelling.

    `order` is that of day and month in `levels`, if it is known.
    """
    spellings = _same_values(levels, known, numeric)
    if known and not numeric and not set(known).issuperset(spellings.get(level, level) for level in levels):
        dates = _same_dates(levels, known, order)
        spellings = dates | {level: dates.get(other, other) for level, other in spellings.items()}
    return spellings


def _same_dates(levels: Sequence[str], known: Sequence[str], order: str | None) -> dict[str, str]:
    """The levels that are a known date in another spelling."""
    theirs = _instants(known, None)
    uses = Counter(theirs.values())
    spelt = {instant: level for level, instant in theirs.items() if uses[instant] == 1}
    if not spelt:
        return {}
    own = _instants(levels, order)
    if 2 * len(theirs) > len(known):
        for level in filter(_SERIAL.fullmatch, levels):
            own[level] = round((float(level.replace(",", ".")) - _SERIAL_OF_1970) * _MILLISECONDS), False
    pairs = ((level, spelt[own[level]]) for level in own.keys() - set(known) if own[level] in spelt)
    # Two spellings in ISO 8601 have been compared already, and to the last digit.
    return {level: other for level, other in pairs if not (_MOMENT.fullmatch(level) and _MOMENT.fullmatch(other))}


def _instants(levels: Sequence[str], order: str | None) -> dict[str, tuple[int, bool]]:
    """Each date's millisecond, and whether it has a zone. 01/02/2024 counts only where the order is known."""
    order, text = order or proven_order(levels), pa.array(levels, pa.large_string())
    (first, zoned), (second, also_zoned) = (read_moments(text, order or each) for each in ("dmy", "mdy"))
    days = np.where(np.abs(first - second) > 0, np.nan, np.fmax(first, second))
    dated = np.flatnonzero(~np.isnan(days)).tolist()
    return {levels[at]: (round(days[at] * _MILLISECONDS), bool(zoned[at] or also_zoned[at])) for at in dated}


def proven_order(levels: Sequence[str]) -> str | None:
    """The order of day and month, if some of the levels are dates in that order alone, and none in the other."""
    dmy, mdy = (~np.isnan(days) for days in _both_ways(levels))
    day_first, month_first = (dmy & ~mdy).any(), (mdy & ~dmy).any()
    return None if day_first == month_first else "dmy" if day_first else "mdy"


def reads_both_ways(levels: Sequence[str]) -> bool:
    """Whether any of the levels is two different dates, as 01/02/2024 is."""
    return bool((np.abs(np.subtract(*_both_ways(levels))) > 0).any())


def _both_ways(levels: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    text = pa.array(levels, pa.large_string())
    return read_days(text, "dmy"), read_days(text, "mdy")


def _same_values(levels: Sequence[str], known: Sequence[str], numeric: bool) -> dict[str, str]:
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
