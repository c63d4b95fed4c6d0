"""Numbers as people write them. Each cell is judged alone, so any split of the rows reads alike."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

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
_SPACED = r"[\pL°][\pL²³]{0,11}[23]?(?:/[\pL²³]{1,6}[23]?)?\.?"
_NO_UNIT = (  # multiples, times of day, ranks, bounds and months
    r"^(?:[kKMBT]|(?i:mn|mio|mrd|bn|tsd|thousands?|[mb]illions?|lakhs?|crores?|[ap]m|st|nd|rd|th|plus|"
    r"(?:jan|feb)(?:r?uary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|(?:sept?|oct|nov|dec)(?:ember|ober)?))"
    r"\.?$"
)
_DIGITS = rf"(?:[0-9]|[.,][0-9]|{GROUP_MARK}[0-9])+?(?:[eE][-+]?[0-9]+)?"
_MARKED = (
    rf"^(?P<open>\()?(?P<sign>[-+])?(?:(?P<before>{_MONEY}|%) ?)?(?P<inner>[-+(])?(?P<digits>{_DIGITS})(?P<shut>\))?"
    rf"(?: ?(?P<tight>{_MONEY}|{_TIGHT})| (?P<spaced>{_SPACED}))?(?P<close>[-)])?$"
)
_WIDE = {chr(ord(letter) + 0xFEE0): letter for letter in "0123456789+-.,%$()"} | {"￥": "¥"}


def parse_numbers(text: pa.Array, decimal: str | None, truth_as_number: bool) -> np.ndarray:
    """Numbers with either decimal mark or with grouped thousands, and NaN for anything else."""
    text = pc.replace_substring(text, "−", "-")

    def read(style: str, grouping: str) -> np.ndarray:
        digits = pc.if_else(pc.match_substring_regex(text, style), text, None)
        digits = pc.replace_substring_regex(digits, f"{grouping}|{GROUP_MARK}", "")
        return pc.replace_substring(digits, ",", ".").cast(pa.float64()).to_numpy(zero_copy_only=False)

    point, comma = read(POINT_STYLE + r"|^[-+]?(?i:inf|infinity)$", ","), read(COMMA_STYLE, r"\.")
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
    text = text.cast(pa.string()).fill_null("")
    if isinstance(text, pa.ChunkedArray):
        text = text.combine_chunks()
    plain = parse_numbers(pc.utf8_trim_whitespace(text), decimal, False)
    found = pc.extract_regex(pc.if_else(np.isnan(plain), _narrow(text), None), _MARKED)
    part = {field.name: values.fill_null("") for field, values in zip(found.type, found.flatten(), strict=True)}

    def joined(*names: str) -> pa.Array:
        return pc.binary_join_element_wise(*(part[name] for name in names), "")

    def holds(values: pa.Array, pattern: str) -> np.ndarray:
        return pc.match_substring_regex(values, pattern).to_numpy(zero_copy_only=False)

    signs = pc.index_in(joined("open", "sign", "inner", "shut", "close"), pa.array(["", "+", "-", "()"]))
    sign = np.array([1, 1, -1, -1, np.nan])[signs.fill_null(4).to_numpy()]
    numbers = sign * parse_numbers(part["digits"], decimal, False)
    if decimal is None:  # no sum of dollars, pounds or yen is written with a decimal comma
        pointed = sign * parse_numbers(part["digits"], ".", False)
        numbers = np.where(holds(part["before"], r"^(US)?\$|[£¥₹₩]"), pointed, numbers)
    twice = holds(part["before"], ".") & holds(joined("tight", "spaced"), ".")
    numbers[twice | holds(part["spaced"], _NO_UNIT)] = np.nan
    marks = pc.if_else(np.isnan(numbers), "", joined("before", "tight", "spaced"))
    return np.where(np.isnan(plain), numbers, plain), marks


def _narrow(text: pa.Array) -> pa.Array:
    """With plain spaces, digits and signs."""
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.replace_substring_regex(pc.replace_substring(text, "−", "-"), r"\p{Zs}", " ")
        if pc.any(pc.match_substring_regex(text, f"[{''.join(_WIDE)}]")).as_py():
            for wide, narrow in _WIDE.items():
                text = pc.replace_substring(text, wide, narrow)
    return pc.replace_substring_regex(pc.utf8_trim_whitespace(text), "  +", " ")
