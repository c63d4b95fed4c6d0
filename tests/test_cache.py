"""`--cache`: what is reused, what is converted again, and what is left on the disk."""

import errno
import gc
import os
import resource
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import torchadmm as package
from tests.commands import houses, torchadmm
from tests.reading import dense, read, write
from tests.test_cli_ranks import on_rank
from tests.test_cli_sites import FIT as SITE_FIT
from tests.test_cli_sites import assert_refused, run, shared  # noqa: F401
from torchadmm.errors import InputError
from torchadmm.io import cache, cache_folder, disk, entry
from torchadmm.io.options import ReadOptions
from torchadmm.transport.rendezvous import connect

FIT = "fit data --target price --alpha 0.01 --cache kept"
TEXT = "1 1:0.5 3:-2\n-1 2:1e3\n\n1 1:1 2:2 4:4\n" * 200


@pytest.fixture(autouse=True)
def _data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(Path("data/a.csv"), houses()[:60].to_csv(index=False))
    write(Path("data/b.csv"), houses()[60:].to_csv(index=False))


def cached(*paths, **options):
    return cache.Cache("kept").read(paths, connect(), ReadOptions(**options))


def reused(outcome):
    said = outcome.err if hasattr(outcome, "err") else outcome.notes[-1]
    assert ("taken from the cache" in said) != ("converted into the cache" in said), said
    return "taken from" in said


def entries():
    return sorted(Path("kept").glob(".*/*"))


def edit(path, old, new):
    """It keeps the size and the time of modification."""
    before = os.stat(path)
    write(Path(path), Path(path).read_bytes().replace(old, new, 1))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert os.stat(path).st_size == before.st_size


@pytest.mark.parametrize("kind", ["table", "libsvm", "npy"])
def test_an_entry_is_what_the_reader_gives_and_is_read_without_it(kind, monkeypatch):
    table = houses().assign(w=np.arange(120.0), gap=[None, 1.0] * 60)
    np.save("X.npy", np.random.default_rng(0).normal(size=(50, 30)).astype(np.float32))
    np.save("y.npy", np.arange(50))
    path, options = {
        "table": (
            write(Path("t.csv"), table.to_csv(index=False)),
            {"target": "town", "weight": "w", "missing": "drop"},
        ),
        "libsvm": (write(Path("t.svm"), TEXT), {}),
        "npy": ("X.npy", {}),
    }[kind]
    plain, first = read(path, **options), cached(str(path), **options)
    monkeypatch.setattr(cache, "read_dataset", None)
    for found in (first, cached(str(path), **options)):
        assert (found.schema, found.pooled_rows, found.choices) == (plain.schema, plain.pooled_rows, plain.choices)
        assert found.notes[:-1] == list(plain.notes) and type(found.X) is type(plain.X)
        for name in ("X", "y", "weight", "kept"):
            np.testing.assert_array_equal(dense(getattr(found, name)), dense(getattr(plain, name)), strict=True)
        assert not (found.X.data if sparse.issparse(found.X) else found.X).flags.writeable
    (file,) = entries()
    assert (file.stat().st_mode & 0o777, file.parent.stat().st_mode & 0o777) == (0o600, 0o700)


CHANGES = {
    "an edit": lambda patch: edit("data/b.csv", b"west", b"east"),
    "a file more": lambda patch: shutil.copy("data/a.csv", "data/c.csv"),
    "a file fewer": lambda patch: os.remove("data/b.csv"),
    "a release": lambda patch: patch.setattr(package, "__version__", "99.0"),
    "a format": lambda patch: patch.setattr(entry, "VERSION", 99),
    "a cut": lambda patch: os.truncate(entries()[0], entries()[0].stat().st_size - 1),
    "an empty entry": lambda patch: os.truncate(entries()[0], 0),
    "a damaged array": lambda patch: edit(entries()[0], houses().price.to_numpy()[7:8].tobytes()[2:], bytes(6)),
    "a damaged schema": lambda patch: edit(entries()[0], b"west", b"vest"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_is_noticed_and_the_entry_replaced(change, monkeypatch):
    cached("data", target="price")
    CHANGES[change](monkeypatch)
    found, plain = cached("data", target="price"), read("data", target="price")
    assert not reused(found) and reused(cached("data", target="price")) and len(entries()) == 1
    np.testing.assert_array_equal(dense(found.X), dense(plain.X))


def test_a_changed_companion_and_other_options_are_noticed():
    np.save("X.npy", np.eye(3))
    for y in ([1, 2, 3], [4, 5, 6]):
        np.save("y.npy", y)
        assert cached("X.npy").y.tolist() == y
    assert [cached("data", target=name).schema.target for name in ("price", "age")] == ["price", "age"]


def test_a_source_that_changes_meanwhile_leaves_no_entry(monkeypatch):
    def read_then_edit(*arguments, usual=cache.read_dataset, **options):
        return (usual(*arguments, **options), edit("data/a.csv", b"west", b"east"))[0]

    monkeypatch.setattr(cache, "read_dataset", read_then_edit)
    assert "changed while it was read" in cached("data", target="price").notes[-1] and not entries()


@pytest.mark.parametrize("nameless", [True, False])
def test_nothing_passes_for_an_entry_until_it_is_whole_and_two_fits_may_share_one(monkeypatch, nameless):
    if not nameless:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    usual, seen = entry.write, []

    def write_and_look(*arguments):
        usual(*arguments)
        seen.append([file.suffix for file in entries()])  # what a kill would leave
        if len(seen) == 1:
            assert not reused(cached("data", target="price"))

    monkeypatch.setattr(entry, "write", write_and_look)
    cached("data", target="price")
    assert seen[0] == [".partial"] or (nameless and seen[0] == [])
    assert reused(cached("data", target="price")) and len(entries()) == 1


def test_the_least_used_entries_go_and_nothing_else(monkeypatch):
    monkeypatch.setattr(cache_folder, "KEPT", 2)
    first = cached("data", target="price")
    (oldest,), folder = entries(), Path(cache.Cache("kept").folder)
    theirs = [write(place / name, "mine") for place in (folder, folder.parent) for name in ("a.0.shard", "a.partial")]
    theirs += [write(folder.parent / oldest.name, "mine"), write(folder / f"{'1' * 32}.partial", "being written")]
    ours = [write(folder / f"{'0' * 32}.{ending}", "stale") for ending in ("5.shard", "partial")]
    for file in (*ours, *theirs[:-1], oldest):
        os.utime(file, (1e9, 1e9))
    cached("data", target="age"), cached("data", target="area")
    assert all(file.exists() for file in theirs) and not any(file.exists() for file in (*ours, oldest))
    np.testing.assert_array_equal(first.y, read("data", target="price").y)  # a fit that still uses it


def test_a_full_disk_is_named(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "no space")

    monkeypatch.setattr(os, "posix_fallocate", full, raising=False)
    torchadmm(FIT).refuses("the disk is full")
    assert not entries()
    write(Path("file"), "")
    with pytest.raises(InputError, match="cannot write the cache"):
        cache.Cache("file").read(["data"], connect(), ReadOptions())


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="it counts descriptors")
def test_many_waiting_blocks_take_few_descriptors_and_give_their_disk_back(monkeypatch):
    monkeypatch.setattr(disk, "_LEAST_MAPPING", resource.getpagesize())
    with open("result", "w+b") as file, ThreadPoolExecutor(4) as pool:
        gc.disable()  # so that the count is of this test's descriptors
        try:
            before, space = len(os.listdir("/proc/self/fd")), disk.DiskSpace(".", file)
            blocks = list(pool.map(lambda k: space.keep(np.full((30, 20), k)), range(600)))
            assert len(os.listdir("/proc/self/fd")) - before < 25
        finally:
            gc.enable()
    assert sorted(os.listdir()) == ["data", "result"]
    full, blocks = os.fstat(space._waiting.fileno()).st_blocks, [block[3:] for block in blocks[::10]]
    assert os.fstat(space._waiting.fileno()).st_blocks < full / 5
    assert all((block == 10 * k).all() for k, block in enumerate(blocks))


def test_a_fit_never_writes_to_its_entry():
    line = "fit data --target price --alpha 0 --standard-errors"
    expected = torchadmm(line).json["objective"]
    assert torchadmm(f"{line} --cache kept").json["objective"] == pytest.approx(expected)
    again = cached("data", target="price")
    assert reused(again)
    np.testing.assert_array_equal(dense(again.X), dense(read("data", target="price").X))


@pytest.mark.parametrize("data", ["data", "data/*"])
def test_a_cache_among_the_data_is_not_data(data):
    first, second = (torchadmm(f"fit {data} --target price --cache data/kept") for _ in range(2))
    assert reused(second) and first.json["rows"] == second.json["rows"] == 120 and "skipped" not in second.err


def test_ranks_decide_together(ranks, tmp_path):
    def fit(size=3, line=FIT):
        first = ranks(size).run(on_rank, tmp_path, [line] * size)[0]
        alone = torchadmm("fit data --target price --alpha 0.01")
        assert first.json["objective"] == pytest.approx(alone.json["objective"], rel=1e-6)
        return reused(first)

    assert [fit(), fit(), fit(2)] == [False, True, False]
    before = {file: file.read_bytes() for file in entries()}
    edit("data/b.csv", b"west", b"else")  # a new level, which widens every rank's matrix
    assert [fit(), fit()] == [False, True]
    for file in entries():  # whole, and of files that are as they were, but from the earlier conversion
        if file.name.endswith(".0.shard"):
            file.write_bytes(before[file])
    assert not fit()
    for outcome in ranks(2).run(on_rank, tmp_path, [FIT, FIT.removesuffix("--cache kept")]):
        outcome.refuses("--cache")


def test_a_sites_rules_hold_on_reuse(run, tmp_path):  # noqa: F811
    table = houses(150)
    table.loc[60:63, "town"] = "hamlet"
    flags = f"{SITE_FIT} --cache {tmp_path}/kept"
    first, second = run(shared(table), flags), run([None] * 3, flags)
    assert [reused(view.outcome) for view in (*first, *second)] == [False] * 3 + [True] * 3
    assert first[0].outcome.json["objective"] == pytest.approx(second[0].outcome.json["objective"])
    assert_refused(run([None] * 3, flags, "--min-level-rows 5"), "too rare to name", "hamlet")


@pytest.mark.parametrize("more", [{}, {"town": houses().town}])
def test_cox_keeps_whole_strata_on_each_rank(ranks, tmp_path, more):
    table = houses()
    columns = {"x": table.area, "time": np.exp(table.price / 3), "ward": np.arange(120) % 4}
    pd.DataFrame(columns | more).to_csv("times.csv", index=False)
    line = "fit times.csv --loss cox --target time --strata ward"
    expected = torchadmm(line).json["objective"]
    for again in (False, True):
        first = ranks(2).run(on_rank, tmp_path, [f"{line} --cache kept"] * 2)[0]
        assert first.json["objective"] == pytest.approx(expected, rel=1e-6) and (reused(first) or not again)
    assert len(entries()) == 1
