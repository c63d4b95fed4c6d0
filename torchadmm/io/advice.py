"""The reader's messages for a caller in Python, who has no flags to pass, and mends the frame instead."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields

from torchadmm.errors import InputError
from torchadmm.io.options import ReadOptions

_CONVERT = "Convert the column to the type that is meant."
_INSTEAD = {
    "--missing": "Fill in the missing values, or drop their rows.",
    "--decimal": _CONVERT,
    "--dates": _CONVERT,
    "--date-order": _CONVERT,
}
_BEFORE_A_FIT = _INSTEAD | {  # a fitted model needs its columns as they were
    "--ignore": "To leave a column out, drop it from X.",
    "--categorical": "To make each of a column's values a level, give it a categorical type.",
}
_WORDS = {
    "the data files are empty": "X has no rows",
    "a file cannot": "X cannot",
    "a file of ": "X of ",
    "Give the file a header, with just": "Give X just",
    "Otherwise correct it, or delete the line if it is not a row": "Correct it",
}

_QUOTED = re.compile(r"""(?<!\w)(?:'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*")""")
_FLAG = re.compile(rf"--(?:{'|'.join(each.name.replace('_', '-') for each in fields(ReadOptions))})(?![\w-])")
# From the start of the clause that holds a flag to the end of its sentence.
_CLAUSE = re.compile(rf"(?:^|[.;] |, and (?=--))(?:(?![.;] |, and --).)*?{_FLAG.pattern}.*?(?=\. |\.?$)", re.M)


def without_flags(message: str, *, fitted: bool = False) -> str:
    """Each clause that names a flag gives way to what does the same in Python. Quoted names and cells stay whole."""
    quoted = _QUOTED.findall(message)
    text = _QUOTED.sub(lambda found: f"\0{quoted.index(found[0])}\0", message)
    text = re.sub(rf"(?m)(^|(?<=: )){_FLAG.pattern}: ", "", text)
    flags = _FLAG.findall(text)
    text = re.sub(r"(?m)^\. ?|\n\.?$", "", _CLAUSE.sub("", text))
    for words, ours in _WORDS.items():
        text = text.replace(words, ours)
    text = re.sub(r"\0(\d+)\0", lambda found: quoted[int(found[1])], text)
    advice = dict.fromkeys(filter(None, map((_INSTEAD if fitted else _BEFORE_A_FIT).get, flags)))
    return ("\n" if "\n" in text and advice else " ").join(filter(None, [text, " ".join(advice)]))


@contextmanager
def spoken_in_python(*, fitted: bool = False) -> Iterator[None]:
    """Reword the block's `InputError` in place, which keeps its public cause, and those that it came from."""
    try:
        yield
    except InputError as error:
        link: BaseException | None = error
        while isinstance(link, InputError):
            link.args, link = (without_flags(str(link), fitted=fitted),), link.__cause__
        raise
