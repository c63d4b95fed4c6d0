"""Typed columns: missing codes, units, moments, categories and vectors."""

import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse

from tests.reading import assert_same, dense, read, read_on_rank, write
from torchadmm.errors import InputError
from torchadmm.io.schema import Column, Schema

SPARK = pa.struct(
    {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32()), "values": pa.list_(pa.float64())}
)


@pytest.fixture
def save(tmp_path):
    """Saves a column as x, beside a target: words as CSV, a NumPy array as .npz, and the rest as Parquet."""

    def save(x, **more):
        path, y = tmp_path / str(len(list(tmp_path.iterdir()))), np.arange(len(x), dtype=float)
        if isinstance(x, list):
            return write(path.with_suffix(".csv"), "x;y\n" + "".join(f"{cell};1\n" for cell in x))
        if isinstance(x, np.ndarray):
            np.savez(path, x=x, y=y)
            return path.with_suffix(".npz")
        if isinstance(x, pa.Array):
            pq.write_table(pa.table({"x": x, **more, "y": y}), path, row_group_size=2)
        else:
            pd.DataFrame({"x": x, "y": y}).to_parquet(path)
        return path

    return save


def decimals(scale, *values):
    return pa.array(map(Decimal, values), pa.decimal128(9, scale))


@pytest.mark.parametrize("categorical", [(), "x"])
@pytest.mark.parametrize(
    ("x", "code"),
    [
        *((["1", cell, "2"], "-999") for cell in ("-999.0", "-999.00", "-9.99e2", "-999,0", "−999")),
        (["1", "-999", "2"], "-9.99E+02"),
        (["1", "-999,9", "2"], "-999.9"),
        (["1", "-999.9000244140625", "2"], "-999.9"),
        (["1", "Infinity", "2"], "inf"),
        (np.array([1, -999.9, 2], np.float32), "-999.9"),
        (np.array([1, 1e30, 2], np.float32), "1e30"),
        (np.array([1, 255, 2], np.uint8), "255.0"),
        (np.array([1, -999, 2], "m8[s]"), "-999"),
        (pa.array([1, -(2**63), 2]), "-9223372036854775808"),
        (pa.array(["1", "-999.0", "2"]), "-999"),
        (decimals(2, 1, -999, 2), "-999"),
    ],
)
def test_a_missing_code_is_known_by_its_value(save, x, code, categorical):
    data = read(save(x), target="y", missing="drop", missing_values=[code], categorical=categorical)
    assert data.kept.tolist() == [True, False, True]


def test_a_missing_code_spares_its_neighbours_and_reaches_other_kinds_of_data(save, tmp_path):
    options = {"target": "y", "missing": "drop"}
    assert read(save(["100000000", "99999999.0"]), missing_values=["99999999"], **options).kept.tolist() == [1, 0]
    assert read(save(["09", "9"]), missing_values=["9"], categorical="x", **options).kept.tolist() == [1, 0]
    assert read(save(["false", "0.0"]), missing_values=["0"], **options).kept.tolist() == [1, 0]
    days = pd.to_datetime(["2024-01-01", "1900-01-01"])
    assert read(save(days), missing_values=["1900-01-01"], **options).kept.tolist() == [1, 0]
    no_time = save(np.array(["2024-01-01", "NaT"], "M8[D]"))
    assert "--missing-values NaT" in str(read(no_time, **options).notes)
    assert read(no_time, missing_values=["NaT"], **options).kept.tolist() == [1, 0]
    sparse.save_npz(tmp_path / "X.npz", sparse.csr_matrix([[1.0], [-9]]))
    for path in tmp_path / "X.npz", write(tmp_path / "a.svm", "1 1:1\n1 1:-9.0\n"):
        with pytest.raises(InputError, match=r"(row|line) 2.*missing"):
            read(path, schema=Schema(n_features=1, missing_values=("-9",)))


def test_durations_get_one_unit(save, ranks):
    waits = pd.to_timedelta([1, None, 3], "h")
    paths = [save(waits.as_unit("s")), save(waits.as_unit("ns")), save(waits.to_numpy().astype("m8[30m]"))]
    options = {"target": "y", "missing": "drop"}
    data = read(*paths, **options)
    assert data.X.ravel().tolist() == [3600, 10800] * 3 and "from ns to s" in str(data.notes)
    assert_same(ranks(3).run(read_on_rank, paths, options), data)
    assert read(paths[1], schema=data.schema).X.ravel().tolist() == [3600, 10800]
    assert "count in s" in str(read(save(["60"]), schema=data.schema).notes)
    as_target = read(paths[0], target="x", missing="drop").schema
    assert read(paths[1], schema=as_target).y.tolist() == [3600, 10800]
    older = read(paths[1], schema=Schema(n_features=1, columns=(Column("x"),)), missing="drop")
    assert older.X[0, 0] == 3600e9 and "no unit" in str(older.notes)
    with pytest.raises(InputError, match="cannot be converted"):
        read(*(save(pd.period_range("2024-01", periods=2, freq=unit)) for unit in "MD"), target="y")


def test_a_duration_that_is_stored_as_a_time_of_day_is_a_count(save, tmp_path):
    described = {"columns": [{"name": "x", "numpy_type": "timedelta64[ns]"}], "index_columns": []}  # by fastparquet
    table = pa.table({"x": pa.array([10**6, 10**12], pa.time64("us")), "y": [1, 2]})
    pq.write_table(table.replace_schema_metadata({"pandas": json.dumps(described)}), path := tmp_path / "a.parquet")
    schema = read(save(pd.to_timedelta([1, 2], "s").as_unit("s")), target="y").schema
    assert read(path, schema=schema).X.ravel().tolist() == [1, 10**6]
    assert dense(read(path, schema=read(path, target="y", categorical="x").schema).X).tolist() == [[1, 0], [0, 1]]
    older = Schema(n_features=1, columns=(Column("x", ("00:00:01.000000",)),))
    assert dense(read(path, schema=older).X).tolist() == [[1], [0]]


def test_a_stored_model_keeps_the_levels_of_an_earlier_reading(save):
    coded = Schema(n_features=2, columns=(Column("x", ("-9.00", "a")),), missing="drop", missing_values=("-9",))
    assert dense(read(save(["a", "-9.00", "-9"]), schema=coded).X).tolist() == [[0, 1], [1, 0]]
    path = save(pa.array([2**60 + 1, None, 2**60 + 2]))
    rounded = Schema(n_features=1, columns=(Column("x", (str(2**60),)),), missing="drop")
    assert dense(read(path, schema=rounded).X).tolist() == [[1], [1]]
    exact = read(save(pa.array([2**60, None, 2**60 + 1])), target="y", categorical="x", missing="drop").schema
    assert dense(read(path, schema=exact).X).tolist() == [[0, 1], [0, 0]]


DAYS = pd.to_datetime(["2024-01-05", "2024-07-06"])
HOURS = pd.to_timedelta([1, 2], "h")


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        (DAYS.as_unit("ms"), DAYS.as_unit("ns")),
        (DAYS, ["2024-01-05", "2024-07-06"]),
        (pa.array(DAYS.date), DAYS.to_numpy().astype("M8[h]")),
        (DAYS.tz_localize("UTC"), DAYS.tz_localize("UTC").tz_convert("America/New_York").as_unit("ns")),
        (DAYS.tz_localize("Europe/Oslo"), ["2024-01-04T23:00:00Z", "2024-07-06 00:00:00+02:00"]),
        (pa.array([1, 2], pa.time32("ms")), pa.array([10**6, 2 * 10**6], pa.time64("ns"))),
        (decimals(1, "1.5", "20"), decimals(4, "1.5", "20")),
        (decimals(2, "1.5", "20"), np.array([1.5, 20])),
        (pd.Categorical(HOURS.as_unit("ms")), pd.Categorical(HOURS.as_unit("ns"))),
    ],
)
def test_a_level_is_the_same_in_any_precision_and_zone(save, ranks, fitted, new):
    paths, options = [save(fitted), save(new)], {"target": "y", "categorical": "x"}
    assert dense(read(paths[1], schema=read(paths[0], **options).schema).X).tolist() == [[1, 0], [0, 1]]
    both = read(*paths, **options)
    assert dense(both.X).tolist() == [[1, 0], [0, 1]] * 2
    assert_same(ranks(3).run(read_on_rank, paths, options), both)


@pytest.mark.parametrize("other", ["Oslo.", "\uff2fslo"])
def test_levels_that_look_alike_get_a_note(save, other):
    data = read(save(["Oslo", other]), target="y")
    assert data.schema.n_features == 2 and "differ only in" in str(data.notes)


@pytest.mark.parametrize("cell", ["", " ", "NA", "?", "\u00a07", " 07", "07", "7.", "0", "0.5"])
def test_one_odd_cell_in_a_long_column_is_seen(save, cell):
    for x in ["1"] * 1500 + [cell], pa.array(["1"] * 3 + [cell]):
        data = read(save(x), target="y", missing="mean")
        assert data.X[-1, 0] == (float(cell) if cell.strip(" NA?") else 1)
        assert ("leading zeros" in str(data.notes)) == ("07" in cell)


def test_different_values_stay_apart(save):
    for x in (
        ["1.1", "1.10"],
        ["2024-01-05 00:00:00.000000001", "2024-01-05"],
        ["2024-01-05 10:00", "2024-01-05 10:00+01"],
        pa.array([2**60, 2**60 + 1, None]),
    ):
        assert read(save(x), target="y", categorical="x", missing="drop").schema.n_features == 2


@pytest.mark.parametrize("values", [[10, 75], [0.5, 2.0], [False, True], DAYS, HOURS], ids=str)
def test_a_declared_category_has_levels(save, values):
    for x in pd.Categorical(values), pd.Categorical(values, ordered=True), pa.array(values).dictionary_encode():
        assert dense(read(save(x), target="y").X).tolist() == [[1, 0], [0, 1]]


def test_a_stored_model_keeps_a_category_as_a_number(save):
    stored = Schema(n_features=1, columns=(Column("x"),))
    assert read(save(pd.Categorical([10, 75])), schema=stored).X.tolist() == [[10], [75]]


@pytest.mark.parametrize(
    ("x", "sign"),
    [
        (["2", "02134"], "leading zeros"),
        (["2", " 001.5"], "leading zeros"),
        (["2", "4111111111111111111"], "long runs of digits"),
        (['"2"', '"3"'], "quotes"),
        (pa.array(["2", "3"]), "the type string"),
        (np.array(["2", "3"]), "the type string"),
        (["0", "0.5", "-0.25", "1700000000", "1e15"], None),
    ],
)
def test_numbers_that_may_be_codes_get_a_note(save, ranks, x, sign):
    data = read(path := save(x), target="y")
    assert [f"'x' was read as numbers, despite {sign}" in note for note in data.notes] == [True] * bool(sign)
    assert ranks(3).run(read_on_rank, [path], {"target": "y"})[0].notes == data.notes
    assert "despite" not in str(read(path, target="y", categorical="x").notes)


MATRIX = np.array([[1, 0, 2], [0, 0, 0], [0, 3, 0], [4, 5, 6]], np.float32)
DENSE = [{"type": 1, "values": row} for row in MATRIX.tolist()]
SPARSE = [{"type": 0, "size": 3, "indices": row.nonzero()[0], "values": row[row != 0]} for row in MATRIX]


@pytest.mark.parametrize(
    ("x", "dtype", "is_sparse"),
    [
        (pa.array(list(MATRIX)), np.float32, False),
        (pa.array(MATRIX.astype(int).tolist(), pa.large_list(pa.int8())), np.float64, False),
        (pa.array(list(MATRIX), pa.list_(pa.float32(), 3)), np.float32, False),
        (pa.FixedShapeTensorArray.from_numpy_ndarray(MATRIX), np.float32, False),
        (pa.array(DENSE, SPARK), np.float64, False),
        (pa.array(SPARSE, SPARK), np.float64, True),
        (pa.array(DENSE[:1] + SPARSE[1:2] + DENSE[2:], SPARK), np.float64, True),
    ],
)
def test_a_vector_gives_a_feature_for_each_entry(save, ranks, x, dtype, is_sparse):
    data = read(path := save(x), target="y")
    assert (data.X.dtype, sparse.issparse(data.X)) == (dtype, is_sparse) and np.array_equal(dense(data.X), MATRIX)
    assert data.schema.feature_names == ["x[0]", "x[1]", "x[2]"] and data.schema.groups == [0, 0, 0]
    assert_same(shards := ranks(3).run(read_on_rank, [path], {"target": "y"}), data)
    assert {sparse.issparse(shard.X) for shard in shards} == {is_sparse}
    assert np.array_equal(dense(read(path, schema=Schema(n_features=3), target="y").X), MATRIX)


def test_vectors_stand_among_other_columns_and_may_be_missing(save, ranks):
    x = pa.array([SPARSE[0], None, {"type": 1, "values": [1, np.nan, 1]}], SPARK)
    path = save(x, kind=["a", "b", "a"], z=[[7.0], [8.0], [None]], n=[9, 9, 9])
    with pytest.raises(InputError, match="row 2, column 'x': the value is missing"):
        read(path, target="y")
    data = read(path, target="y", missing="mean")
    assert dense(data.X).tolist() == [[1, 0, 2, 1, 7, 9]] and "2 of 3 rows" in str(data.notes)
    assert_same(ranks(4).run(read_on_rank, [path], {"target": "y", "missing": "mean"}), data)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ([pa.array([[1.0], [1.0, 2.0]])], {}, "lists of (different )?length"),
        ([pa.array([[1.0]]), pa.array([[1.0, 2.0]])], {}, "lists of length 2"),
        ([pa.array([[1.0]]), pa.array([1.0])], {}, "single values"),
        ([pa.array([[np.inf]])], {}, "infinite"),
        ([pa.array([["a"]])], {}, "not numbers or text"),
        ([pa.array([SPARSE[0] | {"size": 2}], SPARK)], {}, "outside its size"),
        ([pa.array([SPARSE[0] | {"indices": [0]}], SPARK)], {}, "differ in number"),
        ([pa.array([[1.0]])], {"target": "x"}, "only give numeric features"),
    ],
)
def test_a_bad_vector_is_refused_on_every_rank(save, ranks, columns, options, message):
    paths, options = list(map(save, columns)), {"target": "y"} | options
    with pytest.raises(InputError, match=message):
        read(*paths, **options)
    assert all(isinstance(error, InputError) for error in ranks(3).outcomes(read_on_rank, paths, options))
