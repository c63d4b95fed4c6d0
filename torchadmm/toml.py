"""TOML as people save it, with its evident slips mended, and advice on the others."""

import json
import re
import tomllib
from collections.abc import Callable
from typing import Any

from torchadmm.errors import InputError
from torchadmm.text import read_small_text

MAX_BYTES = 1 << 24  # a longer file is data that was passed by mistake
MAX_LINE = 1000  # nobody types a longer line, and the patterns below are slow on one
MAX_SLIPS = 200  # more lines than a configuration has; each slip costs a reading of the file

_FENCE = re.compile(r"\s*(```|~~~)\w*\s*")
_FOREIGN_COMMENT = re.compile(r"^\s*(;|//)")
_TYPOGRAPHY = str.maketrans("\xa0\u202f\u3000＝，［］：＃−–", "   =,[]:#--", "\u200b")
_STRING = re.compile(r"""("(?:[^"\\]|\\.)*"|'[^']*')""")
_BACKSLASHED = re.compile(r'"([^"\'\\]*\\[^"\']*)"')
_ENTRY = re.compile(r"""\s*(?P<key>[\w -]*\w)\s*(=|:\s)\s*(?P<value>("[^"]*"|'[^']*'|[^"'])*?)[\s,;]*(\s#.*)?""")
_DECIMAL_COMMA = re.compile(r"[-+]?(0,\d+|\d+,(\d\d?|\d{4,}))([eE][-+]?\d+)?")  # 1,000 may be a thousand


def read_toml(path: str, *, example: str, is_real: Callable[[str], bool] = lambda key: False) -> dict[str, Any]:
    """The file's table. Only a line that TOML refuses is mended, so a valid file means what the standard says.

    `example` is a line that sets some text, for the advice in an error. `is_real` tells the keys that take one real
    number, where 0,5 is no list.
    """
    written = read_small_text(path, MAX_BYTES, "a configuration file").split("\n")
    lines, first_errors, slips = list(written), dict[int, Exception](), 0
    while True:
        try:
            return tomllib.loads("\n".join(lines))
        except RecursionError:
            raise InputError(f"{path} nests its values too deeply.") from None
        except tomllib.TOMLDecodeError as error:
            place = re.search(r"at line (\d+)", str(error))
            at = int(place[1]) - 1 if place else "\n".join(lines).rstrip().count("\n")
            first, mended, slips = first_errors.setdefault(at, error), _mended(lines[at], is_real), slips + 1
            if mended == lines[at] or slips > MAX_SLIPS:
                shown, advice = written[at].strip()[:80], _advice(lines[at], example)
                raise InputError(f"{path} is not valid TOML: {first}: {shown!r}.{advice}") from error
            lines[at] = mended


def _mended(line: str, is_real: Callable[[str], bool]) -> str:
    """The line after the first of the remedies that changes it."""
    if len(line) > MAX_LINE:
        return line
    if _FENCE.fullmatch(line) or _FOREIGN_COMMENT.match(line):
        return ""
    remedies = (_straight_quotes, _plain_signs, _literal_paths, lambda line: _entry(line, is_real))
    return next((mended for remedy in remedies if (mended := remedy(line)) != line), line)


def _straight_quotes(line: str) -> str:
    """Curly quotes that open or close a value. An apostrophe within a word stays."""
    for curly, straight in ('“”„«»"', '"'), ("‘’‚'", "'"):
        line = re.sub(
            rf"([=:\[{{,]\s*|^\s*)[{curly}](.*?)[{curly}](?=\s*([=,\]}}#]|$))", rf"\1{straight}\2{straight}", line
        )
    return line


def _plain_signs(line: str) -> str:
    pieces = _STRING.split(line)
    return "".join(piece if at % 2 else piece.translate(_TYPOGRAPHY) for at, piece in enumerate(pieces))


def _literal_paths(line: str) -> str:
    """A Windows path in single quotes, where a backslash is itself."""
    return _BACKSLASHED.sub(lambda found: found[0] if _is_value(found[0]) else f"'{found[1]}'", line)


def _entry(line: str, is_real: Callable[[str], bool]) -> str:
    """`key = value` with quotes where they are lacking. A bare value is then text, as it is after a flag."""
    if not (found := _ENTRY.fullmatch(line)) or not (value := found["value"]):
        return line
    if _DECIMAL_COMMA.fullmatch(value) and is_real(found["key"]):
        value = value.replace(",", ".")
    if re.search(r"\d,\d", value) or value.lower() in ("none", "null"):
        return line
    if not _is_value(value):
        if _is_value(f"[{value}]"):
            value = f"[{value}]"
        elif not re.search(r"[][{}\"'#“”„‘]", value):
            value = _quoted(value)
        elif re.fullmatch(r"\[[^][{}\"'#]*\]", value):
            items = filter(None, map(str.strip, value[1:-1].split(",")))
            value = f"[{', '.join(item if _is_value(item) else _quoted(item) for item in items)}]"
    return f"{_quoted(found['key'])} = {value}"


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _is_value(text: str) -> bool:
    try:
        return bool(tomllib.loads(f"key = {text}"))
    except (tomllib.TOMLDecodeError, RecursionError):
        return False


def _advice(line: str, example: str) -> str:
    slips = {
        r"[“”‘’„]": f"Use straight quotes, as in {example}.",
        r'".*\\': "Put a path with backslashes in single quotes.",
        r"=\s*-?[\d.]+,\d": "Write numbers with a decimal point and no commas, and lists in brackets.",
        r"(?i)=\s*(none|null)\b": "Leave out a key that has no value.",
        r"=\s*[^\s\d\"'\[{+-]": f"Put text in quotes, as in {example}.",
        r"^[^=\[]*$": "Write key = value, and start a comment with #.",
    }
    return next((f" {advice}" for slip, advice in slips.items() if re.search(slip, line)), "")
