"""Tables are read in blocks, which must show in nothing but the memory that is held."""

import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse

from tests.reading import dense, read, write
from torchadmm import InputError
from torchadmm.io import threads
from torchadmm.io.dataset import ReadOptions, read_dataset, stream_dataset
from torchadmm.io.formats import arrays, delimited, parquet, tables
from torchadmm.io.space import Space
from torchadmm.io.table import cells, matrix
from torchadmm.transport.rendezvous import connect


@pytest.fixture
def tiny_blocks(monkeypatch):
    sizes = [(delimited, "BLOCK_BYTES", 300), (matrix, "_WINDOW", 70), (cells, "_FEW_WAITING", 4)]
    sizes += [(module, name, 200) for module in (parquet, arrays) for name in ("BATCH_BYTES", "_BAND_BYTES")]
    for module, name, size in [*sizes, (tables, "PIECE_BATCHES", 3)]:
        monkeypatch.setattr(module, name, size)
    monkeypatch.setattr(threads.pa, "cpu_count", lambda: 3)


def frame(rng, rows=200):
    gaps = np.where(rng.random(rows) < 0.1, np.nan, 1)
    return pd.DataFrame(
        {
            "x": rng.normal(size=rows) * gaps,
            "rare": rng.integers(9, size=rows) * (rng.random(rows) < 0.1),
            "y": rng.normal(size=rows) * np.roll(gaps, 1),
            "city": rng.choice(["Oslo", "Rome, IT", "Bern"], rows),
            "late": np.where(
                np.arange(rows) < rows // 3, rng.choice(["007", "1.50"], rows), rng.choice(["a", "b"], rows)
            ),
            "w": rng.integers(1, 4, size=rows),
        }
    )


def save(data, path):
    if path.suffix == ".npz":
        np.savez(path, **{name: np.array(column.tolist()) for name, column in data.items()})
    else:
        data.to_csv(path, index=False) if path.suffix == ".csv" else data.to_parquet(path, row_group_size=64)
    return path


@pytest.mark.usefixtures("tiny_blocks")
@pytest.mark.parametrize("ignore", [(), ("city", "late")])
@pytest.mark.parametrize("missing", ["drop", "mean"])
@pytest.mark.parametrize("suffix", ["csv", "parquet", "npz"])
def test_blocks_give_what_pandas_does(tmp_path, suffix, missing, ignore):
    data = frame(np.random.default_rng(0))
    path = save(data, tmp_path / f"a.{suffix}")
    found = read(path, target="y", weight="w", missing=missing, ignore=ignore)
    kept = data.dropna(subset=["y"] if missing == "mean" else None).drop(columns=list(ignore))
    kept = kept.fillna({"x": np.average(kept.x.dropna(), weights=kept.w[kept.x.notna()])})
    expected = pd.get_dummies(kept.drop(columns=["y", "w"]), prefix_sep="=")
    assert found.schema.feature_names == list(expected.columns) and sparse.issparse(found.X) != bool(ignore)
    np.testing.assert_allclose(dense(found.X), expected.to_numpy(float), rtol=1e-13)
    assert found.y.tolist() == kept.y.tolist() and found.weight.tolist() == kept.w.tolist()

    whole = read(path, schema=found.schema)
    pieces = list(stream_dataset([str(path)], connect(), ReadOptions(), found.schema, labelled=True))
    assert len(pieces) > 1 and pieces[-1].notes == whole.notes
    assert np.vstack([dense(piece.X) for piece in pieces]).tolist() == dense(whole.X).tolist()
    assert np.concatenate([piece.kept for piece in pieces]).tolist() == whole.kept.tolist()


@pytest.mark.usefixtures("tiny_blocks")
@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray, sparse.csr_matrix, "lists"])
def test_matrices_come_whole_from_blocks(tmp_path, layout):
    X = np.random.default_rng(0).integers(3, size=(300, 7)).astype(np.float32)
    np.save(tmp_path / "y.npy", X[:, 0])
    if layout == "lists":
        pq.write_table(pa.table({"v": list(X[:, :4]), "s": X[:, 4], "u": list(X[:, 5:]), "y": X[:, 0]}), tmp_path / "X")
    elif layout is sparse.csr_matrix:
        sparse.save_npz(tmp_path / "X", layout(X))
    else:
        np.savez_compressed(tmp_path / "X", layout(X))
    found = read(path := next(tmp_path.glob("X*")), target="y")
    pieces = list(stream_dataset([str(path)], connect(), ReadOptions(), found.schema, labelled=False))
    assert found.X.dtype == np.float32 and len(pieces) > 1
    assert dense(found.X).tolist() == np.vstack([dense(piece.X) for piece in pieces]).tolist() == X.tolist()


@pytest.mark.usefixtures("tiny_blocks")
@pytest.mark.parametrize(
    ("cell", "fault"),
    [
        ("NAN", "'NAN' is not a number"),
        ("0x1F", "'0x1F' is not a number"),
        ("1e999", "'1e999' is infinite"),
        ("n/a", r"missing \('n/a'"),
    ],
)
@pytest.mark.parametrize("usual", [1.5, 7])
def test_a_late_fault_is_found_as_it_was_written(tmp_path, usual, cell, fault):
    clean = write(tmp_path / "clean.csv", rows := "x,y\n" + f"{usual},2\n\n" * 400)
    path, schema = write(tmp_path / "a.csv", f"{rows}{cell},3\n1,1\n"), read(clean, target="y").schema
    with pytest.raises(InputError, match=f"line 802, column 'x': .*{fault}"):
        read(path, target="y")
    with pytest.raises(InputError, match=f"line 802, column 'x': .*{fault}"):
        list(stream_dataset([str(path)], connect(), ReadOptions(), schema, labelled=False))


@pytest.mark.usefixtures("tiny_blocks")
@pytest.mark.parametrize("late", ["2.5", "3000000000", "+4", "1e3"])
def test_a_column_of_small_integers_may_end_otherwise(tmp_path, late):
    found = read(write(tmp_path / "a.csv", "x,y\n" + "7,1\n" * 400 + f"{late},1\n"), target="y").X
    assert found.dtype == np.float64 and found[:, 0].tolist() == [7] * 400 + [float(late)]


@pytest.mark.usefixtures("tiny_blocks")
def test_late_signs_of_codes_and_copies_of_the_header_are_seen(tmp_path):
    rows = "note,zip,phone,y\n" + '"a,b",10001,5,0\n' * 100
    data = read(write(tmp_path / "a.csv", f'{rows}"a,b",02134,5,0\n{rows}c,1,44207946000,1\n'), target="y")
    for words in (
        "1 in ",
        "'zip' was read as numbers, despite leading zeros",
        "'phone' was read as numbers, despite long",
    ):
        assert words in str(data.notes)


def test_a_long_quoted_cell_names_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "MAX_LINE_BYTES", 1 << 20)
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 1 << 18)
    path = write(tmp_path / "a.csv", 't,y\na,1\nb,2\n"' + "word\n" * 700_000 + '",3\n')
    with pytest.raises(InputError, match=r"line 4.*limit of 1 MiB"):
        read(path, target="y")


@pytest.mark.usefixtures("tiny_blocks")
def test_progress_rises_to_the_end_over_all_files(tmp_path):
    data, shares = frame(np.random.default_rng(0)), []
    paths = [str(save(data, tmp_path / f"a.{suffix}")) for suffix in ("csv", "parquet", "npz")]
    read_dataset(paths, connect(), ReadOptions(target="y", missing="drop"), progress=shares.append)
    assert len(shares) > 20 and shares == sorted(shares) and shares[0] < 0.1 and shares[-1] == pytest.approx(1)


class Counted(Space):
    """Its scratch arrays are NumPy's own, which tracemalloc sees."""

    def scratch(self, shape, dtype):
        return np.empty(shape, dtype)

    def empty(self, shape, dtype):
        self.waiting = getattr(self, "waiting", None) or tracemalloc.get_traced_memory()
        return super().empty(shape, dtype)


@pytest.mark.parametrize("density", [1, 0.1])
def test_no_more_waits_for_the_matrix_than_about_the_matrix(tmp_path, monkeypatch, density):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(30_000, 40)) * (rng.random((30_000, 40)) < density)).add_prefix("x")
    data.assign(city=rng.choice(["Oslo", "Rome"], len(data))).to_parquet(path := tmp_path / "a.parquet")
    monkeypatch.setattr(parquet, "BATCH_BYTES", 1 << 16)
    tracemalloc.start()
    try:
        X = read_dataset([str(path)], connect(), ReadOptions(target="x0"), space=(space := Counted())).X
        left = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    size = X.data.nbytes + X.indices.nbytes + X.indptr.nbytes
    assert space.waiting[0] < 1.3 * size and left < 1.3 * size
