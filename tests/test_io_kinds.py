"""What columns are taken for: time, numbers with a mark, partition keys, identifiers; and all problems at once."""

import shlex
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest

from tests.commands import torchadmm
from tests.reading import assert_same, dense, read, read_on_rank, write
from torchadmm import InputError

EPOCH = date(1970, 1, 1)
DAYS = [date(2024, 1, 1) + timedelta(9 * step) for step in range(30)]


def table(path, **columns):
    rows = zip(*columns.values(), strict=True)
    return write(path, ";".join(columns) + "\n" + "".join(";".join(map(str, row)) + "\n" for row in rows))


def dated(path, days, form="%Y-%m-%d"):
    return table(path, day=[day.strftime(form) for day in days], y=range(len(days)))


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%B %d, %Y"])
def test_dates_that_would_be_refused_as_levels_are_days(tmp_path, ranks, form):
    data = read(path := dated(tmp_path / "a.csv", DAYS, form), target="y")
    assert data.X[:, 0].tolist() == [(day - EPOCH).days for day in DAYS]
    assert_same(ranks(3).run(read_on_rank, [path], {"target": "y"}), data)


def test_few_dates_stay_levels_unless_asked(tmp_path):
    path = dated(tmp_path / "a.csv", DAYS[:3] * 4)
    assert (data := read(path, target="y")).X.shape == (12, 3) and "--dates day" in str(data.notes)
    assert read(path, target="y", dates="Day").X.shape == (12, 1)
    assert (data := read(path, target="y", auto=True)).X.shape == (12, 1) and data.choices == {"dates": ("day",)}
    assert read(path, target="y", auto=True, categorical="day").X.shape == (12, 3)
    assert read(dated(tmp_path / "b.csv", DAYS[:3], "%Y%m%d"), target="y", dates="day").X[0, 0] == 19_723


def test_the_order_of_day_and_month_is_proved_or_given_and_then_kept(tmp_path):
    torn = dated(tmp_path / "torn.csv", [date(2024, 2, 1), date(2024, 3, 1)], "%d/%m/%Y")
    with pytest.raises(InputError, match="--date-order dmy"):
        read(torn, target="y", dates="day")
    assert read(torn, target="y", dates="day", date_order="mdy").X[:, 0].tolist() == [19_724, 19_725]
    schema = read(dated(tmp_path / "a.csv", DAYS, "%d/%m/%Y"), target="y").schema
    assert read(torn, schema=schema).X[:, 0].tolist() == [19_754, 19_783]
    with pytest.raises(InputError, match=r"'01/19/2024' is no date in the order dmy.*--date-order mdy"):
        read(dated(tmp_path / "b.csv", DAYS, "%m/%d/%Y"), schema=schema)
    with pytest.raises(InputError, match="read both ways"):
        read(torn, schema=read(dated(tmp_path / "c.csv", DAYS), target="y").schema)


@pytest.mark.parametrize("zone", [None, UTC])
def test_moments_read_alike_by_every_path(tmp_path, ranks, zone):
    seconds = np.random.default_rng(0).integers(2 * 10**9, size=12_000).tolist()
    moments = [datetime(1970, 1, 1, tzinfo=zone) + timedelta(seconds=each) for each in seconds]
    pq.write_table(pa.table({"t": moments, "y": seconds}), typed := tmp_path / "a.parquet")
    iso = table(tmp_path / "a.csv", t=moments, y=seconds)
    late = table(tmp_path / "b.csv", t=[*moments[:-1], moments[-1].strftime("%d %b %Y %H:%M:%S")], y=seconds)
    schema = read(typed, target="y").schema
    for path in typed, iso, late:
        for data in *ranks(2).run(read_on_rank, [path], {"target": "y"}, 50_000), read(path, schema=schema):
            assert data.X[:, 0].tolist() == (data.y / 86_400).tolist()


def test_moments_are_no_numbers_to_a_model_or_a_weight(tmp_path):
    pq.write_table(pa.table({"t": DAYS, "x": range(30), "y": range(30)}), path := tmp_path / "a.parquet")
    schema = read(table(tmp_path / "a.csv", t=[1, 2], x=[1, 2], y=[1, 2]), target="y").schema
    for how in {"schema": schema}, {"target": "y", "weight": "t"}:
        with pytest.raises(InputError, match="row 1, column 't': '2024-01-01' is not a number"):
            read(path, **how)


def test_a_word_among_dates_is_named_and_a_gap_is_filled(tmp_path):
    path = table(tmp_path / "a.csv", day=[*DAYS, "soon"], y=range(31))
    with pytest.raises(InputError, match="line 32, column 'day': 'soon' is not a date"):
        read(path, target="y")
    data = read(path, target="y", missing="mean", missing_values="soon")
    assert data.X[-1, 0] == pytest.approx(np.mean([(day - EPOCH).days for day in DAYS]))


def test_numbers_with_one_mark_are_numbers_and_the_model_keeps_the_mark(tmp_path, ranks):
    path = table(tmp_path / "a.csv", mass=["1.5 kg", "NA", "12.25 kg"], y=["$1,200.50", "$3.10", "-$0.25"])
    data = read(path, **(options := {"target": "y", "missing": "drop"}))
    assert (data.X.tolist(), data.y.tolist()) == ([[1.5], [12.25]], [1200.5, -0.25])
    assert_same(ranks(3).run(read_on_rank, [path], options), data)
    assert read(table(tmp_path / "b.csv", mass=["2 kg", 3]), schema=data.schema).X.tolist() == [[2], [3]]
    with pytest.raises(InputError, match="'2 lb' is not a number"):
        read(table(tmp_path / "c.csv", mass=["2 lb"]), schema=data.schema)
    assert read(table(tmp_path / "d.csv", dose=["5 mg", "10 mg"], y=[1, 2]), target="y").X.shape == (2, 2)


def test_a_percentage_is_refused_by_a_model_of_bare_numbers(tmp_path):
    schema = read(table(tmp_path / "a.csv", x=[0.5, 0.25], y=[1, 2]), target="y").schema
    assert read(table(tmp_path / "b.csv", x=["€0.75"]), schema=schema).X.tolist() == [[0.75]]
    with pytest.raises(InputError, match="'50%' is not a number"):
        read(table(tmp_path / "c.csv", x=["50%"]), schema=schema)


def test_partition_keys_are_the_columns_that_were_written(tmp_path, ranks):
    whole = pa.table(
        {"x": range(6), "y": range(6), "city": ["a/b", "a/b", "c d", "c d", None, None], "year": [7, 8] * 3}
    )
    folder = tmp_path / "run=3"
    pyarrow.dataset.write_dataset(
        whole, folder, format="parquet", partitioning=["city", "year"], partitioning_flavor="hive"
    )
    pq.write_table(whole, tmp_path / "whole.parquet")
    expected = read(tmp_path / "whole.parquet", target="y", missing="mean")
    assert read(folder, target="y").schema.feature_names == ["x"]
    data = read(folder, **(options := {"target": "y", "missing": "mean", "auto": True}))
    assert data.schema == expected.schema and data.choices == {"ignore": ("run",), "partition_keys": True}
    assert dense(data.X)[data.y.argsort()].tolist() == dense(expected.X).tolist()
    assert_same(ranks(2).run(read_on_rank, [folder], options), data)
    assert (read(folder, schema=data.schema).X != data.X).nnz == 0


def test_auto_leaves_out_identifiers_and_its_choices_repeat_it(tmp_path, ranks):
    rows = np.arange(60)
    path = table(
        tmp_path / "a.csv",
        PassengerId=rows,
        name=[f"person {chr(65 + row // 26)}{chr(65 + row % 26)}" for row in rows],
        ticket=[f"PC/{row}x{row}" if row % 5 < 2 else 1000 + row for row in rows],
        store_id=rows % 4,
        zip=np.array(["02134", "10001", "94103"])[rows % 3],
        children=np.array(["0", "1", "2", "3+"])[rows % 4],
        year=1950 + rows,
        index=rows / 7,
        y=rows,
    )
    data = read(path, target="y", auto=True)
    assert data.choices == {"ignore": ("PassengerId", "name", "ticket"), "categorical": ("store_id", "zip", "children")}
    assert "zip=02134" in data.schema.feature_names
    assert_same([read(path, target="y", **data.choices)], data)
    assert_same(ranks(3).run(read_on_rank, [path], {"target": "y", "auto": True}), data)


def test_all_problems_come_in_one_message_whose_flags_mend_them(tmp_path, ranks):
    rows = np.arange(40)
    path = table(
        tmp_path / "a.csv",
        **{"code, long": [f"k{row}x" for row in rows]},
        age=["unknown" if row == 35 else row for row in rows],
        mass=["NA" if row == 3 else row % 7 for row in rows],
        size=[f"{row}.5 {'kg' if row % 2 else 'lb'}" for row in rows],
        y=np.array(["no", "yes"])[rows % 2],
    )
    refused = torchadmm("fit --target y --out", tmp_path / "m", path)
    assert refused.code == 2 and "5 problems" in refused.err
    for words in "line 37, column 'age'", "line 5, column 'mass'", "identifier", "mixed with text", "holds text":
        assert words in refused.err
    flags = shlex.split(refused.err.rpartition("would mend them: ")[2])
    assert torchadmm("fit --target y --out", tmp_path / "m", path, *flags).json["rows"] == 40
    errors = ranks(2).outcomes(read_on_rank, [path], {"target": "y"})
    assert all("4 problems" in str(error) and "rank 1: " in str(error) for error in errors)


def test_all_misspelt_columns_are_named(tmp_path):
    with pytest.raises(InputError, match=r"(?s)3 problems.*mean 'price'.*mean 'id'.*mean 'day'"):
        read(table(tmp_path / "a.csv", id=[1], day=[2], price=[3]), target="prize", ignore="idd", dates="days")
