"""Numbers as people write them. Each cell is judged alone, so any split of the rows reads alike."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchadmm.io.table.moments import with_shapes
from torchadmm.io.table.spelling import COMMA_STYLE, GROUP_MARK, POINT_STYLE

_CURRENCIES = (
    "USD|EUR|GBP|JPY|CNY|RMB|CHF|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|RON|RUB|UAH|TRY|INR|KRW|HKD|SGD|TWD|THB|IDR|MYR|"
    "BRL|MXN|ARS|CLP|ZAR|NGN|AED|SAR|ILS"
)
_MONEY = rf"(?:US|CA|AU|NZ|HK|NT|MX|CN|JP|[ACRS])?\p{{Sc}}|{_CURRENCIES}|(?:kr|Kr|Rs|Fr)\.?|Rp|zł|Kč"
# Units that may touch their number. A lone letter may not: 5k and 3M are multiples, and 12A and 3m may be anything.
_TIGHT = (
    "[kmµμ]?g|[kcmµμn]m|[mcd][lL]|lbs?|oz|ft|mi|ms|min|sec|hrs?|[kMG]?Hz|[kMG]Wh?|[kMGT]i?B|mph|kph|km/h|m/s|[kc]?m[²³]|"
    "kcal|mmHg|[hkM]?Pa|psi|rpm|ppm|bpm|dB|px|yrs?|°[CF]?|[℃℉%‰円元원]"
)
_LETTER = "[A-Za-zµÀ-žΑ-ωА-я°²³]"  # RE2 takes a tenth of a second to compile the class of all letters
_SPACED = rf"{_LETTER}{{1,12}}0?(?:/{_LETTER}{{1,6}}0?)?\.?"
_NO_UNIT = (  # multiples, times of day, ranks, bounds and months
    r"^ (?:[kKMBT]|(?i:mn|mio|mrd|bn|tsd|thousands?|[mb]illions?|lakhs?|crores?|[ap]m|st|nd|rd|th|plus|"
    r"(?:jan|feb)(?:r?uary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|(?:sept?|oct|nov|dec)(?:ember|ober)?))"
    r"\.?$"
)
_DIGITS = rf"[.,]?0(?:0|[.,]0|{GROUP_MARK}0)*(?:[eE][-+]?0+)?"
_MARKED = (  # the pattern of a shape, in which every digit is a zero
    rf"^(?P<head>(?P<open>\()?(?P<sign>[-+])?(?:(?P<before>{_MONEY}|%) *)?(?P<inner>[-+(])?|'|=\")"
    rf"(?P<digits>{_DIGITS})(?P<shut>\))?(?P<gap> *)(?P<after>{_MONEY}|{_TIGHT}| {_SPACED})?(?P<close>[-)\"])?$"
)
_AS_SHAPE = bytes.maketrans(b"123456789", b"0" * 9)
# Wide, Arabic and Persian digits; wide signs, dashes, and the invisible marks of writing direction
_USUAL = {chr(zero + digit): str(digit) for zero in (0xFF10, 0x660, 0x6F0) for digit in range(10)}
_USUAL |= dict(zip("＋－．，％＄￥（）−–٫", "+-.,%$¥()--.", strict=True)) | dict.fromkeys("\u200b\u200e\u200f", "")
# Accountants' negatives, and Fortran's exponents. With no fraction, (1) or 2- may be a label.
_FRACTION = rf"((?:[0-9.,]|{GROUP_MARK})*[.,][0-9]+)"
_REWRITTEN = {
    rf"^\({_FRACTION}\)$": r"-\1",
    rf"^{_FRACTION}-$": r"-\1",
    r"^([-+]?[0-9]*\.[0-9]+)[dD]([-+][0-9]+)$": r"\1e\2",
}


def parse_numbers(text: pa.Array, decimal: str | None, truth_as_number: bool) -> np.ndarray:
    """Numbers with either decimal mark or with grouped thousands, and NaN for anything else."""
    text = _usual(text)
    if _holds(text, r"[-)]$|[0-9][dD][-+]").any():
        for form, usual in _REWRITTEN.items():
            text = pc.replace_substring_regex(text, form, usual)

    def read(style: str, grouping: str) -> np.ndarray:
        digits = pc.if_else(pc.match_substring_regex(text, style), text, None)
        digits = pc.replace_substring(digits, grouping, "")
        if _holds(digits, GROUP_MARK).any():
            digits = pc.replace_substring_regex(digits, GROUP_MARK, "")
        return pc.replace_substring(digits, ",", ".").cast(pa.float64()).to_numpy(zero_copy_only=False)

    point, comma = read(POINT_STYLE + r"|^[-+]?(?i:inf|infinity)$", ","), read(COMMA_STYLE, ".")
    first, second = (comma, point) if decimal == "," else (point, comma)
    numbers = np.where(np.isnan(first), second, first)
    if decimal is None:
        numbers[np.abs(point) > np.abs(comma)] = np.nan  # 1,500 is 1500 or 1.5, and nothing says which
    if truth_as_number:
        truth = pc.index_in(pc.utf8_lower(text), pa.array(["false", "true"]))
        numbers = np.where(np.isnan(numbers), truth.to_numpy(zero_copy_only=False), numbers)
    return numbers


def parse_marked(text: pa.Array, decimal: str | None) -> tuple[np.ndarray, pa.Array]:
    """Numbers that may carry a currency, a percent sign or a unit, and each cell's mark, which is "" if it has none.

    The mark does not scale the number: 7% is 7. Brackets, or a minus at the end, make it negative, as in accounts.
    """
    text = pc.utf8_trim_whitespace(_usual(text.cast(pa.large_string()).fill_null("")))
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        text = pc.replace_substring_regex(text, r"[\xa0\x{202f}\x{2009}]", " ")
    if not len(text):
        return np.empty(0), pa.array([], pa.string())
    text, shapes = with_shapes(text, _AS_SHAPE)
    found, kinds = pc.extract_regex(shapes.dictionary.cast(pa.string()), _MARKED), shapes.indices.to_numpy()
    if found.null_count == len(found):
        return parse_numbers(text, decimal, False), pa.repeat("", len(text))
    part = {field.name: values.fill_null("") for field, values in zip(found.type, found.flatten(), strict=True)}

    def joined(*names: str) -> pa.Array:
        return pc.binary_join_element_wise(*(part[name] for name in names), "")

    def cut(*names: str) -> pa.Array:
        """The last of these parts of each cell, of which the others are all that come before it."""
        ends = [pc.binary_length(joined(*each)).to_numpy()[kinds] for each in (names[:-1], names)]
        return _slices(text, *ends)

    signs = pc.index_in(joined("open", "sign", "inner", "shut", "close"), pa.array(["", "+", '"', "-", "()"]))
    sign = np.array([1, 1, 1, -1, -1, np.nan])[signs.fill_null(5).to_numpy()]
    unusable = _holds(part["before"], ".") & _holds(part["after"], ".") | _holds(part["after"], _NO_UNIT)
    sign[unusable | (_holds(part["head"], '"') != _holds(part["close"], '"'))] = np.nan
    digits = cut("head", "digits")
    numbers = parse_numbers(digits, decimal, False)
    if decimal is None and (money := _holds(joined("before", "after"), f"^(?:{_MONEY})$")[kinds]).any():
        # Dollars, pounds and yen never have a decimal comma. In other money, 1.500 is as open as 1,500.
        pointed = _holds(part["before"], r"^(US)?\$|[£¥₹₩]")[kinds]
        numbers = np.where(money & _holds(digits, r"^[1-9][0-9]{0,2}\.[0-9]{3}$"), np.nan, numbers)
        numbers = np.where(pointed, parse_numbers(digits, ".", False), numbers)
    numbers = sign[kinds] * numbers
    if (kept_as_text := _holds(part["head"], "['=]")[kinds]).any():  # a sheet keeps the zeros of codes that way
        numbers[kept_as_text & _holds(digits, "^0[0-9]")] = np.nan
    after = pc.utf8_ltrim_whitespace(cut("head", "digits", "shut", "gap", "after")).cast(pa.string())
    marks = pc.if_else(np.isnan(numbers), "", pc.binary_join_element_wise(part["before"].take(kinds), after, ""))
    if (rest := np.isnan(numbers)).any():
        numbers[rest] = parse_numbers(text.filter(rest), decimal, False)
    return numbers, marks


def _holds(text: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(text, pattern).fill_null(False).to_numpy(zero_copy_only=False)


def _usual(text: pa.Array) -> pa.Array:
    """With the usual digits and signs."""
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        rare = text.filter(_holds(text, f"[{''.join(_USUAL)}]"))
        for letter in _USUAL.keys() & set("".join(rare.to_pylist())):
            text = pc.replace_substring(text, letter, _USUAL[letter])
    return text


def _slices(text: pa.Array, starts: np.ndarray, stops: np.ndarray) -> pa.Array:
    """A stretch of each cell's bytes: every other cell of an array that also has the gaps between the stretches."""
    _, offsets, data = text.buffers()
    firsts = np.frombuffer(offsets, np.int64)[text.offset : text.offset + len(text)]
    bounds = np.column_stack([firsts + starts, firsts + stops]).ravel()
    both = pa.Array.from_buffers(text.type, bounds.size - 1, [None, pa.py_buffer(bounds), data])
    return both.take(np.arange(0, bounds.size, 2))
