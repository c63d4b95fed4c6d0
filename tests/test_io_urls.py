"""Files at a URL read as they do on disk. The server is `tests.bucket`'s, on loopback."""

import bz2
import gzip
import json
import os
import subprocess
import sys
import traceback
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

from tests.bucket import Server, environment
from tests.commands import houses, torchadmm
from tests.reading import assert_same, read, write
from torchadmm import locations, remote
from torchadmm.errors import InputError
from torchadmm.io.listing import list_files, partition_keys


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    """The folder b of the working folder is s3://b."""
    monkeypatch.chdir(tmp_path)
    Path("b").mkdir()
    running = Server(tmp_path)
    with patch.dict(os.environ, environment(running.endpoint)):
        yield running
    running.close()


def read_as_rank(rank, size, endpoint, path, options):
    with patch.dict(os.environ, environment(endpoint, f"rank{rank}")):
        return read(path, distributed=True, **options)


def sent(server, rank):
    return sum(request.sent for request in server.requests if request.user == f"rank{rank}")


def save(name, X, y):
    table, path = pd.DataFrame(X).add_prefix("x").assign(y=y), write(Path("b", name), "")
    if name.endswith(".parquet"):
        table.to_parquet(path, row_group_size=max(len(y) // 12, 1))
    elif name.endswith(".npy"):
        np.save(path, X), np.save(path.with_name("y.npy"), y)
    elif name == "X.npz":
        sparse.save_npz(path, sparse.csr_matrix(X)), np.save(path.with_name("y.npy"), y)
    elif name.endswith(".npz"):
        np.savez(path, X=X, y=y)
    else:
        if ".svm" in name:
            text = "".join(f"{label} 1:{a} 2:{b} 3:{c}\n" for label, (a, b, c) in zip(y, X.tolist(), strict=True))
        else:
            text = table.to_json(orient="records", lines=True) if ".jsonl" in name else table.to_csv(index=False)
        codecs = {".gz": gzip.compress, ".bz2": bz2.compress, ".zst": lambda raw: pa.compress(raw, "zstd", True)}
        write(path, codecs.get(path.suffix, bytes)(text.encode()))
    return {} if ".svm" in name or ".np" in name else {"target": "y"}


def rows(count):
    return np.random.default_rng(0).normal(size=(count, 3)), np.arange(count)


@pytest.mark.parametrize("name", ["a.csv.gz", "a.csv.zst", "a.svm.bz2", "a.jsonl.gz", "a.npz", "X.npz", "a b%20+é.csv"])
def test_every_format_reads_as_on_disk(ranks, server, name):
    options = save(name, *rows(30))
    assert_same(ranks(2).run(read_as_rank, server.endpoint, f"s3://b/{name}", options), read(f"b/{name}", **options))


@pytest.mark.parametrize(
    ("name", "count"), [("a.csv", 40000), ("a.svm", 40000), ("a.jsonl", 40000), ("a.parquet", 90000), ("X.npy", 90000)]
)
def test_a_rank_fetches_its_own_part_of_a_file_in_few_requests(ranks, server, name, count):
    options = save(name, *rows(count))
    assert_same(ranks(3).run(read_as_rank, server.endpoint, f"s3://b/{name}", options), read(f"b/{name}", **options))
    total = sum(file.stat().st_size for file in Path("b").iterdir())
    for rank in range(3):
        assert total / 4 < sent(server, rank) < total / 2
    assert len(server.requests) < 3 * 40


def test_a_rank_fetches_only_its_own_files(ranks, server):
    for number in range(6):
        options = save(f"t/site{number // 2}/{number}.csv", *rows(5))
    for path in "s3://b/t/", "s3a://b/t/site?/*.csv", "s3://b/**/*.csv", "s3://b/t/site{rank}", "s3://b":
        server.requests.clear()
        assert_same(ranks(3).run(read_as_rank, server.endpoint, path, options), read("b/t", **options))
        fetched = sorted((request.user, request.path) for request in server.requests if request.sent)
        assert fetched == [(f"rank{number // 2}", f"b/t/site{number // 2}/{number}.csv") for number in range(6)]
    assert "s3://b/t/site1 was not read" in str(read("s3://b/t/site{rank}", **options).notes)


def test_folders_and_globs_give_what_they_give_on_disk():
    for name in (
        "1.csv",
        "10.csv",
        "_2.csv",
        ".3.csv",
        "k=1/4.csv",
        "k=1/deep/5.csv",
        "k=1/n.md",
        ".git/6.csv",
        "[7].csv",
    ):
        write(Path("b/t", name), "x,y\n1,2\n")
    for path in (
        "t",
        "t/*",
        "t/**",
        "t/**/?.csv",
        "t/*/*.csv",
        "t/.*",
        "t/[1-4].csv",
        "t/[7].csv",
        "*/k=1/4.csv",
        "t/1.csv/*",
    ):
        outcomes = []
        for root in "b", "s3://b":
            try:
                outcomes.append(str(list_files([f"{root}/{path}"])))
            except InputError as error:
                outcomes.append(str(error))
        assert outcomes[1].replace("s3://", "") == outcomes[0]


def test_tables_with_a_history_give_their_current_files():
    for number, name in enumerate(
        ["d/k=a%3Ab/0", "d/k=c/1", "s/2", "s/3", "i/data/4", "i/data/5", "h/g_0_1", "h/g_0_2"]
    ):
        save(f"{name}.parquet", np.ones((1, 1)), [number])
    actions = [{"add": {"path": "k=a%253Ab/0.parquet"}}, {"add": {"path": "k=c/1.parquet"}}]
    pd.DataFrame(actions).to_parquet(write(Path(f"b/d/_delta_log/{0:020}.checkpoint.parquet"), ""))
    write(Path(f"b/d/_delta_log/{1:020}.json"), json.dumps({"remove": {"path": "k=c/1.parquet"}}))
    write(Path("b/s/_spark_metadata/0"), 'v1\n{"path": "s3a://b/s/3.parquet"}')
    write(Path("b/i/metadata/v1.metadata.json"), "{}")
    write(Path("b/h/.hoodie/1.commit"), "{}")
    for path, y in ("d", 0), ("d/*/*.parquet", 0), ("s", 3):
        assert read(f"s3://b/{path}", target="y").y.tolist() == [y]
    for path, kind in ("i", "Iceberg"), ("h", "Hudi"):
        with pytest.raises(InputError, match=f"current rows of the {kind} table s3://b/{path} "):
            read(f"s3://b/{path}", target="y")


def test_partition_keys_have_the_values_that_were_written():
    path = "s3://b/t/day=2024-01-05 10%3A00/a%3Db=1+1/c=__HIVE_DEFAULT_PARTITION__/d=1.csv"
    assert partition_keys(path) == {"day": "2024-01-05 10:00", "a=b": "1+1", "c": ""}


def test_any_reads_give_the_files_bytes_and_a_long_run_takes_few_requests(server, monkeypatch):
    monkeypatch.setattr(remote, "PAGE_BYTES", 64)
    monkeypatch.setattr(remote, "MOST_BYTES", 1 << 14)
    monkeypatch.setattr(remote, "KEPT_BYTES", 1 << 15)
    rng = np.random.default_rng(0)
    write(Path("b/a"), content := rng.bytes(200_001))
    with locations.open_binary(*locations.locate(["s3://b/a"])) as file:
        assert b"".join(iter(lambda: file.raw.read(50), b"")) == content
        assert sum(request.sent for request in server.requests) == len(content) and len(server.requests) < 80
        for start, length in rng.integers([210_000, 50_000], size=(30, 2)):
            assert file.seek(start) == start and file.read(length) == content[start : start + length]
        assert file.seek(-9, os.SEEK_END) and file.read() == content[-9:]


@pytest.mark.parametrize("path", ["b/a", "s3://b/a"])
def test_a_stamp_tells_a_change_that_keeps_the_size_and_the_time(path):
    stamps = []
    for content in "1", "2":
        write(Path(content), content).replace("b/a")
        os.utime("b/a", (0, 0))
        stamps += [json.dumps(locations.stamp(*locations.locate([path]))) for _ in range(2)]
    assert stamps[0] == stamps[1] != stamps[2]


def test_local_names_stay_local(server):
    write(Path("s3:/b/X?a=1.csv"), "x,y\n1,2\n")
    for path in "s3://b/X?a=1.csv", "s3://b/*.csv", "s3://b", Path("s3:/b/X?a=1.csv").absolute().as_uri():
        assert read(path, target="y").y.tolist() == [2]
    assert not server.requests
    check = "import sys; from torchadmm.cli import main; main(['fit', 'gone.csv']); assert 'pyarrow' not in sys.modules"
    path = os.pathsep.join(sys.path)
    assert "does not exist" in subprocess.check_output(
        [sys.executable, "-c", check], stderr=subprocess.STDOUT, text=True, env=os.environ | {"PYTHONPATH": path}
    )


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
@pytest.mark.parametrize(
    ("method", "status", "cause"), [("HEAD", 403, "denied"), ("GET", 403, "denied"), ("HEAD", 404, "not exist")]
)
def test_what_fails_on_one_rank_is_an_error_on_all(ranks, server, name, method, status, cause):
    options = save(name, *rows(9))
    server.refuse = lambda *asked: status if asked == ("rank1", method, f"b/{name}") else None
    for error in ranks(2).outcomes(read_as_rank, server.endpoint, f"s3://b/{name}", options):
        assert isinstance(error, InputError) and f"s3://b/{name}" in str(error) and cause in str(error), error


def test_a_server_that_hangs_up_is_given_up_after_a_few_attempts(server):
    server.refuse = lambda *asked: 0
    with pytest.raises(InputError, match=r"s3://b/a\.csv cannot be read.*NETWORK"):
        read("s3://b/a.csv")
    assert len(server.requests) <= 6


def test_a_named_file_needs_no_right_to_list(server):
    options = save("t/a.parquet", *rows(9))
    server.refuse = lambda user, method, path: None if path == "b/t/a.parquet" else 403
    assert read("s3://b/t/a.parquet", **options).y.size == 9
    for path in "s3://b/t", "s3://b/t/*":
        with pytest.raises(InputError, match="denied"):
            read(path, **options)


@pytest.mark.parametrize("secret", ["hush/hush+", "hush%2Fhush%40", "hush@hush"])
def test_credentials_and_an_endpoint_in_the_url_are_used_and_never_shown(server, secret):
    houses().to_csv(write(Path("b/t/1.csv"), ""), index=False)
    write(Path("b/t/README"), "")
    named = Server(server.folder)
    root, query = f"s3://hushkey:{secret}@b", f"?endpoint_override={named.endpoint}&region=us-east-1"
    fit = torchadmm("fit --target price", f"{root}/t/?.csv{query}", f"{root}/t{query}")
    assert fit.code == 0 and "s3://b/t/README" in fit.err
    assert {request.user for request in named.requests} == {"hushkey"} and not server.requests
    said = [fit.out, fit.err, Path("model.safetensors").read_text("latin-1")]
    for cause, *words in [
        ("s3://b/t/2.csv does not exist. Did you mean '1.csv'?", f"{root}/t/2.csv{query}"),
        ("s3://gone/a does not exist", f"s3://hushkey:{secret}@gone/a{query}"),
        ("'token'", f"{root}/t{query}&token=hushtoken"),
        ("same credentials", f"{root}/t{query}", "s3://b/t"),
        ("Download", f"https://hushkey:{secret}@127.0.0.1/a.csv?sig=hush"),
        ("%40", f"s3://hushkey:hush@hush/hush@b/t{query}"),
        ("%2F", f"s3://hushkey:12/hush@b/t{query}"),
    ]:
        with pytest.raises(InputError) as caught:
            read(*words, target="price")
        assert cause in str(caught.value)
        said += traceback.format_exception(caught.value.with_traceback(None))
    said += [torchadmm(f"fit b/t --target price {flag}", f"{root}/m{query}").err for flag in ("--out", "--config")]
    assert "only data is read from a URL" in said[-2]
    named.close()
    assert "hush" not in str(said)
