"""Configuration files: flat TOML, whose keys are the names of flags."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from torchadmm.errors import InputError, suggestion
from torchadmm.toml import read_toml


def read_config(path: str, parsers: Mapping[str, Callable[[str, Any], Any]]) -> dict[str, Any]:
    """Each key's value, through `parsers[key](key, value)`. Keys may be in any letter case, with - or _."""

    def is_real(spelt: str) -> bool:
        with suppress(KeyError, InputError):
            return bool(parsers[_key(spelt)](spelt, "0.5") == 0.5)
        return False

    options: dict[str, Any] = {}
    for spelt, value in read_toml(path, example='loss = "logistic"', is_real=is_real).items():
        key = _key(spelt)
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


def _key(spelt: str) -> str:
    words = re.sub(r"(?<=[a-z\d])(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", spelt))  # as in maxIter
    return re.sub(r"[-_\s]+", "_", words.strip().lstrip("-").lower())
