import bz2
import gzip
import io
import lzma

import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from tests.reading import assert_same, read, read_on_rank, write
from torchadmm import text
from torchadmm.errors import InputError
from torchadmm.io.schema import Schema
from torchadmm.io.sources import deal

SMALL = "+1 1:0.5 3:-2\n-1 2:1e3\n1\n-1 1:1 2:2 4:4\n"
SMALL_X = [[0.5, 0, -2, 0], [0, 1000, 0, 0], [0, 0, 0, 0], [1, 2, 0, 4]]
SAVED = {
    "plain": bytes,
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "utf-16": lambda data: data.decode().encode("utf-16"),
    "utf-16 with no mark": lambda data: data.decode().encode("utf-16-be"),
    "marked utf-8": lambda data: data.decode().encode("utf-8-sig"),
    "windows": lambda data: data.replace(b"\n", b"\r\n"),
    "old mac": lambda data: data.replace(b"\n", b"\r"),
    "no last line end": bytes.rstrip,
    "tabs and blank lines": lambda data: data.replace(b" ", b" \t").replace(b"\n", b" \n\n  \n"),
    "comments": lambda data: b"# caf\xe9 1:2\n" + data.replace(b"\n", b" # 9:9\n"),
    "query ids": lambda data: data.replace(b"1 1:", b"1 qid:7 1:"),
}


def random_text(rows, zero_based=False):
    rng = np.random.default_rng(0)
    X = sparse.random(rows, 60, 0.1, "csr", random_state=0, data_rvs=rng.standard_cauchy)
    stream = io.BytesIO()
    dump_svmlight_file(X, rng.normal(size=rows), stream, zero_based=zero_based)
    return stream.getvalue()


@pytest.mark.parametrize("zero_based", [False, True])
def test_several_blocks_match_scikit_learn(tmp_path, zero_based):
    path = write(tmp_path / "data", random_text(9000, zero_based))
    assert path.stat().st_size > text.BLOCK_BYTES
    data, (X, y) = read(path), load_svmlight_file(str(path))
    assert data.X.shape == X.shape and (data.X != X).nnz == 0 and data.X.indices.dtype == np.int32
    np.testing.assert_array_equal(data.y, y)
    assert data.schema.feature_names[0] == ("0" if zero_based else "1")


@pytest.mark.parametrize("form", SAVED)
def test_any_saved_form_reads_alike_alone_and_split(tmp_path, ranks, form):
    path = write(tmp_path / "data", SAVED[form](SMALL.encode() * 5))
    data = read(path)
    np.testing.assert_array_equal(data.X.toarray(), SMALL_X * 5)
    np.testing.assert_array_equal(data.y, [1, -1, 1, -1] * 5)
    shards = ranks(3).run(read_on_rank, [path], {})
    assert_same(shards, data)
    assert all(5 <= shard.y.size <= 9 for shard in shards)


def test_byte_ranges_cover_each_line_once_wherever_they_are_cut(tmp_path):
    content = b"a\r\n\r\nbc\rd\n\nlast"
    file = text.TextFile(str(write(tmp_path / "lines", content)))
    for count in range(1, 20):
        blocks = [block for index in range(count) for block in file.blocks(*file.share(index, count), size=2)]
        assert [line for _, block in blocks for line in block.splitlines(True)] == content.splitlines(True)
        for offset, _ in blocks:
            assert file.where(offset).endswith(f"line {len(content[:offset].splitlines()) + 1}")


def test_dealing_keeps_order_and_leaves_no_rank_without():
    rng = np.random.default_rng(0)
    for _ in range(300):
        sizes, ranks = (rng.integers(0, 30, rng.integers(1, 9)) ** 3).tolist(), int(rng.integers(1, 7))
        hands = deal(sizes, ranks)
        dealt = [share for hand in hands for share in hand]
        counts = {file: count for file, _, count in dealt}
        assert dealt == [(file, index, counts[file]) for file in range(len(sizes)) for index in range(counts[file])]
        assert len(hands) == ranks and all(hands)
    assert [len(hand) for hand in deal([90, 10, 20, 30, 30], 2)] == [1, 4]


def test_ranks_agree_on_base_and_width_and_an_empty_file_takes_part(tmp_path, ranks):
    for name, content in {"part1": "1 1:1\n", "part2": "", "part10": "2 0:5 3:7\n"}.items():
        write(tmp_path / "data" / name, content)
    write(tmp_path / "data" / "README.md", "Three parts.")
    shards = ranks(3).run(read_on_rank, [tmp_path / "data"], {})
    assert [shard.X.toarray().tolist() for shard in shards] == [[[0, 1, 0, 0]], [], [[5, 0, 0, 7]]]


def test_a_rank_path_is_not_dealt_again(tmp_path, ranks):
    for rank in range(2):
        write(tmp_path / f"site{rank}" / "a.svm", f"{rank} 1:1\n" * (1 + 4 * rank))
    shards = ranks(2).run(read_on_rank, [tmp_path / "site{rank}" / "*.svm"], {})
    assert [shard.y.tolist() for shard in shards] == [[0], [1] * 5]
    for error in ranks(3).outcomes(read_on_rank, [tmp_path / "site{rank}" / "a.svm"], {}):
        assert isinstance(error, InputError) and "rank 2" in str(error) and "site2" in str(error)


def read_in_folder(rank, size, folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder / str(rank))
        return read("data", distributed=True)


def test_one_path_with_other_content_on_each_node_is_refused(tmp_path, ranks):
    for rank in range(2):
        write(tmp_path / str(rank) / "data", SMALL * (rank + 1))
    assert all("{rank}" in str(error) for error in ranks(2).outcomes(read_in_folder, tmp_path))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("yes 1:1", "label 'yes' is not a number"),
        ("1,2 1:1", "label '1,2' is not a number"),
        ("1:1 2:2", "no label"),
        ("1 1:nan", "NaN or infinite"),
        ("inf 1:1", "NaN or infinite"),
        ("1 1:1e999", "NaN or infinite"),
        ("1 2", "expected index:value"),
        ("1 2: 3", "expected index:value"),
        ("1 2 :3", "expected index:value"),
        ("1 2:3:4", "expected index:value"),
        ("1 2::3", "expected index:value"),
        ("1 1:1 \0", "expected index:value"),
        ("1 1:0,5", "--decimal"),
        ("1 -1:1", "whole number"),
        ("1 1.5:1", "whole number"),
        ("1 3:1 2:1", "must increase"),
        ("1 3:1 3:1", "must increase"),
        ("1 99999999999999999999:1", "over the limit"),
        ("1 90000000:1", "more features than"),
    ],
)
def test_a_bad_line_is_named(tmp_path, line, cause):
    with pytest.raises(InputError, match=f"data, line 7: .*{cause}"):
        read(write(tmp_path / "data", f"# title\n\n{SMALL}{line}\n{SMALL}"))


@pytest.mark.parametrize("form", ["windows", "gzip", "utf-16"])
def test_every_rank_hears_the_true_line_of_a_later_part(tmp_path, ranks, form):
    path = write(tmp_path / "data", SAVED[form]((SMALL * 50 + "1 1:x\n").encode()))
    for error in ranks(3).outcomes(read_on_rank, [path], {}):
        assert isinstance(error, InputError) and str(error).startswith(f"rank 2: {path}, line 201: ")


def test_unusable_files_and_options_are_refused(tmp_path, monkeypatch):
    good = write(tmp_path / "train.svm", SMALL)
    with pytest.raises(InputError, match=r"does not exist\. Did you mean 'train\.svm'"):
        read(tmp_path / "trian.svm")
    with pytest.raises(InputError, match="cut short"):
        read(write(tmp_path / "torn.gz", gzip.compress(random_text(100))[:-30]))
    with pytest.raises(InputError, match="is empty"):
        read(write(tmp_path / "empty", "# nothing\n"))
    with pytest.raises(InputError, match="--weight does not apply"):
        read(good, weight="w")
    with pytest.raises(InputError, match="mix the formats"):
        read(good, write(tmp_path / "table.csv", "a,y\n1,2\n"))
    monkeypatch.setattr(text, "MAX_LINE_BYTES", 1000)
    with pytest.raises(InputError, match="line 5: the line is over the limit"):
        read(write(tmp_path / "long", SMALL + "1" * 200_000))


def test_data_is_read_to_the_models_width_and_base(tmp_path):
    schema = Schema(n_features=3, index_base=0)
    narrow = read(write(tmp_path / "narrow", "1 1:5\n"), schema=schema)
    assert narrow.X.toarray().tolist() == [[0, 5, 0]] and not narrow.notes
    wide = read(write(tmp_path / "wide", "2:5 90000000:1\n0:1\n"), schema=schema)
    assert wide.X.toarray().tolist() == [[0, 0, 5], [1, 0, 0]] and wide.y is None and "beyond index 2" in wide.notes[0]
    with pytest.raises(InputError, match="line 2: index 0"):
        read(tmp_path / "wide", schema=Schema(n_features=3, index_base=1), index_base=1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_read_text(tmp_path, encoding):
    path = write(tmp_path / "fit.toml", 'target = "Größe"\r\nalpha = 1\r'.encode(encoding))
    assert text.read_text(path) == 'target = "Größe"\nalpha = 1\n'


def test_decimal_commas_need_no_flag_unless_they_could_be_thousands(tmp_path, ranks):
    path = write(tmp_path / "data", "1,5 1:-0,125\n" + "2 2:1,234\n" * 8)
    data = read(path)
    assert data.X.toarray()[:2].tolist() == [[-0.125, 0], [0, 1.234]] and data.y[0] == 1.5
    assert_same(ranks(3).run(read_on_rank, [path], {}), data)
    for content in ("2 2:1,234\n", "1,2 1:1\n"):
        with pytest.raises(InputError, match="--decimal"):
            read(write(path, content))
