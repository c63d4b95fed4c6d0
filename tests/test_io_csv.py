import csv
import gzip
import io
import unicodedata

import numpy as np
import pytest

from tests.reading import assert_same, dense, read, read_on_rank, write
from torchadmm.errors import InputError
from torchadmm.io.schema import Schema
from torchadmm.io.table import encoding

CLEAN = "age,city,income,owner,price\n31,Zürich,1250.5,true,10\n45,New York,-0.25,false,20.5\n28,Zürich,98000,true,30\n"
NAMES = ["age", "city=New York", "city=Zürich", "income", "owner"]
X = [[31, 0, 1, 1250.5, 1], [45, 1, 0, -0.25, 0], [28, 0, 1, 98000, 1]]
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN,
    "marked utf-8": CLEAN.encode("utf-8-sig"),
    "excel's unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "windows-1252": CLEAN.encode("cp1252"),
    "two encodings": CLEAN.encode().replace("ü".encode(), b"\xfc", 1),
    "accents apart": unicodedata.normalize("NFD", CLEAN),
    "gzip": gzip.compress(CLEAN.encode()),
    "old mac": CLEAN.replace("\n", "\r").rstrip(),
    "pipes": CLEAN.replace(",", "|"),
    "aligned columns": CLEAN.replace("New York", '"New York"').replace(",", "   "),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1250", "1.250").replace("98000", "98.000"),
    "thousands spaces": GERMAN.replace("1250", "1\u202f250").replace("98000", "98\xa0000"),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"').replace("98000", '"98,000"'),
    "typography": CLEAN.replace("-", "−").replace("New ", "New\xa0").replace("true", "TRUE"),
    "separator line": "sep=;\n" + GERMAN,
    "title": "Prices, by city\nExported: today\n\n" + CLEAN,
    "padded title": "price,,,,\n,,,,\n" + CLEAN,
    "group names": "person,,,house,\n" + CLEAN,
    "commented header": "# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n  \n,,,,\n"),
    "empty last columns": CLEAN.replace("\n", ",,\n"),
    "separator after rows": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "spaces": CLEAN.replace(",", " , "),
    "quoted after spaces": "".join('"' + line.replace(",", '", "') + '"\n' for line in CLEAN.splitlines()),
    "quoted line break": CLEAN.replace("New York", '"New\r\nYork"'),
    "row labels": "".join(f"{label},{line}\n" for label, line in zip(["", 0, 1, 2], CLEAN.splitlines(), strict=True)),
    "joined files": CLEAN.replace("\n45", f"\n\ufeff{HEADER}\n45"),
}


@pytest.mark.parametrize("form", SAVED)
def test_any_saved_form_reads_alike_alone_and_split(tmp_path, ranks, form):
    path = write(tmp_path / "data.csv", SAVED[form])
    data = read(path, target="Price ")
    assert data.schema.feature_names == NAMES and data.schema.groups == [0, 1, 1, 2, 3]
    assert data.X.format == "csr" and data.X.toarray().tolist() == X and data.y.tolist() == [10, 20.5, 30]
    assert_same(ranks(4).run(read_on_rank, [path], {"target": "price"}), data)


@pytest.mark.parametrize(("seed", "block_bytes"), [(0, 1 << 20), (1, 16), (2, 100), (3, 1)])
def test_quoted_line_breaks_survive_any_cut(tmp_path, ranks, seed, block_bytes):
    rng = np.random.default_rng(seed)
    notes = ['"a\n1,2,3\n"', '"""b"",\n""\n"', '5" nail', '""""', '",\r\n,"', "plain", '"c' + "\n7,8,9" * 60 + '"']
    text = "x,note,y\n" + "".join(f"{row},{rng.choice(notes)},{-row}\n" for row in range(25))
    expected = [" ".join(row[1].split()) for row in csv.reader(io.StringIO(text, newline=""))][1:]
    path = write(tmp_path / "notes.csv", text)
    for size in (2, 3, 4):
        shards = ranks(size).run(read_on_rank, [path], {"target": "note", "categorical": "note"}, block_bytes)
        assert [label for shard in shards for label in shard.y] == expected
        assert np.vstack([shard.X for shard in shards]).tolist() == [[row, -row] for row in range(25)]


def test_files_agree_by_name_over_the_union_of_levels(tmp_path, ranks):
    write(tmp_path / "data" / "a.csv", "size,kind,label\n1.5,b,yes\n")
    write(tmp_path / "data" / "b.CSV", "size,kind,label\n")
    write(tmp_path / "data" / "more" / "c.tsv", " LABEL\tKind\tSize\nno\ta\t2,5\nno\t7\t3\n")
    write(tmp_path / "data" / "notes.txt", "Not data.")
    shards = ranks(3).run(read_on_rank, [tmp_path / "data"], {"target": "label"})
    assert shards[1].schema.feature_names == ["size", "kind=7", "kind=a", "kind=b"]
    assert [shard.X.toarray().tolist() for shard in shards] == [[[1.5, 0, 0, 1]], [], [[2.5, 0, 1, 0], [3, 1, 0, 0]]]
    assert [shard.y.tolist() for shard in shards] == [["yes"], [], ["no", "no"]]


GAPS = "a,kind,void,w,y\n1,u,,1,1\nNA,v,,1,2\n4,,,3,3\n?,only,,1,\n7,u,,2,5\n"


def test_missing_values(tmp_path, ranks):
    path = write(tmp_path / "gaps.csv", GAPS)
    with pytest.raises(InputError, match=r"gaps\.csv, line 3, column 'a': the value is missing"):
        read(path, target="y")
    dropped = read(path, target="y", weight="w", missing="drop")
    assert dropped.kept.tolist() == [True, False, False, False, True] and dropped.weight.tolist() == [1, 2]
    assert dropped.schema.feature_names == ["a", "kind=u"] and any("3 of 5 rows" in note for note in dropped.notes)
    filled = read(path, target="y", weight="w", missing="mean")
    assert filled.schema.feature_names == ["a", "kind=(missing)", "kind=u", "kind=v"]
    assert filled.X.toarray().tolist() == [[1, 0, 1, 0], [4.5, 0, 0, 1], [4, 1, 0, 0], [7, 0, 1, 0]]
    for policy, whole in (("drop", dropped), ("mean", filled)):
        assert_same(ranks(4).run(read_on_rank, [path], {"target": "y", "weight": "w", "missing": policy}), whole)


def test_missing_words_can_be_replaced(tmp_path):
    path = write(tmp_path / "codes.csv", "country,a,y\nNA,-999,1\nDE,2,2\n")
    data = read(path, target="y", missing="mean", missing_values=["-999"])
    assert data.schema.feature_names == ["country=DE", "country=NA", "a"] and dense(data.X)[:, 2].tolist() == [2, 2]
    assert_same([read(path, schema=data.schema)], data)


def test_new_data_is_read_to_the_models_schema(tmp_path):
    schema = read(write(tmp_path / "fit.csv", GAPS), target="y", weight="w", missing="mean").schema
    path = write(tmp_path / "new.csv", "id,Kind,A,y\nx,v,,\ny,new,2,\n")
    data = read(path, schema=schema, labelled=False)
    assert data.X.toarray().tolist() == [[4.5, 0, 0, 1], [2, 0, 0, 0]] and data.y is None and data.weight is None
    assert "'new'" in str(data.notes) and "'id'" in str(data.notes)
    assert read(path, schema=schema, labelled=False, missing="drop").kept.tolist() == [False, True]
    with pytest.raises(InputError, match=r"no column 'kind', which the model has\. Did you mean 'kinds'"):
        read(write(tmp_path / "bad.csv", "a,kinds\n1,u\n"), schema=schema)
    by_position = read(write(tmp_path / "bare.csv", "1.5,2\n3,4\n"), schema=Schema(n_features=2))
    assert by_position.X.tolist() == [[1.5, 2], [3, 4]] and by_position.y is None


@pytest.mark.parametrize(
    ("content", "options", "names", "rows"),
    [
        ("5.1,3.5,setosa\n4.9,3,other\n", {"target": "3"}, ["1", "2"], [[5.1, 3.5], [4.9, 3]]),
        ("# made by a script\n1 2 3\n4 5 6\n", {"target": "1"}, ["2", "3"], [[2, 3], [5, 6]]),
        ("p,x\ne,x\np,b\n", {"target": "1"}, ["2=b", "2=x"], [[0, 1], [0, 1], [1, 0]]),
        ("0,1,2\n5,6,7\n", {"target": "2"}, ["0", "1"], [[5, 6]]),
        ("2019,2020\n5,6\n", {"target": "2020"}, ["2019"], [[5]]),
        ("t,T,y\n1,2,3\n", {"target": "y", "ignore": ["T"]}, ["t"], [[1]]),
        ("z,y\n01,1\n2.0,2\n2,3\n", {"target": "y", "categorical": "Z"}, ["z=01", "z=2"], [[1, 0], [0, 1], [0, 1]]),
        ('a,y\n"1,500",1\n', {"target": "y", "decimal": "."}, ["a"], [[1500]]),
        ("a;y\n1,500;1\n", {"target": "y"}, ["a"], [[1.5]]),
        ("a,y\n1.500,1\n", {"target": "y"}, ["a"], [[1.5]]),
        ("# a y\n1 2\n", {"target": "y"}, ["a"], [[1]]),
        ("a:y\n1:2\n", {"target": "y", "separator": ":"}, ["a"], [[1]]),
        ("город,y\nМосква,1\n".encode("cp1251"), {"target": "y", "encoding": "cp1251"}, ["город=Москва"], [[1]]),
    ],
)
def test_headers_and_overrides(tmp_path, content, options, names, rows):
    data = read(write(tmp_path / "data.txt", content), **options)
    assert data.schema.feature_names == names and dense(data.X).tolist() == rows


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ('a,n,y\n1,"x\ny",1\n\nten,x,2\n3,x,3\n', {}, "line 5, column 'a': 'ten' is not a number"),
        ("a,y\n1,1\n2,high\n3,3\n", {}, "line 3, column 'y': 'high' is not a number"),
        ("a,y\n1,1\n-inf,2\n", {}, "line 3, column 'a': '-inf' is infinite"),
        ("a,w,y\n1,-1,1\n", {"weight": "w"}, "line 2, column 'w': '-1' is a negative weight"),
        ('a,y\n"1,500",1\n2,2\n', {}, "line 2, column 'a': .*--decimal"),
        ('a,y\n"1,500",1\n"2,250",2\n', {}, "--decimal"),
        ("a;y\n980;1\n1.500;1\n", {}, "line 3: '1.500' may have .*--decimal"),
        ("a,y\n1.5 kg,1\n2.5 lb,2\n", {}, "numbers mixed with text, such as '1.5 kg'"),
        ("a,y\n" + "unknown,1\n" * 9 + "1.5,2\n2.5,2\n", {}, "numbers mixed with text, such as 'unknown'"),
        ("key,y\n" + "".join(f"C{row},1\n" for row in range(30)), {}, "'key' looks like an identifier.*--ignore key"),
        ("a,b,y\n1,2,3\n4,5\n6,7,8\n", {}, "line 3: expected 3 fields"),
        ("a,y\n1,2,3\n4,5,6\n", {}, "line 2: expected 2 fields"),
        ('a,y\n1,2\n"3,4\n5,6\n', {}, "line 3: a quote opens"),
        ("a,a,y\n1,2,3\n", {}, "more than one column named 'a'"),
        ("a,y\n", {}, "no rows"),
        ("a,y\n1,\n,2\n", {"missing": "drop"}, "every row has a missing value"),
        ("a,y\nМосква,1\n".encode("cp1251"), {}, "line 2: .*--encoding"),
        (CLEAN, {"target": "prize"}, "--target: .* Did you mean 'price'"),
        (CLEAN, {"target": None}, "--target.*'age', 'city'"),
        (CLEAN, {"target": "price", "ignore": ["cty"]}, "--ignore: .* Did you mean 'city'"),
        (CLEAN, {"target": "price", "weight": "price"}, "named by two"),
        (b"PK\x03\x04", {}, "workbook"),
    ],
)
def test_a_refusal_names_its_cause_alone_and_on_every_rank(tmp_path, ranks, content, options, message):
    path, options = write(tmp_path / "data.csv", content), {"target": "y", **options}
    with pytest.raises(InputError, match=message) as alone:
        read(path, **options)
    for error in ranks(3).outcomes(read_on_rank, [path], options):
        assert isinstance(error, InputError) and str(error).endswith(str(alone.value))


def test_files_with_other_columns_are_refused_unless_ignored(tmp_path):
    paths = write(tmp_path / "a.csv", "a,y\n1,2\n"), write(tmp_path / "b.csv", "a,b,y\n3,4,5\n")
    for order in (paths, paths[::-1]):
        with pytest.raises(InputError, match=r"a\.csv has no column 'b', which .*b\.csv has"):
            read(*order, target="y")
    assert read(tmp_path / "*.csv", target="y", ignore=["b"]).X.tolist() == [[1], [3]]


def test_the_limit_on_levels_holds_for_a_forced_column(tmp_path, monkeypatch):
    monkeypatch.setattr(encoding, "MAX_LEVELS", 2)
    with pytest.raises(InputError, match="over the limit"):
        read(write(tmp_path / "data.csv", CLEAN), target="price", categorical=["age"])


def test_likely_slips_are_mentioned(tmp_path):
    content = "Sales\nshop,day,user_id,y\nMain,2024-01-02,1,1\nmain,2024-01-03,2,2\nTotal,2024-01-03,3,3\ncafé,x,4,4\n"
    notes = "\n".join(read(write(tmp_path / "data.csv", content.encode("cp1252")), target="y").notes)
    for mention in ("line 2 starts the table", "Windows-1252", "letter case", "'Total'", "dates", "--ignore user_id"):
        assert mention in notes
