"""`predict` and `score` take their rows in pieces, and the LIBSVM reader holds little beside its matrix."""

import io
import tracemalloc
from dataclasses import replace
from functools import partialmethod
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.commands import houses, torchadmm
from tests.reading import read, write
from torchadmm import text
from torchadmm.errors import InputError
from torchadmm.io import dataset, space
from torchadmm.io.formats import libsvm
from torchadmm.io.options import ReadOptions
from torchadmm.io.schema import Schema
from torchadmm.transport.rendezvous import connect

ROWS = "1 1:0.5 3:-2\n-1 2:3\n1\n-1 1:1 2:2\n" * 5
BARE = "1:0.5 3:-2\n\n2:3\n" * 5


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def in_blocks_of(size, monkeypatch):
    monkeypatch.setattr(text.TextFile, "blocks", partialmethod(text.TextFile.blocks, size=size))
    monkeypatch.setattr(libsvm, "PIECE", size // 4)


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("base", [None, 1])
@pytest.mark.parametrize(
    "files",
    [
        [ROWS + "1 0:4 9:1\n"],
        ["\n" * 40 + ROWS + "\n" * 40, "# none\n1 qid:3 2:1\n"],
        ["\n" * 40 + BARE + "\n" * 40],
        [BARE + ROWS],
        [BARE, ROWS],
        [ROWS + "1 1:x\n"],
    ],
)
def test_libsvm_pieces_make_the_whole(monkeypatch, files, base, labelled):
    paths = [str(write(Path(f"{k}.svm"), content)) for k, content in enumerate(files)]
    schema, shares = Schema(n_features=3, index_base=base), []
    try:
        whole = read(*paths, schema=schema, labelled=labelled)
    except InputError as error:
        whole = error
    in_blocks_of(16, monkeypatch)
    options = ReadOptions(format="libsvm")
    stream = dataset.stream_dataset(paths, connect(), options, schema, labelled=labelled, progress=shares.append)
    if isinstance(whole, InputError):
        with pytest.raises(InputError) as refusal:
            list(stream)
        assert str(refusal.value) == str(whole)
        return
    pieces = list(stream)
    assert len(pieces) > 3 and tuple(pieces[-1].notes) == whole.notes and shares == sorted(shares) and shares[-1] == 1
    np.testing.assert_array_equal(np.vstack([piece.X.toarray() for piece in pieces]), whole.X.toarray())
    np.testing.assert_array_equal(None if pieces[0].y is None else np.hstack([piece.y for piece in pieces]), whole.y)


def peak_of(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_does_not_grow_with_the_matrix(monkeypatch):
    rows = "".join(f"{k % 2} " + " ".join(f"{j}:{j * k % 7}" for j in range(1, 200)) + "\n" for k in range(20))
    write(Path("small"), rows), write(Path("large"), rows * 60)
    size = 20 * 60 * 199 * 12
    torchadmm("fit small --loss logistic --alpha 1"), torchadmm("score model.safetensors small")
    in_blocks_of(1 << 13, monkeypatch)
    for line in ("predict model.safetensors large --out p.csv", "score model.safetensors large"):
        outcome, peak = peak_of(lambda line=line: torchadmm(line))
        assert outcome.code == 0 and peak < size / 3
    monkeypatch.setattr(space, "_PAGES_WORTH", size)  # so that the blocks are traced too
    assert peak_of(lambda: read("large"))[1] < 2 * size


@pytest.mark.parametrize(
    "flags",
    [
        "--target price --ignore kind,count",
        "--target count --ignore kind --loss poisson --offset age --weight w",
        "--target count --ignore kind --loss cox --strata town --weight w",
        "--target kind --loss logistic --weight w",
        "--target town --loss hinge --alpha 1",
    ],
)
def test_pieces_of_a_table_give_the_output_of_the_whole(monkeypatch, flags):
    table = houses().sort_values("price", ignore_index=True).assign(w=[0.0] * 30 + [1.0, 2.0] * 45)
    table = table.assign(kind=np.where(table.price > 1, "dear", "cheap"), count=(table.price + 9).round())
    table.to_csv("fit.csv", index=False)
    table.loc[[*range(10), *range(50, 60)], "area"] = np.nan
    table.loc[110:, "kind"] = "unheard of"
    table.to_csv("new.csv", index=False)
    assert torchadmm(f"fit fit.csv --alpha 0.01 --missing drop {flags}").code == 0

    def in_tens(paths, comm, options, schema, **more):
        whole = dataset.read_dataset(paths, comm, options, schema=schema, **more)
        for first in range(0, 120, 10):
            rows = slice(whole.kept[:first].sum(), whole.kept[: first + 10].sum())
            yield replace(whole.take(rows), kept=whole.kept[first : first + 10])

    lines = [f"{command} model.safetensors new.csv" for command in ("predict", "score")]
    expected = list(map(torchadmm, lines))
    monkeypatch.setattr(dataset, "stream_dataset", in_tens)
    found = list(map(torchadmm, lines))
    assert [(each.code, each.err) for each in found] == [(0, each.err) for each in expected]
    pd.testing.assert_frame_equal(
        *(pd.read_csv(io.StringIO(each[0].out), skip_blank_lines=False) for each in (found, expected))
    )
    assert found[1].json == pytest.approx(expected[1].json) and found[1].json["rows"] == 100


def test_a_late_fault_leaves_the_output_as_it_was(monkeypatch):
    write(Path("good"), ROWS), write(Path("bad"), ROWS + "1 1:x\n"), write(Path("p.csv"), "earlier")
    torchadmm("fit good --loss logistic")
    in_blocks_of(16, monkeypatch)
    torchadmm("predict model.safetensors bad --out p.csv").refuses("line 21")
    assert Path("p.csv").read_text() == "earlier" and len(list(Path().iterdir())) == 4
