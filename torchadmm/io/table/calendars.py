"""The ways to write a date, as patterns for its shape: the text in lower case, with a zero for every digit.

Python and RE2 both read these patterns, so they do not look around.
"""

import re
import unicodedata
from collections.abc import Iterable

# English, German, French, Spanish, Italian, Portuguese, Dutch, Scandinavian, Polish and Russian
_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio janeiro januari styczeń stycznia январь января",
    "february februar février febrero febbraio fevereiro februari luty lutego февраль февраля",
    "march märz maerz mrz mars marzo março maart mrt marts marzec marca март марта",
    "april avril abril aprile kwiecień kwietnia апрель апреля",
    "may mai mayo maggio maio mei maj maja май мая",
    "june juni juin junio giugno junho czerwiec czerwca июнь июня",
    "july juli juillet julio luglio julho lipiec lipca июль июля",
    "august août agosto augustus augusti sierpień sierpnia август августа",
    "september septembre septiembre setiembre settembre setembro wrzesień września сентябрь сентября",
    "october oktober octobre octubre ottobre outubro październik października октябрь октября",
    "november novembre noviembre novembro listopad listopada ноябрь ноября",
    "december dezember décembre diciembre dicembre dezembro desember grudzień grudnia декабрь декабря",
)
_WEEKDAY_NAMES = (
    "monday tuesday wednesday thursday friday saturday sunday tues thur thurs",
    "montag dienstag mittwoch donnerstag freitag samstag sonnabend sonntag mo di mi do fr sa so",
    "lundi mardi mercredi jeudi vendredi samedi dimanche lunes martes miércoles jueves viernes sábado domingo",
    "lunedì martedì mercoledì giovedì venerdì sabato domenica segunda terça quarta quinta sexta",
    "maandag dinsdag woensdag donderdag vrijdag zaterdag zondag",
    "poniedziałek wtorek środa czwartek piątek sobota niedziela",
    "понедельник вторник среда четверг пятница суббота воскресенье",
)
# Hours east of Greenwich. BST, CST and IST each name several zones, so they are not here.
ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2}
ZONES |= {"eest": 3, "msk": 3, "jst": 9, "kst": 9, "edt": -4, "est": -5, "cdt": -5, "mdt": -6, "mst": -7}
ZONES |= {"pdt": -7, "pst": -8}


def _plain(text: str) -> str:
    """Without accents, as the cells are when they meet the patterns."""
    return "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))


def _any(words: Iterable[str]) -> str:
    return f"(?:{'|'.join(sorted(set(words)))})"


def _months() -> dict[str, int]:
    """Each name, and its first three to five letters. `jui` could be either of two months."""
    names = {name: month for month, own in enumerate(_MONTH_NAMES, 1) for name in _plain(own).split()}
    return {name[:size]: month for name, month in names.items() for size in (3, 4, 5, None) if name[:size] != "jui"}


MONTHS = _months()
AFTERNOON = tuple(map(_plain, ("p", "下午", "午後", "오후")))

_WEEKDAY = _any(name[:size] for own in _WEEKDAY_NAMES for name in own.split() for size in (3, None))
_WEEKDAY = (
    rf"(?:{_WEEKDAY}(?:-feira|\.)?|(?:星期|周)[一二三四五六日天]|[月火水木金土日](?:曜日)?|[월화수목금토일](?:요일)?)"
)
_NAME = rf"(?P<name>{_any(MONTHS)})\.?"
_DAY, _MONTH, _YEAR = "(?P<day>00?)", "(?P<month>00?)", "(?P<year>0000)"
_NTH = rf"{_DAY}(?:st|nd|rd|th|er|o|\.)?"
_ANY_YEAR = r"'?(?P<year>0000|00)(?: ?[rг]\.?)?"
_GAP = "(?: of | del? |[-/., ] *)?"

_ZONE = rf"(?: ?(?P<zone>{_any(ZONES)}))?(?: ?(?P<sign>[-+])(?P<east>00?)(?::?(?P<east_minutes>00))?)?"
_ZONE_NAME = r"(?: \([a-z ]+\)|\[[a-z_/]+\]| [a-z]{3,4})"  # after an offset, as JavaScript, Java and Go add it
_CLOCK = (
    r"(?:(?P<half>上午|下午|午前|午後|오전|오후) ?)?(?P<hour>00?)"
    r"(?P<unit>[:.h时時시] ?)?(?:(?P<minute>00)[分분]?(?:[:. ]?(?P<second>00)[秒초]?(?:[.,](?P<fraction>0+))?)?)?"
    rf"(?: ?(?P<meridiem>[ap])\.? ?m\.?| uhr)?{_ZONE}(?P<remark>{_ZONE_NAME})?"
)

# `first` and `next` are the day and the month, in an order that the cell may not show.
_DAYS = (
    f"{_YEAR}-{_MONTH}-{_DAY}",
    f"{_YEAR}/{_MONTH}/{_DAY}",
    rf"{_YEAR}\.(?P<month>00)\.(?P<day>00)\.?",  # 2024.1.5 is how versions are numbered
    rf"{_YEAR}\. {_MONTH}\. {_DAY}\.?",
    f"{_YEAR} ?[年년] ?{_MONTH} ?[月월] ?{_DAY} ?[日号일]",
    "(?P<first>00?)/(?P<next>00?)/(?P<year>0000|00)",
    rf"(?P<first>00?)(?:-|\. ?)(?P<next>00?)(?:-|\. ?){_YEAR}",
    "(?P<first>00)[-.](?P<next>00)[-.](?P<year>00)",  # so is 5.1.24
    f"{_NTH}{_GAP}{_NAME}{_GAP}{_ANY_YEAR}",
    f"{_NAME}{_GAP}{_NTH}[-/, ] *{_ANY_YEAR}",
    f"{_YEAR}{_GAP}{_NAME}{_GAP}{_NTH}",
    f"{_YEAR}-?w(?P<week>00)(?:-?(?P<weekday>0))?",
)
_PERIODS = (  # each stands for its first day
    f"{_YEAR}(?:[-/](?P<month>00))",
    f"{_YEAR}m{_MONTH}",
    f"{_MONTH}/{_YEAR}",
    f"(?P<month>00)-{_YEAR}",
    f"{_YEAR} ?[年년] ?{_MONTH} ?[月월]",
    f"{_NAME}{_GAP}{_YEAR}",
    f"{_YEAR}[-/ ]{_NAME}",
    f"(?P<name>{_any(own[:3] for own in _MONTH_NAMES)})(?:-| ')(?P<year>00)",  # in other languages, set-10 is a label
    f"{_YEAR}[- ]?q(?P<quarter>0)",
    f"q(?P<quarter>0)[-/ ]{_YEAR}",
)
_BEFORE = f"(?:{_WEEKDAY},? +(?:the |den |le )?)?"
_AFTER = rf"(?:,? ?\(?{_WEEKDAY}\)?)?(?:(?:t|[:_]|,? +(?:(?:at|um|a|a las|alle|as|om|-) )?){_CLOCK})?"
_OTHERS = (
    f"{_YEAR}(?P<month>00)(?P<day>00)t{_CLOCK}",
    f"{_YEAR}年{_MONTH}月{_DAY}日{_CLOCK}",
    f"{_BEFORE}{_NAME} +{_DAY} {_CLOCK} {_YEAR}",  # as C's ctime writes it
)


def _ready(pattern: str) -> str:
    # A Korean syllable falls apart into letters, so it cannot stay in a class.
    return _plain(re.sub(r"\[([^\]]*[가-힣][^\]]*)\]", lambda found: _any(map(re.escape, found[1])), pattern))


FORMS = tuple(map(_ready, [*(_BEFORE + day + _AFTER for day in _DAYS), *_PERIODS, *_OTHERS]))
ANY_FORM = re.sub(r"\?P<\w+>", "?:", _ready(f"^{_any([_BEFORE + _any(_DAYS) + _AFTER, *_PERIODS, *_OTHERS])}$"))
