"""From a flag's text, or a configuration file's value, to an option's value. Each takes the option's name first."""

import csv
import json
import math
import os
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from torchadmm.errors import InputError, require_choice, require_number

Parse = Callable[[str, Any], Any]

_TRUTHS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)


def text(name: str, value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"{name} must be text; got {value!r}.")
    return str(value)


def word(name: str, value: Any) -> str:
    return unicodedata.normalize("NFKC", text(name, value)).strip().lower().removesuffix(".")


def path(name: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{name} must be a path; got {value!r}.")
    if any(letter < " " for letter in value):
        raise InputError(f"{name} holds a control character: {value!r}. In TOML, put a Windows path in single quotes.")
    return os.path.expanduser(value)


def paths(name: str, value: Any) -> list[str]:
    return [path(name, item) for item in (value if isinstance(value, list) else [value])]


def switch(name: str, value: Any) -> bool:
    if (spelt := word(name, str(value))) not in _TRUTHS:
        raise InputError(f"{name} must be true or false; got {value!r}.")
    return _TRUTHS[spelt]


def number(name: str, value: Any) -> float:
    with suppress(ValueError, TypeError, OverflowError):
        spelt = value.replace("−", "-").replace("．", ".") if isinstance(value, str) else value
        if not isinstance(value, bool) and not math.isnan(float(spelt)):
            return float(spelt)
    raise InputError(f"{name} must be a number, such as 0.5 or 1e-3; got {value!r}.")


def seconds(name: str, value: Any) -> float:
    require_number(name, found := number(name, value), above=0)
    return found


def whole(least: int) -> Parse:
    def parse(name: str, value: Any) -> int:
        with suppress(InputError):
            if (found := number(name, value)).is_integer() and found >= least:
                return int(found)
        raise InputError(f"{name} must be a whole number, at least {least}; got {value!r}.")

    return parse


def choice(*words: str) -> Parse:
    def parse(name: str, value: Any) -> str:
        require_choice(name, chosen := word(name, value), words)
        return chosen

    return parse


def names(name: str, value: Any) -> tuple[str, ...]:
    """A list, or text in which commas divide the items and double quotes protect a comma."""
    if isinstance(value, list):
        return tuple(text(name, item) for item in value)
    rows = csv.reader(text(name, value).splitlines(), skipinitialspace=True)
    return tuple(item.strip() for row in rows for item in row)


def numbers(name: str, value: Any) -> list[float]:
    return [number(name, item) for item in names(name, value)]


def alphas(name: str, value: Any) -> int | list[float]:
    return int(value) if str(value).isdecimal() else numbers(name, value)


def groups(name: str, value: Any) -> str | int | tuple[str, ...]:
    if len(labels := names(name, value)) != 1 or isinstance(value, list):
        return labels
    return int(labels[0]) if labels[0].isdecimal() else choice("columns")(name, value)


def interval(name: str, value: Any) -> tuple[float, float]:
    ends = value if isinstance(value, list) else str(value).split(":")
    if len(ends) != 2:
        raise InputError(f"{name} must be LOW:HIGH, such as -1:1, or 0: for no upper end; got {value!r}.")
    low, high = (number(name, far if end == "" else end) for end, far in zip(ends, (-math.inf, math.inf), strict=True))
    return low, high


def by_name(each: Parse, otherwise: Parse) -> Parse:
    """A table, or text of the form NAME=VALUE,NAME=VALUE, as a dict. Anything else goes to `otherwise`."""

    def parse(name: str, value: Any) -> Any:
        if isinstance(value, str) and "=" in value:
            pairs = [item.rpartition("=") for item in names(name, value)]
            if not all(key for key, _, _ in pairs):
                raise InputError(f"{name} must be NAME=VALUE,NAME=VALUE; got {value!r}.")
            value = {key.strip(): item for key, _, item in pairs}
        if isinstance(value, dict):
            return {key: each(f"{name} of {key!r}", item) for key, item in value.items()}
        return otherwise(name, value)

    return parse


def rates(name: str, value: Any) -> Any:
    """As `by_name`, or the JSON object of a report."""

    def reported(name: str, value: Any) -> Any:
        with suppress(ValueError, TypeError, RecursionError):
            if isinstance(found := json.loads(value), dict):
                return found
        raise InputError(f"{name} must be NAME=RATE,NAME=RATE, or the plan of a report; got {value!r}.")

    return by_name(number, reported)(name, value)
