"""TOML as people save it, with advice on the usual slips."""

import re
import tomllib
from typing import Any

from torchadmm.errors import InputError
from torchadmm.text import read_small_text

MAX_BYTES = 1 << 24  # a longer file is data that was passed by mistake


def read_toml(path: str, *, example: str) -> dict[str, Any]:
    """The file's table. `example` is a line that sets some text, for the advice in an error."""
    text = read_small_text(path, MAX_BYTES, "a configuration file")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} nests its values too deeply.") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        advice = _advice(line, example)
        raise InputError(f"{path} is not valid TOML: {error}: {line.strip()[:80]!r}.{advice}") from error


def _advice(line: str, example: str) -> str:
    slips = {
        r"[“”‘’„]": f"Use straight quotes, as in {example}.",
        r"[\xa0\u200b]": "The line holds a no-break or zero-width space.",
        r'".*\\': "Put a path with backslashes in single quotes.",
        r"=\s*-?\d+,\d": "Write numbers with a decimal point and no commas, and lists in brackets.",
        r"=\s*-?\.\d": "Write a zero before the decimal point.",
        r"(?i)=\s*(true|false|yes|no)\b": "Write true or false, in lower case.",
        r"=\s*[^\s\d\"'\[{+-]": f"Put text in quotes, as in {example}.",
        r"^[^=\[]*$": "Write key = value, and start a comment with #.",
    }
    return next((f" {advice}" for slip, advice in slips.items() if re.search(slip, line)), "")
