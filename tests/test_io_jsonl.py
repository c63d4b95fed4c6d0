"""JSON Lines reads as the same table does in CSV or Parquet, however it is split."""

import csv
import gzip
import json
import random
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

from tests.commands import torchadmm
from tests.federation import in_threads, site
from tests.reading import assert_same, dense, read, write
from torchadmm.errors import InputError
from torchadmm.io.formats import jsonl
from torchadmm.text import TextFile


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def lines(name, *records):
    return write(Path(name).absolute(), "".join(json.dumps(record) + "\n" for record in records))


def read_in_small_blocks(rank, size, path, options):
    with patch.object(jsonl, "BLOCK_BYTES", 700):
        return read(path, distributed=True, **options)


def twins(seed, rows=36):
    """One table as JSON Lines and as CSV. Some columns show their nature only in the last rows."""
    rng, records, table = random.Random(seed), [], []
    for row in range(rows):
        late = row >= rows - 3
        cells = {
            "y": rng.random(),
            "whole then not": rng.random() if late else rng.randrange(9),
            "number or string": rng.choice([1.5, 2, "3.25", "NA"]) if late else row,
            "level or number": rng.choice(["a", "b"]) if row % 3 else rng.choice([1, 2.5]),
            "flag": rng.choice([True, False, None]),
            "flag or number": 2 if late else rng.choice([True, False]),
            "day": rng.choice(["2024-01-05", "2024-01-06 10:00:00"]),
            "town": rng.choice(["Zürich", 'a "b",\nc', "}\n{", None]),
            "code": rng.choice([1.0, 2.5]),
            "long": 2**70 + row if late else row,
            "user.age": rng.choice([20, 30.5, None]),
            "user.home.zone": rng.choice(["n", "s", None]),
            "late": row if late else None,
        }
        table.append({key: str(cell).lower() if isinstance(cell, bool) else cell for key, cell in cells.items()})
        records.append(record := {})
        for name in rng.sample(list(cells), len(cells)) if row else list(cells)[:-1]:
            if cells[name] is not None or not row or (name != "late" and rng.random() < 0.5):
                *above, key = name.split(".")
                inner = record
                for each in above:
                    inner = inner.setdefault(each, {})
                inner[key] = cells[name]
    with open("t.csv", "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(table[0]))
        writer.writeheader()
        writer.writerows(table)
    return lines("t.jsonl", *records), "t.csv"


@pytest.mark.parametrize("seed", range(2))
def test_it_reads_as_csv_on_any_number_of_ranks(ranks, seed):
    path, twin = twins(seed)
    options = {"target": "y", "missing": "mean", "categorical": "code"}
    expected, alone = read(twin, **options), read(path, **options)
    assert_same([alone], expected)
    for size in 2, 3:
        shards = ranks(size).run(read_in_small_blocks, path, options)
        assert_same(shards, expected)
        assert shards[0].notes == alone.notes


def test_both_parsers_give_the_same_numbers():
    numbers = np.random.default_rng(0).normal(size=200) * 10.0 ** np.arange(-100, 100)
    path = lines("t.jsonl", *({"x": x, "v": [x, 1], "u": {"n": -at}, "y": 1} for at, x in enumerate(numbers)))
    expected = np.column_stack([numbers, numbers, np.ones(200), -np.arange(200)])
    with patch.object(jsonl, "_column", side_effect=AssertionError):
        np.testing.assert_array_equal(read(path, target="y").X, expected)
    with patch.object(jsonl._Block, "table", return_value=None):
        np.testing.assert_array_equal(read(path, target="y").X, expected)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("t.ndjson", lambda text: text.replace("\n", " \r\n\r\n").encode("utf-8-sig")),
        ("t.json", lambda text: text.rstrip().encode("utf-16")),
        ("t", lambda text: text.encode("cp1252")),
        ("t.csv", str.encode),
        ("t.txt", lambda text: ("// exported\n" + text.replace("}\n", ",},\n")).encode()),
        ("t.json", lambda text: json.dumps([*map(json.loads, text.splitlines())], indent=1).encode("utf-8-sig")),
        ("t.gz", lambda text: gzip.compress(json.dumps([*map(json.loads, text.splitlines())]).encode())),
        ("t.jsonl.gz", lambda text: gzip.compress(text.encode())),
    ],
)
def test_it_is_known_by_its_content_however_it_was_saved(ranks, name, save):
    path = write(Path(name).absolute(), save('{"t": "é", "y": 1}\n{"y": 2, "t": "b"}\n{"t": "é", "y": 3}\n'))
    data = read(path, target="y")
    assert data.schema.feature_names == ["t=b", "t=é"] and dense(data.X).tolist() == [[0, 1], [1, 0], [0, 1]]
    assert_same(ranks(3).run(read_in_small_blocks, path, {"target": "y"}), data)


def test_a_table_stays_a_table_under_a_title_or_a_name_of_json():
    for name, text in ("a.txt", '{"version": 1}\nx,y\n1,2\n3,4\n'), ("a.json", "x,y\n1,2\n3,4\n"):
        assert read(write(Path(name), text), target="y").y.tolist() == [2, 4]


def test_lists_and_sparks_vectors_are_features(ranks):
    vectors = {"type": 1, "values": [1.0, 2.0, 3.0]}, {"type": 0, "size": 3, "indices": [2], "values": [5.0]}, None
    records = [{"v": vector, "e": [str(at), True], "y": at} for at, vector in enumerate(vectors)]
    path = lines("t.jsonl", *records, {"v": vectors[0], "e": ["NaN", 1], "y": 3})
    data = read(path, target="y", missing="drop")
    assert dense(data.X).tolist() == [[1, 2, 3, 0, 1], [0, 0, 5, 1, 1]]
    assert_same(ranks(3).run(read_in_small_blocks, path, {"target": "y", "missing": "drop"}), data)


def test_a_key_that_is_a_value_here_and_an_object_there_loses_neither():
    data = read(
        lines("t.jsonl", {"a": 1, "y": 1}, {"a": {"b": 4}, "y": 2}, {"a": 3, "y": 3}), target="y", missing="mean"
    )
    assert data.schema.feature_names == ["a", "a.b"] and data.X.tolist() == [[1, 4], [2, 4], [3, 4]]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"x": 1, "v": [1], "y"', "not valid JSON"),
        ('{"x": 1, "v": [1], "y": 1}{"x": 1, "v": [1], "y": 1}', "not valid JSON"),
        ('{"x": 1, "v": [1],\n"y": 1}', "one object on each line"),
        ("null", "not an object"),
        ('{"x": 1, "x": 2, "v": [1], "y": 1}', "'x' twice"),
        ('{"x": "\\ud800", "v": [1], "y": 1}', "surrogate"),
        ('{"x": "many", "v": [1], "y": 1}', "'many'"),
        ('{"v": [1], "y": 1}', "'x'"),
        ('{"x": 1e999, "v": [1], "y": 1}', "'x'"),
        ('{"x": 1, "v": ["a"], "y": 1}', "no list of numbers; --ignore v"),
        ('{"x": 1, "v": 1, "y": 1}', "no list of numbers"),
        pytest.param('{"x": ' + "[" * 50 + "]" * 50 + "}", "nested", id="deep"),
        pytest.param('{"x": ' * 10**5 + "1" + "}" * 10**5, "nested", id="deeper"),
    ],
)
def test_a_fault_is_named_with_its_line_on_every_rank(ranks, line, cause):
    good = '{"x": 1, "v": [1], "y": 1}\n' * 40
    path = write(Path("t.jsonl").absolute(), f"{good}\n{{}}\n{good}{line}\n{good}")
    for error in ranks(2).outcomes(read_in_small_blocks, path, {"target": "y"}):
        assert isinstance(error, InputError) and "t.jsonl, line 83" in str(error) and cause in str(error), error


@pytest.mark.parametrize("name", ["t.json", "t"])
@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("document", [[{"x": 1, "y": 2}, [3, 4]], {"x": {"0": 1}, "y": {"0": 2}}, {"rows": [{"y": 2}]}])
def test_a_document_is_refused_with_the_way_out(name, indent, document):
    with pytest.raises(InputError, match="JSON Lines has one object on each line"):
        read(write(Path(name), json.dumps(document, indent=indent)), target="y")


def test_an_array_has_lines_to_name_and_a_limit():
    text = json.dumps([{"x": 1, "y": 2}, {"x": 3, "y": 4}, {"x": "five", "y": 6}], indent=1)
    for content, cause in (text, "line 10.*'five'"), (text[:-1], "no whole JSON array"), (text * 2, "line 14"):
        with pytest.raises(InputError, match=cause):
            read(write(Path("t.json"), content), target="y")
    with patch.object(jsonl, "MAX_LINE_BYTES", 50), pytest.raises(InputError, match=r"over the limit.*jq"):
        read("t.json", target="y")


def test_what_is_ignored_may_hold_anything():
    records = [{"x": at, "y": at, "tags": ["a", {"b": at}], "words": {f"w{at}": 1}} for at in range(6000)]
    with pytest.raises(InputError, match=r"seem to be data.*--ignore words"):
        read(lines("t.jsonl", *records), target="y", ignore="tags")
    assert read("t.jsonl", target="y", ignore=("tags", "words")).X.ravel().tolist() == list(range(6000))


def test_lines_that_are_no_rows_are_counted_and_new_data_may_lack_a_key():
    write(Path("t.jsonl"), '{"x": 1, "z": 2, "y": 1}\n\n{}\n{"x": null}\n{"x": 3, "z": 4, "y": 2}\n')
    data = read("t.jsonl", target="y", missing="mean")
    assert "blank lines were skipped: 1" in str(data.notes) and "empty rows were skipped: 2" in str(data.notes)
    new = read(lines("new.jsonl", {"x": 7}, {}), schema=data.schema, labelled=False)
    assert new.X.tolist() == [[7, 3], [2, 3]] and "keys 'z'" in str(new.notes)


def test_a_partition_key_is_no_absent_key():
    for key in "a", "b":
        lines(f"t/k={key}/part-0.json", {"x": 1, "y": 0})
    data = read("t", target="y", partition_keys=True)
    assert dense(read("t", schema=data.schema).X).tolist() == [[1, 1, 0], [1, 0, 1]]


def test_predictions_keep_in_step_with_the_lines():
    lines("t.jsonl", *({"x": at, "y": 2 * at} for at in range(9)))
    assert torchadmm("fit t.jsonl --target y --alpha 1e-9").code == 0
    lines("new.jsonl", *({"x": at} if at % 7 else {} for at in range(1, 400)))
    with patch.object(jsonl, "BLOCK_BYTES", 100):
        found = torchadmm("predict model.safetensors new.jsonl").out.splitlines()[1:]
    assert [round(float(line.strip('"') or -1)) for line in found] == [2 * at if at % 7 else -1 for at in range(1, 400)]


def test_a_folder_gives_its_json_only_if_it_has_no_other_data(ranks):
    lines("t/part-0.json", {"x": 1, "y": 0})
    lines("t/part-1.json", {"x": 1, "z": 2, "y": 1})
    for name in "_SUCCESS", "schema.json":
        lines(f"t/{name}", {"fields": []})
    options = {"target": "y", "missing": "mean"}
    data = read("t", **options)
    assert data.X.tolist() == [[1, 2], [1, 2]] and "schema.json" in str(data.notes)
    assert_same(ranks(3).run(read_in_small_blocks, Path("t").absolute(), options), data)
    write(Path("t/_spark_metadata/0"), 'v1\n{"path": "file:///elsewhere/part-1.json"}')
    assert read("t", **options).y.tolist() == [1]
    for name, text, y in ("a.txt", "x,y\n1,5\n", 5), ("a.jsonl", '{"x": 1, "y": 6}', 6), ("a.csv", "x,y\n1,7\n", 7):
        write(Path("t", name), text)
        data = read("t", **options)
        assert data.y.tolist() == [y] and "part-0.json" in str(data.notes)


def test_keys_that_may_be_data_stay_at_their_site(hubs):
    def attempt(rank, size):
        path = lines(f"{rank}.jsonl", *({"y": at, "seen": {f"patient{rank}": at}} for at in range(40)))
        return read(path, target="y", distributed=site(hubs(3).folder, rank))

    with hubs(3).recording() as rounds:
        errors = in_threads(3, attempt)
    assert rounds and all(isinstance(error, InputError) and "may be a row" in str(error) for error in errors)
    for rank, error in enumerate(errors):
        assert all(f"patient{other}" not in str(error) for other in range(3) if other != rank)


@pytest.mark.parametrize(
    "save", [str.encode, lambda text: text.encode("utf-16"), lambda t: gzip.compress(t.encode(), 1)]
)
def test_a_text_file_tells_the_share_that_is_behind(save):
    text = random.Random(0).randbytes(1 << 20).hex("\n", 16)
    file = TextFile(str(write(Path("t"), save(text))))
    for span in file.share(0, 1), file.share(1, 2):
        ends = [
            (offset + len(block), file.done(offset + len(block), *span))
            for offset, block in file.blocks(*span, 1 << 18)
        ]
        expected = [(end - span[0]) / (len(text) - span[0]) for end, _ in ends]
        np.testing.assert_allclose([share for _, share in ends], expected, atol=0.08)
