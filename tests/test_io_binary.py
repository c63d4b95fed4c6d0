import datetime
import decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse

from tests.reading import assert_same, read, read_on_rank, write
from torchadmm.errors import InputError
from torchadmm.io.schema import Schema

X = np.random.default_rng(0).normal(size=(50, 70)).astype(np.float32)
Y = np.arange(50.0)


@pytest.mark.parametrize("row_group_size", [7, 1000])
def test_parquet_keeps_float32_and_splits_within_row_groups(tmp_path, ranks, row_group_size):
    table = pa.table({"y": Y, **{f"x{column}": X[:, column] for column in range(70)}})
    pq.write_table(table, tmp_path / "data", row_group_size=row_group_size)
    data = read(tmp_path / "data", target="y")
    assert data.X.dtype == np.float32 and data.X.flags.c_contiguous and np.array_equal(data.X, X)
    shards = ranks(3).run(read_on_rank, [tmp_path / "data"], {"target": "y"})
    assert_same(shards, data)
    assert [shard.y.size for shard in shards] == [16, 17, 17]


def test_parquet_types_read_as_their_csv_does(tmp_path, ranks):
    columns = {
        "count": [1, None, 3],
        "cost": [decimal.Decimal("1.25"), decimal.Decimal("2.50"), decimal.Decimal("-3")],
        "flag": [True, False, True],
        "kind": pa.array(["2", None, "1"]).dictionary_encode(),
        "day": [datetime.date(2024, 1, 2)] * 3,
        "zone": [1e16, 2.0, 10.0],
        "tags": [[1], [], [2]],
        "y": [True, False, False],
    }
    pq.write_table(pa.table(columns), tmp_path / "data.parquet")
    text = ",".join(columns) + "\n1,1.25,True,2,@,10000000000000000,,True"
    text += "\n,2.5,False,,@,2,,False\n3,-3,True,1,@,10,,False"
    options = {"target": "y", "missing": "mean", "categorical": ["zone"], "ignore": ["tags"]}
    path = write(tmp_path / "data.csv", text.replace("@", "2024-01-02"))
    expected = read(path, **options | {"categorical": ["zone", "kind"]})
    assert expected.y.tolist() == ["true", "false", "false"]
    assert_same(ranks(4).run(read_on_rank, [tmp_path / "data.parquet"], options), expected)
    with pytest.raises(InputError, match="'tags' holds list"):
        read(tmp_path / "data.parquet", target="y")
    with pytest.raises(InputError, match=r"data\.parquet, row 2, column 'count': the value is missing"):
        read(tmp_path / "data.parquet", target="y", ignore=["tags"])


def save_pair(folder):
    np.save(folder / "train_X.npy", X)
    np.save(folder / "train_y.npy", Y[:, None])


def save_sparse(folder):
    sparse.save_npz(folder / "X.npz", sparse.csr_matrix(X))
    np.savez(folder / "y.npz", y=Y)


def save_records(folder):
    np.save(folder / "data.npy", np.rec.fromarrays([Y, *X.T], names=["y", *map(str, range(70))]))


@pytest.mark.parametrize(
    ("save", "target"),
    [
        (lambda folder: np.savez(folder / "data", X=X, y=Y, other=Y[:3]), None),
        (lambda folder: np.savez_compressed(folder / "data", data=np.asfortranarray(X), label=Y), "label"),
        (lambda folder: np.savez(folder / "data", y=Y, **{f"x{at}": X[:, at] for at in range(70)}), "y"),
        (lambda folder: np.save(folder / "data", np.column_stack([X, Y]).astype(">f4")), "71"),
        (save_pair, None),
        (save_sparse, None),
        (save_records, "y"),
    ],
)
def test_numpy_layouts(tmp_path, ranks, save, target):
    save(tmp_path)
    data = read(tmp_path, target=target)
    assert data.X.dtype == np.float32 and sparse.issparse(data.X) == (save is save_sparse)
    assert abs(data.X - X).max() == 0 and data.y.tolist() == Y.tolist()
    assert_same(ranks(3).run(read_on_rank, [tmp_path], {"target": target}), data)
    assert_same([read(tmp_path, schema=data.schema)], data)
    by_position = read(tmp_path, schema=Schema(n_features=70), target=target)
    assert abs(by_position.X - X).max() == 0


def test_npz_names_roles_and_gaps(tmp_path):
    features = np.array([[1, 9], [np.nan, 9], [3, 9]])
    np.savez(tmp_path / "data", X=features, feature_names=["a", "b"], y=["no", "yes", "no"], w=[1, 1, 3], o=[4, 5, 6])
    data = read(tmp_path, weight="w", offset="o", ignore=["b"], missing="mean")
    assert data.schema.feature_names == ["a"] and data.X.tolist() == [[1], [2.5], [3]]
    assert (data.y.tolist(), data.weight.tolist(), data.offset.tolist()) == (["no", "yes", "no"], [1, 1, 3], [4, 5, 6])
    with pytest.raises(InputError, match="row 2, column 'a': the value is missing"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda path: np.savez(path, X=X, y=Y.astype(object)), "pickled objects"),
        (lambda path: np.savez(path, X=X, y=Y[1:]), "50 rows"),
        (lambda path: np.savez(path, X=X.reshape(50, 7, 10), y=Y), "Reshape"),
        (lambda path: np.savez(path, X=X * 1j, y=Y), "complex64"),
        (lambda path: np.savez(path, a=X, b=X, y=Y), "under the name X"),
        (lambda path: sparse.save_npz(path, sparse.csr_matrix(X)), "no target"),
        (lambda path: sparse.save_npz(path, sparse.coo_matrix(X)), "tocsr"),
        (lambda path: path.write_text("1,2,3"), "not a whole NumPy file"),
        (lambda path: path.with_suffix(".parquet").write_text("PAR1"), "cannot be read as Parquet"),
    ],
)
def test_refusals(tmp_path, save, message):
    save(tmp_path / "data.npz")
    with pytest.raises(InputError, match=message):
        read(tmp_path)


def test_a_torn_array_and_a_sparse_nan_are_refused(tmp_path):
    save_pair(tmp_path)
    path = tmp_path / "train_X.npy"
    with pytest.raises(InputError, match="not a whole NumPy file"):
        read(write(path, path.read_bytes()[:-8]))
    sparse.save_npz(tmp_path / "train_X.npz", sparse.csr_matrix(([np.nan], ([7], [2])), shape=(50, 3)))
    with pytest.raises(InputError, match="row 8, column 3: NaN"):
        read(tmp_path / "train_X.npz")
