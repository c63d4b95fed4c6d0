"""From the paths that a user gives to the parts of files that each rank reads."""

from __future__ import annotations

import glob
import os
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import TYPE_CHECKING, Any

from torchadmm.errors import InputError, suggestion
from torchadmm.io.options import ReadOptions
from torchadmm.io.text import TextFile, plain_lines

if TYPE_CHECKING:
    from torchadmm.transport.communicator import Communicator


_COMPRESSED = re.compile(r"\.(gz|bz2|xz|zst|zstd)$")
_DATA_EXTENSIONS = {".csv", ".tsv", ".tab", ".parquet", ".pq", ".npy", ".npz", ".libsvm", ".svm", ".svmlight"}
_NOT_DATA = re.compile(r"^(readme|licen[cs]e)|\.(md|json|toml|ya?ml|ini|log|crc|png|pdf|svg|py|sh|db|safetensors)$")
_LIBSVM_LINE = re.compile(rb"\s*(\S+\s+)?(qid|[-+]?\d+):[^\s:;]+(\s+[^\s:]+:\S*)*+\s*(#.*)?$")


@dataclass(frozen=True)
class Part:
    """Share `index` of a file that `count` ranks split between them."""

    path: str
    format: str
    index: int = 0
    count: int = 1

    def rows(self, total: int) -> range:
        return range(total * self.index // self.count, total * (self.index + 1) // self.count)


def find_parts(
    paths: Sequence[str], comm: Communicator, options: ReadOptions
) -> tuple[list[Part], set[str], list[str]]:
    """This rank's parts; and over all ranks, the formats found and the files that are empty."""
    if not paths:
        raise InputError("no data file was given.")

    def work() -> tuple[list[Part], Any]:
        shared = list_files([path for path in paths if "{rank}" not in path])
        own = list_files([path.replace("{rank}", str(comm.rank)) for path in paths if "{rank}" in path])
        sizes = [os.path.getsize(path) for path in shared]
        shares = [(shared[file], index, count) for file, index, count in deal(sizes, comm.size)[comm.rank]]
        shares += [(path, 0, 1) for path in own]
        formats = {path: _format(path, options) for path, _, _ in shares}
        return [Part(path, kind, index, count) for path, index, count in shares if (kind := formats[path])], {
            "listing": zlib.crc32(ascii([*map(os.path.basename, shared), *sizes]).encode()),
            "formats": sorted(set(filter(None, formats.values()))),
            "empty": [path for path, kind in formats.items() if kind is None],
        }

    parts, told = comm.together(work)
    for rank, each in enumerate(told):
        if each["listing"] != told[0]["listing"]:
            raise InputError(
                f"rank 0 and rank {rank} find different files at {', '.join(paths[:3])}. Ranks split the files "
                "at a plain path between them; put {rank} in the path of files that belong to one rank."
            )
    return parts, {kind for each in told for kind in each["formats"]}, [path for each in told for path in each["empty"]]


def deal(sizes: Sequence[int], ranks: int) -> list[list[tuple[int, int, int]]]:
    """Each rank's (file, index, count), in the order of the input. Files are split only if they are too few."""
    if not sizes:
        return [[] for _ in range(ranks)]
    if len(sizes) < ranks:
        counts = [1] * len(sizes)
        for _ in range(ranks - len(sizes)):
            counts[max(range(len(sizes)), key=lambda file: sizes[file] / counts[file])] += 1
        return [[(file, index, count)] for file, count in enumerate(counts) for index in range(count)]
    hands: list[list[tuple[int, int, int]]] = [[] for _ in range(ranks)]
    rank, total = -1, max(sum(sizes), 1)
    for file, end in enumerate(accumulate(sizes)):
        # A file goes to the rank whose share of the bytes holds its middle, so long as no rank goes without.
        wanted = (2 * end - sizes[file]) * ranks // (2 * total)
        rank = max(min(wanted, rank + 1, ranks - 1), rank, ranks - (len(sizes) - file))
        hands[rank].append((file, 0, 1))
    return hands


def companion(path: str) -> str | None:
    """The file that holds the target of a NumPy file: y.npy beside X.npy, or train_y.npz beside train_X.npz."""
    folder, name = os.path.split(path)
    stem, extension = os.path.splitext(name)
    if extension.lower() not in (".npy", ".npz"):
        return None
    stems = [re.sub(r"(?<![A-Za-z])[Xx](?![A-Za-z])", letter, stem) for letter in "yY"]
    names = [other + extension for other in stems if other != stem for extension in (".npy", ".npz")]
    return next((found for name in names if os.path.isfile(found := os.path.join(folder, name))), None)


def list_files(paths: Sequence[str]) -> list[str]:
    by_identity: dict[str, str] = {}
    for path in paths:
        for file in _expand(os.path.expanduser(path)):
            by_identity.setdefault(os.path.abspath(file), file)
    targets = {companion(file) for file in by_identity}
    return [file for identity, file in by_identity.items() if identity not in targets]


def _expand(path: str) -> list[str]:
    if os.path.isfile(path):
        return [path]
    if os.path.isdir(path):
        return _data_files(path)
    if os.path.exists(path):
        raise InputError(f"{path} is not a regular file; save a pipe's output to a file first.")
    if matches := glob.glob(path, recursive=True):
        return [file for match in sorted(filter(_visible, matches), key=_natural) for file in _expand(match)]
    folder, name = os.path.split(path)
    nearest = suggestion(name, os.listdir(folder or ".")) if os.path.isdir(folder or ".") else ""
    raise InputError(f"no file matches {path}." if glob.has_magic(path) else f"{path} does not exist.{nearest}")


def _data_files(folder: str) -> list[str]:
    """The files with a data extension in and below a folder; failing that, all that may be data."""
    found: list[str] = []
    for parent, folders, names in os.walk(folder):
        folders[:] = filter(_visible, folders)
        found += [os.path.join(parent, name) for name in names if _visible(name)]
    files = [path for path in found if _extension(path) in _DATA_EXTENSIONS]
    files = files or [path for path in found if not _NOT_DATA.search(os.path.basename(path).lower())]
    if not files:
        raise InputError(f"the folder {folder} holds no data files.")
    return sorted(files, key=_natural)


def _visible(path: str) -> bool:
    """Hidden files, Spark's markers and Office's lock files are not data."""
    return not os.path.basename(path).startswith((".", "_", "~$"))


def _natural(path: str) -> list[Any]:
    return [int(piece) if position % 2 else piece for position, piece in enumerate(re.split(r"(\d+)", path))]


def _extension(path: str) -> str:
    return os.path.splitext(_COMPRESSED.sub("", path.lower()))[1]


def _format(path: str, options: ReadOptions) -> str | None:
    """A file's format, or None if there is nothing in it."""
    if os.path.getsize(path) == 0:
        return None
    if options.format != "auto":
        return options.format
    with open(path, "rb") as file:
        magic = file.read(8)
    extension = _extension(path)
    if magic.startswith(b"\x93NUMPY"):
        return "npy"
    if magic.startswith(b"PAR1\x15") or extension in (".parquet", ".pq"):
        return "parquet"
    if extension in (".npy", ".npz"):
        return extension[1:]
    if magic.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or a zip archive: save the sheet as CSV, or unpack the archive.")
    _, head = next(TextFile(path, options.encoding).blocks(stop=1 << 16), (0, b""))
    head = plain_lines(head)
    if b"\0" in head and re.search(rb"[\x01-\x08]", head):
        raise InputError(f"{path} is not text, Parquet or NumPy data.")
    if extension in (".csv", ".tsv", ".tab") or options.separator is not None:
        return "tsv" if extension in (".tsv", ".tab") else "csv"
    lines = [line for line in head.split(b"\n") if line.strip() and not line.lstrip().startswith(b"#")][:100]
    if not lines and len(head) < 1 << 16:
        return None
    pairs = sum(bool(_LIBSVM_LINE.match(line)) for line in lines)
    bare_labels = all(re.fullmatch(rb"\s*[-+.\d]+\s*", line) for line in lines)
    return "libsvm" if pairs or bare_labels or extension in (".libsvm", ".svm", ".svmlight") else "csv"
