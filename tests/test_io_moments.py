"""Dates, and numbers with marks, in the spellings that people use."""

import random
from datetime import UTC, date, datetime, timedelta, timezone

import numpy as np
import pyarrow as pa
import pytest

from torchadmm.io.table.moments import read_days
from torchadmm.io.table.numbers import parse_marked

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def days(*fields):
    return (datetime(*fields, tzinfo=UTC) - EPOCH) / timedelta(days=1)


SPELLINGS = {
    (2024, 1, 5): "2024-01-05|2024-1-5|2024/01/05|2024.01.05|2024. 1. 5.|5 Jan 2024|January 5th, 2024|05-JAN-24|"
    "05JAN2024|Friday, January 5, 2024|Fri 5 Jan '24|5th of January 2024|Jan. 5, 2024|2024-Jan-05|2024年1月5日|"
    "2024年01月05日(金)|2024년 1월 5일|２０２４／０１／０５|Freitag, 5. Januar 2024|ven. 5 janv. 2024|5 de enero de 2024|"
    "5 gennaio 2024|sexta-feira, 5 de janeiro de 2024|5 stycznia 2024 r.|5 января 2024 г.|2024-W01-5|"
    " 2024-01-05 |2024-01-05 12:00 AM|2024-01-04T24:00:00",
    (2024, 3, 1): "2024-03|2024/03|3/2024|March 2024|Mar-24|2024M03|2024年3月|1. März 2024|1er mars 2024|mar 1 2024",
    (2024, 10, 1): "2024Q4|Q4 2024|mar. 1 oct. 2024",
    (1987, 8, 5): "5-Aug-87|5 AOÛT 1987",
    (2024, 1, 5, 15, 30): "2024-01-05T15:30|2024-01-05 15:30:00.000000000|2024-01-05T21:00:00+05:30|20240105T153000Z|"
    "2024-01-05 10:30:00-0500|2024-01-05 16:30:00+01|Jan 5, 2024 at 3:30\u202fPM|5 Jan 2024 3:30 p.m.|"
    "Fri, 05 Jan 2024 15:30:00 GMT|Fri Jan  5 15:30:00 2024|Fri Jan 05 10:30:00 EST 2024|05JAN2024:15:30:00|"
    "05/Jan/2024:16:30:00 +0100|05-JAN-24 03.30.00.000000 PM|2024年1月5日 15時30分|2024/1/5 下午3:30:00|"
    "2024. 1. 5. 오후 3:30:00|5 janvier 2024 à 15h30|2024-01-05T16:30+01:00[Europe/Paris]|2024-01-05 15:30:00 UTC|"
    "Fri Jan 05 2024 16:30:00 GMT+0100 (Central European Standard Time)|2024-01-05 16:30:00 +0100 CET",
}
NO_DATES = (
    "|2024|20240105|45296|2024.01|1.2.3|5.1.24|3.11.12|2024.1.5|10-20|2019-2020|2012-13|1234-05|1/2|10:30|May|5 May|"
    "192.168.1.1|555-12-1234|2023-02-29|2024-13-01|2024-00-10|2024-01-00|2024-01-05 25:00|2024-01-05 10:61|set-10|"
    "2024-01-05 13:00 PM|2024-01-05 10:00 IST|2024-01-05 1234|2024-01-05_12|2023-W53|2024Q5|5 jui 2024|Oslo|東京"
)


@pytest.mark.parametrize("order", ["dmy", "mdy"])
def test_spellings_of_a_date_agree_whatever_the_order(order):
    wanted = {cell: days(*moment) for moment, cells in SPELLINGS.items() for cell in cells.split("|")}
    assert dict(zip(wanted, read_days(pa.array(list(wanted)), order), strict=True)) == wanted
    cells = [*NO_DATES.split("|"), None]
    assert [cell for cell, day in zip(cells, read_days(pa.array(cells), order), strict=True) if day == day] == []


def test_the_order_decides_only_what_a_cell_leaves_open():
    cells = pa.array(["x", "01/02/2024", "13/02/2024", "2/13/24", "1.2.2024", "01-02-24 6:00"])[1:]
    first, second, gap = days(2024, 2, 1), days(2024, 1, 2), np.nan
    np.testing.assert_equal(read_days(cells, "dmy"), [first, first + 12, gap, first, first + 0.25])
    np.testing.assert_equal(read_days(cells, "mdy"), [second, gap, first + 12, second, second + 0.25])
    assert read_days(cells[:0], "dmy").size == 0
    assert np.isnan(read_days(pa.array(["", ""]), "dmy")).all()


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%S.%f%z", "%A, %d %B %Y %I:%M:%S.%f %p %z", "%G-W%V-%uT%H%M%S.%f%z"])
def test_random_moments_match_the_standard_library(form):
    draw = random.Random(0)
    zones = [timezone(timedelta(minutes=15 * draw.randint(-48, 56))) for _ in range(500)]
    moments = [(EPOCH + timedelta(days=draw.uniform(-40_000, 40_000))).astimezone(zone) for zone in zones]
    found = read_days(pa.array([moment.strftime(form) for moment in moments]), "dmy")
    assert found.tolist() == [(moment - EPOCH) / timedelta(days=1) for moment in moments]


def test_the_calendars_ends_are_dates():
    found = read_days(pa.array(["0001-01-01", "9999-12-31"]), "dmy")
    assert found.tolist() == [(day - EPOCH.date()).days for day in (date.min, date.max)]


def test_marked_numbers():
    wanted = {
        "$1,200": (1200, "$"),
        "-$5": (-5, "$"),
        "$-5": (-5, "$"),
        "($1,200.50)": (-1200.5, "$"),
        " $  (7.25)": (-7.25, "$"),
        "12,5\xa0€": (12.5, "€"),
        "1 234,50 zł": (1234.5, "zł"),
        "EUR 3": (3, "EUR"),
        "R$ 1.234,56": (1234.56, "R$"),
        "7%": (7, "%"),
        "−0.5 %": (-0.5, "%"),
        "12.5 kg": (12.5, "kg"),
        "12.5kg": (12.5, "kg"),
        "1e-3 mg/dL": (0.001, "mg/dL"),
        "21°C": (21, "°C"),
        "３００円": (300, "円"),
        "36 months": (36, "months"),
        "4.5": (4.5, ""),
        "(4.5)": (-4.5, ""),
        "4.5-": (-4.5, ""),
    }
    numbers, marks = parse_marked(pa.array(list(wanted)), None)
    assert dict(zip(wanted, zip(numbers, marks.to_pylist(), strict=True), strict=True)) == wanted


def test_multiples_codes_and_doubtful_marks_are_no_marked_numbers():
    cells = "5k|3M|5 k|$3M|$3 million|2 Mio.|A12|12A|ABC 12|1st|20-29|<5|65+|5 pm|5 May|$5 kg|(5|--5|-(5)|1,200 kg|kg|"
    numbers, marks = parse_marked(pa.array([*cells.split("|"), None]), None)
    assert np.isnan(numbers).all()
    assert set(marks.to_pylist()) == {""}
    assert [parse_marked(pa.array(["1,200 kg"]), mark)[0][0] for mark in ".,"] == [1200, 1.2]
    assert parse_marked(pa.array([], pa.string()), None)[0].size == 0
