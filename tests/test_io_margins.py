"""Tables among other lines, cells in rarer spellings, and configuration files with slips."""

import gzip

import numpy as np
import pytest

from tests.reading import assert_same, dense, read, read_on_rank, write
from torchadmm.cli.parser import parse
from torchadmm.errors import InputError
from torchadmm.io.table.spelling import respellings

HEADER, BODY = "town,area,debt,y\n", "Oslo,30.5,-1200.5,1\nRome,41.25,7,2\nOslo,52,123456,4\n"
CLEAN = HEADER + BODY
X = [[1, 0, 30.5, -1200.5], [0, 1, 41.25, 7], [1, 0, 52, 123456]]


def each_line(form, text=CLEAN, separator=","):
    return "".join(form.format(line.replace(",", separator)) + "\n" for line in text.splitlines())


def framed(text):
    return each_line("| {} |", text, " | ")


EDGE = "+------+------+---+---+\n"
SAVED = {  # the text, and what its one note says if it needs one
    "fence": (f"```csv\n{CLEAN}```\n\n", ""),
    "hint": ("sep=^\n" + CLEAN.replace(",", "^"), ""),
    "stale hint": ("sep=;\n" + CLEAN, ""),
    "comments above": ("# Exported: today\n# by me\n" + CLEAN, ""),
    "blank lines": (CLEAN.replace("\n", "\n\n"), ""),
    "markdown": (f"```\n{framed(HEADER)}|:-|--:|-|-|\n{framed(BODY)}```\n", ""),
    "mysql": (f"{EDGE}{framed(HEADER)}{EDGE}{framed(BODY)}{EDGE}3 rows in set (0.00 sec)\n", ""),
    "psql": ((HEADER + "-----+---+---+---\n" + BODY + "(3 rows)\n\n").replace(",", " | "), ""),
    "sqlcmd": ((HEADER + "----,----,----,---\n" + BODY + "\n(3 rows affected)\n").replace(",", "  "), ""),
    "dos": (CLEAN + "\x1a", ""),
    "all in quotes": (each_line('"{}"', separator='","'), ""),
    "lines in quotes": (each_line('"{}"').replace("Rome", '""Rome""'), ""),
    "one line in quotes": (CLEAN.replace("Rome,41.25,7,2", '"""Rome"",41.25,7,2"'), ""),
    "decimal commas": (CLEAN.replace(",", ";").replace(".", ","), ""),
    "brackets": (CLEAN.replace("-1200.5", '"(1,200.50)"'), ""),
    "minus last": (CLEAN.replace("-1200.5", "1200.5-"), ""),
    "wide digits": (CLEAN.replace("-1200.5", "－１２００．５").replace("52", "\u200e٥٢"), ""),
    "lakhs and Fortran": (CLEAN.replace("123456", '"1,23,456"').replace("30.5", "0.305D+02"), ""),
    "units": (HEADER + ",m2,$,-\n" + BODY, "line 2 was taken for the columns' units"),
    "types": (HEADER + "text,float,float,int\n" + BODY, "line 2 was taken for the columns' units"),
    "comment": (CLEAN.replace("Rome", "# checked, twice\nRome"), "comments were skipped: 1"),
    "source": (
        CLEAN + "\nSource: the census, 2024\n* Figures are rounded\n",
        "remarks below the table were skipped: 2",
    ),
    "padded source": (CLEAN + ",,,\nLast updated: today,,,\n,,,\n", "remarks below the table were skipped: 1"),
    "totals": (CLEAN + "Total,123.8,122262.5,\n", "rows of totals were skipped: 1"),
    "totals and source": (gzip.compress(f"{CLEAN}TOTAL,,,7\n```\n".encode()), "rows of totals were skipped: 1"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_saved_form_gives_the_clean_table_and_no_needless_note(tmp_path, ranks, form):
    clean = read(write(tmp_path / "clean.csv", CLEAN), target="y")
    content, note = SAVED[form]
    data = read(path := write(tmp_path / "data.csv", content), target="y")
    assert data.schema == clean.schema and dense(data.X).tolist() == X and data.y.tolist() == [1, 2, 4]
    assert [note in each for each in data.notes if each not in clean.notes] == [True] * bool(note)
    assert dense((new := read(path, schema=clean.schema, labelled=False)).X).tolist() == X
    assert new.kept.size == 3 + (form == "padded source")
    shards = ranks(3).run(read_on_rank, [path], {"target": "y"}, 1)
    assert_same(shards, data)
    assert shards[0].notes == data.notes


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN + "New Yo", "line 5: expected 4 fields"),
        (CLEAN + "Newcastle upon Tyne East,12", "line 5: expected 4 fields"),
        (CLEAN.replace("Oslo", "Film: the sequel") + "Film: the end", "line 5: expected 4 fields"),
        (CLEAN + "Source: a census\n" + BODY, "line 5: expected 4 fields"),
        (CLEAN + "#f00,1\n", "line 5: expected 4 fields"),
        (HEADER + "Bern,ten,7,1\n" + BODY, "'ten' is not a number"),
        (HEADER + "Bern,ten,NA,NA\n" + BODY, "'ten' is not a number"),
        (HEADER + ",about 5,,\n" + BODY, "line 2"),
        (CLEAN + "Total,1,2,\n", "line 5, column 'y': the value is missing"),
    ],
)
def test_a_line_that_may_be_a_row_is_refused(tmp_path, ranks, text, cause):
    with pytest.raises(InputError, match=cause):
        read(path := write(tmp_path / "data.csv", text), target="y")
    assert all(cause in str(error) for error in ranks(3).outcomes(read_on_rank, [path], {"target": "y"}, 1))


def test_a_row_that_looks_like_another_line_is_kept(tmp_path):
    assert read(write(tmp_path / "a.csv", CLEAN + "Total,44,9,3\n"), target="y").y.tolist() == [1, 2, 4, 3]
    assert read(write(tmp_path / "b.csv", "y unit\n1 cols\n2 rows\n"), target="y").y.tolist() == [1, 2]
    schema = read(write(tmp_path / "c.csv", "a,b,y\n1,2,3\n"), target="y", missing="mean").schema
    assert read(write(tmp_path / "d.csv", "a,b\n-,-\n3,4\n"), schema=schema, labelled=False).kept.size == 2
    schema = read(write(tmp_path / "e.csv", "a,y\n(1),1\n2-,2\n(1),3\n"), target="y").schema
    assert schema.feature_names == ["a=(1)", "a=2-"]
    lone = write(tmp_path / "f.csv", '```\na\n"2-,(1)"\n---\nSource: me\n```\n')
    assert read(lone, schema=schema, labelled=False).kept.size == 3


def test_totals_below_a_long_table_are_known_by_their_size(tmp_path, monkeypatch):
    monkeypatch.setattr("torchadmm.io.formats.irregular.HEAD_BYTES", 60)
    for last, rows in ("Total,1237.5,,70", 30), ("Total,40,1,3", 31):
        path = write(tmp_path / "data.csv", HEADER + BODY * 10 + last)
        assert read(path, target="y").y.size == rows


def test_a_decimal_comma_gets_a_note_where_it_is_a_guess(tmp_path):
    for cells, noted in (["1,500", "2,250"], True), (["1,3", "2,4"], True), (["1,3", "0,25"], False):
        data = read(write(tmp_path / "data.csv", "a;y\n" + "".join(f"{cell};1\n" for cell in cells)), target="y")
        assert ("decimal commas" in str(data.notes)) == noted


@pytest.mark.parametrize(
    "days",
    [
        ["5 Jan 2024", "February 13th, 2024", "2024/05/01"],
        ["05/01/2024", "13/02/2024", "01/05/2024"],
        ["1/5/24", "2/13/24", "5/1/24 12:00 AM"],
        ["45296", "45335", "45413"],
    ],
)
def test_a_models_dates_are_known_in_any_spelling(tmp_path, days):
    fitted = write(tmp_path / "fit.csv", "day,y\n2024-01-05,1\n2024-02-13,2\n2024-05-01,3\n")
    new = write(tmp_path / "new.csv", "day;y\n" + "".join(f"{day};1\n" for day in days))
    np.testing.assert_array_equal(dense(read(new, schema=read(fitted, target="y").schema).X), np.eye(3))


def test_new_dates_that_read_both_ways_need_their_order(tmp_path):
    schema = read(write(tmp_path / "fit.csv", "day,y\n2024-01-05,1\n2024-05-01,3\n"), target="y").schema
    data = read(new := write(tmp_path / "new.csv", "day,y\n05/01/2024,1\n"), schema=schema)
    assert dense(data.X).tolist() == [[0, 0]] and "--date-order" in str(data.notes)
    data = read(new, schema=schema, date_order="mdy")
    assert dense(data.X).tolist() == [[0, 1]] and not data.notes


def test_a_models_columns_are_known_as_words(tmp_path):
    schema = read(write(tmp_path / "fit.csv", "sold_on,area (m),t-1,y\n1,2,3,4\n"), target="y").schema
    assert read(write(tmp_path / "a.csv", "t-1,Sold On,area（m）\n3,1,2\n"), schema=schema).X.tolist() == [[1, 2, 3]]
    for names in "t1,Sold On,area (m),z", "t-1,Sold On,area (m),sold.on":
        with pytest.raises(InputError, match="has no column"):
            read(write(tmp_path / "b.csv", f"{names}\n3,1,2,0\n"), schema=schema)


@pytest.mark.parametrize("cells", [["1 435,236", "-7"], ["1.435,236 €", "(7,00 €)"], ["1435,236", "(7)"]])
def test_a_decimal_comma_shows_through_groups_and_marks(tmp_path, cells):
    data = read(write(tmp_path / "data.tsv", "a\ty\n" + "".join(f"{cell}\t1\n" for cell in cells)), target="y")
    assert data.X.tolist() == [[1435.236], [-7]] and "''" not in str(data.notes)


def test_a_separator_may_end_each_line_of_numbers(tmp_path):
    assert read(write(tmp_path / "data.csv", "a,y,\n1.5,2,\n3,4,\n"), target="y").X.tolist() == [[1.5], [3]]


def test_a_gap_is_no_second_mark(tmp_path):
    rows = "".join(f"${row}.5,1\n" for row in range(3))
    data = read(write(tmp_path / "data.csv", f"a,y\n{rows}NA,1\n"), target="y", missing="mean")
    assert data.X.ravel().tolist() == [0.5, 1.5, 2.5, 1.5]


def test_dates_that_may_differ_are_not_matched():
    known = ["2024-01-05", "2024-03-03", "2024-06-01T10:00:00Z"]
    assert respellings(["01/05/2024", "3/3/24", "1 Jun 2024 10:00"], known, False) == {"3/3/24": "2024-03-03"}
    assert respellings(["01/05/2024"], known, False, "mdy") == {"01/05/2024": "2024-01-05"}
    assert respellings(["2024-01-05", "5 Jan 2024"], [], False) == {}
    assert respellings(["2024-01-05T00:00:00.0001"], known, False) == {}


FLAGS = ["--loss=huber", "--alpha=0.5", "--max-iter=50", "--standardize", "--ignore=Bo’s,b", "--out=C:\\data\\m"]
TOML = (
    """loss = "huber"\nalpha = 0.5\nmax_iter = 50\nstandardize = true\nignore = ["Bo’s", "b"]\nout = 'C:\\data\\m'\n"""
)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (TOML, f"```toml\n; a comment\n{TOML}```\n"),
        (" = ", "\xa0=\xa0"),
        (" = ", ": "),
        ("\n", ",  # why\n"),
        ('"huber"', "Huber"),
        ('"huber"', '"ＨＵＢＥＲ."'),
        ('"huber"', "„huber“"),
        ('["Bo’s", "b"]', "[‘Bo’s’,\n  “b”]"),
        ('["Bo’s", "b"]', "[Bo’s, b]"),
        ('["Bo’s", "b"]', '"Bo’s", "b"'),
        ('["Bo’s", "b"]', "Bo’s, b"),
        ("0.5", "0,5"),
        ("0.5", ".5"),
        ("true", "Yes"),
        ("max_iter", "Max Iter"),
        ("max_iter", "maxIter"),
        ("'", '"'),
    ],
)
def test_a_configuration_with_an_evident_slip_means_the_same(tmp_path, old, new):
    assert old in TOML
    found = parse(["fit", "x", "--config", str(write(tmp_path / "c.toml", TOML.replace(old, new)))])[1]
    assert found == parse(["fit", "x", *FLAGS])[1] | {key: found[key] for key in ("config", "words")}


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("alphas = 0,1", "lists in brackets"),
        ("max_iter = 2,000", "no commas"),
        ("alpha = 1,500", "no commas"),
        ("out = None", "Leave out"),
        ("tol = 2", "overwrite"),
        ("target = “y", "line 2"),
        ("fit it well", "key = value"),
    ],
)
def test_a_doubtful_line_of_a_configuration_is_refused(tmp_path, line, advice):
    with pytest.raises(InputError, match=advice):
        parse(["fit", "x", "--config", str(write(tmp_path / "c.toml", f"tol = 1\n{line}\n"))])
