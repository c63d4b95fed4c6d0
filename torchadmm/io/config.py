"""Configuration files: flat TOML, whose keys are the names of flags."""

import os
import re
import tomllib
from collections.abc import Callable, Mapping
from typing import Any

from torchadmm.errors import InputError, suggestion
from torchadmm.io.text import read_text

MAX_BYTES = 1 << 24  # a longer file is data that was passed by mistake


def read_config(path: str, parsers: Mapping[str, Callable[[str, Any], Any]]) -> dict[str, Any]:
    """Each key's value, through `parsers[key](key, value)`. Keys may be in any letter case, with - or _."""
    options: dict[str, Any] = {}
    for spelt, value in _table(path).items():
        key = re.sub(r"[-\s]+", "_", spelt.strip().lstrip("-").lower())
        if key not in parsers and isinstance(value, dict):
            raise InputError(f"{path}: [{spelt}] is not an option. Keys stand at the top level, under no heading.")
        if key not in parsers:
            raise InputError(f"{path}: {spelt!r} is not an option.{suggestion(key, parsers)}")
        if key in options:
            raise InputError(f"{path}: {key} is set twice.")
        try:
            options[key] = parsers[key](key, value)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
    return options


def _table(path: str) -> dict[str, Any]:
    if not os.path.isfile(path):
        raise InputError(f"{path} {'is not a regular file' if os.path.exists(path) else 'does not exist'}.")
    if os.path.getsize(path) > MAX_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_BYTES >> 20} MiB for a configuration file.")
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} nests its values too deeply.") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        raise InputError(f"{path} is not valid TOML: {error}: {line.strip()[:80]!r}.{_advice(line)}") from error


def _advice(line: str) -> str:
    slips = {
        r"[“”‘’„]": 'Use straight quotes, as in loss = "logistic".',
        r"[\xa0\u200b]": "The line holds a no-break or zero-width space.",
        r'".*\\': "Put a path with backslashes in single quotes.",
        r"=\s*-?\d+,\d": "Write numbers with a decimal point and no commas, and lists in brackets.",
        r"=\s*-?\.\d": "Write a zero before the decimal point.",
        r"(?i)=\s*(true|false|yes|no)\b": "Write true or false, in lower case.",
        r"=\s*[^\s\d\"'\[{+-]": 'Put text in quotes, as in loss = "logistic".',
        r"^[^=\[]*$": "Write key = value, and start a comment with #.",
    }
    return next((f" {advice}" for slip, advice in slips.items() if re.search(slip, line)), "")
