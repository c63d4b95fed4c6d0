"""Dates and times as people write them. Each cell is judged alone, so any split of the rows reads alike.

A column has few shapes, such as `00 jan 0000`. Each is matched once, which gives the places of its fields' digits.
"""

import re
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchadmm.io.table.calendars import AFTERNOON, ANY_FORM, FORMS, MONTHS, ZONES

FIRST_SHORT_YEAR = 1950  # a year of two digits lies in the century from here, as in Windows
PERIOD_YEARS = (1700, 2200)  # beyond these, 1234-05 is more likely a code than a month

_ZERO = ord("0")
_AS_SHAPE = bytes.maketrans(b"123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ", b"000000000abcdefghijklmnopqrstuvwxyz")
_MICROSECONDS = 86_400_000_000  # in a day


def read_days(text: pa.Array, order: str) -> np.ndarray:
    """Days since 1970-01-01, in UTC where a cell has a zone, and NaN for a cell that is no date.

    `order` is "dmy" or "mdy", for cells such as 01/02/2024. One that is impossible in that order is no date.
    """
    days = np.full(len(text), np.nan)
    if text.null_count == len(text):
        return days
    text = _plain(text)
    _, offsets, data = text.buffers()
    starts, codes = np.frombuffer(offsets, np.int64)[text.offset :], np.frombuffer(data, np.uint8)
    shaped = pa.py_buffer(data.to_pybytes().translate(_AS_SHAPE))
    shapes = pa.Array.from_buffers(text.type, len(text), [None, offsets, shaped], offset=text.offset)
    shapes = shapes.dictionary_encode()
    dated = pc.match_substring_regex(shapes.dictionary, ANY_FORM).to_numpy(zero_copy_only=False)
    kinds = shapes.indices.to_numpy()
    rows = np.flatnonzero(dated[kinds])
    rows = rows[np.argsort(kinds[rows], kind="stable")]
    for alike in np.split(rows, np.flatnonzero(np.diff(kinds[rows])) + 1) if rows.size else ():
        if found := _match(shapes[alike[0]].as_py()):
            days[alike] = _Fields(found, codes, starts[alike]).days(order)
    return days


def _plain(text: pa.Array) -> pa.Array:
    """Without accents, wide digits, special spaces and dashes, or spaces at the ends."""
    text = text.cast(pa.large_string()).fill_null("")
    if isinstance(text, pa.ChunkedArray):
        text = text.combine_chunks()
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.replace_substring_regex(pc.utf8_normalize(text, "NFKD"), r"[\p{Mn}\p{Cf}]", "")
        text = pc.replace_substring_regex(pc.utf8_lower(text), "[‐–−]", "-")
    return pc.ascii_trim_whitespace(text)


@cache
def _compiled(form: str) -> re.Pattern[str]:
    return re.compile(form)


def _match(shape: str) -> re.Match[str] | None:
    return next((found for form in FORMS if (found := _compiled(form).fullmatch(shape)) and _is_whole(found)), None)


def _is_whole(found: re.Match[str]) -> bool:
    """Whether what follows a date is a time beyond doubt. ISO 8601 alone may leave out the colons or the minutes."""
    has = found.groupdict("")
    if not has.get("hour"):
        return True
    if has["remark"] and not has["sign"]:  # a zone whose offset is not known
        return False
    iso = len(has["hour"]) == 2 and found.string[: found.start("hour")].endswith("0t")
    return bool(iso or has["meridiem"] or has["unit"].strip(":. ") or (has["unit"] and has["minute"]))


class _Fields:
    """The cells of one shape, which begin at `starts` in the bytes `codes`."""

    def __init__(self, shape: re.Match[str], codes: np.ndarray, starts: np.ndarray) -> None:
        self._shape, self._codes, self._starts = shape, codes, starts
        self._has = {name: text for name, text in shape.groupdict().items() if text}

    def days(self, order: str) -> np.ndarray:
        (day, is_day), (time, is_time) = self._date(order), self._time()
        return np.where(is_day & is_time, (day * _MICROSECONDS + time) / _MICROSECONDS, np.nan)

    def _number(self, name: str, otherwise: int = 0) -> np.ndarray:
        """A field's value, from its first six digits."""
        if name not in self._has:
            return np.array(otherwise)
        first = len(self._shape.string[: self._shape.start(name)].encode())
        value = np.zeros(self._starts.size, np.int64)
        for place in range(first, first + len(self._has[name][:6])):
            value *= 10
            value += self._codes[place:].take(self._starts) - _ZERO
        return value

    def _date(self, order: str) -> tuple[np.ndarray, np.ndarray]:
        """Days since 1970, and which of them the calendar has."""
        has, year = self._has, self._number("year")
        if len(has["year"]) == 2:
            year = FIRST_SHORT_YEAR + (year - FIRST_SHORT_YEAR) % 100
        if "week" in has:  # week 1 holds 4 January, and a week belongs to the year of its Thursday
            fourth, weekday = _first_day(year, 1) + 3, self._number("weekday", 1)
            thursday = fourth - (fourth + 3) % 7 + 7 * self._number("week") - 4
            within = (fourth - 3 <= thursday) & (thursday < _first_day(year, 13))
            return thursday + weekday - 4, within & (weekday >= 1) & (weekday <= 7)
        if "first" in has:
            day, month = map(self._number, ("first", "next") if order == "dmy" else ("next", "first"))
        elif "quarter" in has:
            day, month = np.array(1), 3 * self._number("quarter") - 2
        else:
            day, month = self._number("day", 1), self._number("month", MONTHS.get(has.get("name", ""), 0))
        low, high = (1, 10_000) if has.keys() & {"day", "first"} else PERIOD_YEARS
        days = _first_day(year, month) + day - 1
        valid = (year >= low) & (year < high) & (month >= 1) & (month <= 12) & (day >= 1)
        return days, valid & (days < _first_day(year, month + 1))

    def _time(self) -> tuple[np.ndarray, np.ndarray]:
        """Microseconds since midnight in Greenwich, and which of them a clock shows."""
        has = self._has
        hour, minute, second, east, east_minutes = map(
            self._number, ("hour", "minute", "second", "east", "east_minutes")
        )
        valid = (minute < 60) & (second <= 60) & (east < 24) & (east_minutes < 60)  # 60 is a leap second
        if half := has.get("meridiem") or has.get("half"):
            valid, hour = valid & (hour <= 12), hour % 12 + 12 * (half in AFTERNOON)
        valid = valid & (3600 * hour + 60 * minute + second <= 86_400)
        offset = (60 * east + east_minutes) * (-1 if has.get("sign") == "-" else 1) + 60 * ZONES[has.get("zone", "z")]
        fraction = self._number("fraction") * 10 ** (6 - len(has.get("fraction", "")[:6]))
        return (60 * (60 * hour + minute - offset) + second) * 1_000_000 + fraction, valid


def _first_day(year: np.ndarray, month: np.ndarray | int) -> np.ndarray:
    return _month_starts().take(12 * year + month - 1, mode="clip")


@cache
def _month_starts() -> np.ndarray:
    return np.arange("0000-01", "10000-02", dtype="datetime64[M]").astype("datetime64[D]").astype(np.int64)
