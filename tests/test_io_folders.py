"""What a folder gives, and the notes on what it does not."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.reading import assert_same, read, read_on_rank, write
from torchadmm.errors import InputError


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def parts(*names):
    """Files of one row each, whose targets count from 0."""
    for number, name in enumerate(names):
        pd.DataFrame({"x": [1.0], "y": [number]}).to_parquet(write(Path(name), ""))


def lines(path, *entries):
    write(Path(path), "".join(json.dumps(entry) + "\n" for entry in entries))


def commit(version, *actions):
    lines(f"t/_delta_log/{version:020}.json", *actions)


def test_all_that_is_passed_over_is_named():
    parts("t/site=a/day=1/0.parquet", "t/_old.parquet", "t/.cache/1.parquet", "elsewhere/2.parquet")
    for name, content in {"feb.txt": "x,y\n1,2\n", "void.csv": "", "commas.csv": ",\n,\n"}.items():
        write(Path("t", name), content)
    Path("t/link").symlink_to("../elsewhere")
    data = read("t", "t/site=a", target="y")
    assert data.y.tolist() == [0]
    for mention in (
        "_old.parquet",
        ".cache",
        "feb.txt",
        "void.csv",
        "commas.csv",
        "link",
        "'day', 'site'",
        "read once",
    ):
        assert mention in str(data.notes)
    assert "_old.parquet" in str(read("t/*.parquet", "elsewhere", target="y").notes)


def test_a_partition_key_can_be_ignored_and_is_read_where_it_is_needed():
    parts("t/site=a/0.parquet")
    assert read("t", target="y", ignore="Site").X.tolist() == [[1]] and not read("t", target="y", ignore="site").notes
    schema = read(write(Path("a.csv"), "x,site,y\n1,a,2\n"), target="y").schema
    for how in {"target": "site"}, {"target": "y", "categorical": "site"}, {"schema": schema}:
        found = read("t", **how)
        assert found.y.tolist() == ["a"] or found.schema.feature_names == ["x", "site=a"]
        with pytest.raises(InputError, match="'site' is in a folder name"):
            read("t", **how, partition_keys=False)


def test_the_files_of_a_rank_that_does_not_run_are_named():
    parts("site0.parquet", "site1.parquet")
    assert "site1.parquet was not read" in str(read("site{rank}.parquet", target="y").notes)


def test_arrays_and_row_labels_are_accounted_for():
    np.savez("a.npz", X=np.eye(3), y=np.ones(3), w=np.ones(3), short=np.ones(2), features=list("abc"))
    notes = str(read("a.npz").notes)
    assert "'w'" in notes and "'short'" in notes and "'features'" not in notes
    assert "'w'" not in str(read("a.npz", weight="w").notes)
    pd.DataFrame({"x": [1.0], "y": [1.0]}, pd.Index([7], name="patient")).to_parquet("a.parquet")
    assert "'patient', a data frame's index" in str(read("a.parquet", target="y").notes)


def test_many_notes_of_one_sort_hide_no_other():
    for number in range(30):
        write(Path(f"t/{number}.csv"), "1,2\n\n")
    notes = read("t", target="2").notes
    assert len(notes) < 15 and "20 more notes" in str(notes) and "blank lines were skipped" in str(notes)


def test_a_delta_table_gives_its_current_files(ranks, tmp_path):
    parts("t/k=a b/0.parquet", "t/k=c/1.parquet", "t/k=c/2.parquet", "t/k=c/uncommitted.parquet")
    commit(0, {"add": {"path": "k=a%20b/0.parquet"}}, {"add": {"path": "k=c/1.parquet"}})
    commit(1, {"add": {"path": "k=c/2.parquet"}}, {"remove": {"path": "k=c/1.parquet"}})
    for path in "t", ".", "t/**/*.parquet":
        data = read(path, target="y")
        assert data.y.tolist() == [0, 2] and "1.parquet" in str(data.notes)
    assert_same(ranks(3).run(read_on_rank, [tmp_path / "t"], {"target": "y"}), data)
    assert read("t/k=c", target="y").y.tolist() == [2]
    assert "read as named" in str(read("t/k=c/1.parquet", target="y").notes)

    Path(f"t/_delta_log/{0:020}.json").unlink()
    with pytest.raises(InputError, match="lacks version 0"):
        read("t", target="y")
    pq.write_table(pa.table({"add": [{"path": "k=c/1.parquet"}, None]}), f"t/_delta_log/{0:020}.checkpoint.parquet")
    assert read("t", target="y").y.tolist() == [2]


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        ({"add": {"path": "0.parquet", "deletionVector": {"cardinality": 1}}}, "deletion vectors"),
        ({"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}, "maps its columns"),
        ({"add": {"path": "gone.parquet"}}, "gone.parquet is not in its folder"),
        ([], "cannot be read"),
    ],
)
def test_a_delta_table_whose_files_do_not_tell_its_rows_is_refused(action, cause):
    parts("t/0.parquet")
    commit(0, {"add": {"path": "0.parquet"}}, action)
    with pytest.raises(InputError, match=cause):
        read("t", target="y")
    assert cause in str(read("t/0.parquet", target="y").notes)


def test_iceberg_and_hudi_tables_are_read_only_while_all_their_files_are_current():
    snapshot = {"snapshot-id": 5, "summary": {"total-data-files": "1", "total-delete-files": "0"}}
    lines("Iceberg/metadata/v1.metadata.json", {"last-updated-ms": 1})
    lines(
        "Iceberg/metadata/v2.metadata.json", {"last-updated-ms": 2, "current-snapshot-id": 5, "snapshots": [snapshot]}
    )
    for instant in 1, 2:
        lines(f"Hudi/.hoodie/{instant}.commit")
    for kind, name in ("Iceberg", "data/{}.parquet"), ("Hudi", "group-0_0-1-1_{}.parquet"):
        parts(f"{kind}/{name.format(1)}")
        assert read(kind, target="y").y.size == 1
        parts(f"{kind}/{name.format(2)}")
        with pytest.raises(InputError, match=f"current rows of the {kind} table"):
            read(kind, target="y")


def test_a_spark_stream_gives_its_committed_files():
    parts("t/failed.parquet", "t/done.parquet")
    write(Path("t/_spark_metadata/0"), 'v1\n{"path": "hdfs://warehouse/t/done.parquet", "action": "add"}')
    assert read("t", target="y").y.tolist() == [1]
