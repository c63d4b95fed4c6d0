"""From the paths that a user gives to the parts of files that each rank reads."""

from __future__ import annotations

import json
import os
import re
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate
from typing import TYPE_CHECKING, Any

from torchadmm import locations
from torchadmm.errors import InputError
from torchadmm.io.exchange import exchange, listed_by_all
from torchadmm.io.listing import extension, list_files, partition_keys
from torchadmm.io.options import ReadOptions
from torchadmm.io.schema import Schema
from torchadmm.text import TextFile, plain_lines

if TYPE_CHECKING:
    from torchadmm.transport.communicator import Communicator

_HEAD_BYTES = 1 << 16  # a few hundred lines, to tell the format by
_LABEL = rb"(?!\d+[-/]\d)([^\s:,;|]+|[\d.,]+)"  # not a date; a word, or several labels, get LIBSVM's own refusal
_LIBSVM_LINE = re.compile(rb"\s*(%b\s+)?(qid|[-+]?\d+):[^\s:,;|]+(,[^\s,]+)?(\s+[^\s:]+:\S*)*+\s*(#.*)?$" % _LABEL)
_BARE_LABEL = re.compile(rb"\s*[-+]?[.\d]+([eE][-+]?\d+)?\s*(#.*)?$")
JSON_ARRAY = re.compile(rb'(\xef\xbb\xbf)?\s*\[\s*\{\s*["}]')
JSON_COMMENTS = (b"#", b"//", b"```")

Guard = Callable[[list[str]], None]  # sees a rank's files before they are read, and may refuse them


@dataclass(frozen=True)
class Part:
    """Share `index` of a file that `count` ranks split between them."""

    path: str
    format: str
    index: int = 0
    count: int = 1

    def rows(self, total: int) -> range:
        return range(total * self.index // self.count, total * (self.index + 1) // self.count)


@dataclass(frozen=True)
class Found:
    """This rank's parts. The rest is about all ranks' files."""

    parts: list[Part]
    formats: list[str]
    empty: list[str]
    partition_keys: list[str]
    notes: list[str]


def find_parts(
    paths: Sequence[str], comm: Communicator, options: ReadOptions, schema: Schema | None, guard: Guard | None = None
) -> Found:
    """Collective. Ranks split the files at a plain path between them, and a site reads all of its own."""
    if not paths:
        raise InputError("no data file was given.")
    # A lone column of numbers is also LIBSVM text with no features. What the caller expects settles such cases.
    of_table = schema is not None and schema.index_base is None and (schema.columns or schema.n_features == 1)
    tabular = bool(options.columns or of_table)

    def work() -> tuple[list[Part], Any]:
        plain, ranked = ([path for path in paths if ("{rank}" in path) == wanted] for wanted in (False, True))
        mine = [path.replace("{rank}", str(comm.rank)) for path in ranked]
        locations.locate([*plain, *mine])  # it refuses two ways into one bucket
        (own, own_notes), (shared, notes) = list_files(mine), list_files(plain)
        beyond = [locations.name(path.replace("{rank}", str(comm.size))) for path in ranked]
        notes += [f"{path} was not read, as there is no rank {comm.size}." for path in beyond if locations.glob(path)]
        sizes = [locations.size(path) for path in shared]
        hand = deal(sizes, comm.size)[comm.rank] if comm.rules is None else deal(sizes, 1)[0]
        shares = [(shared[file], index, count) for file, index, count in hand]
        shares += [(path, 0, 1) for path in own]
        if guard is not None:
            guard([path for path, _, _ in shares])
        formats = {path: _format(path, options, tabular) for path, _, _ in shares}
        return [Part(path, kind, index, count) for path, index, count in shares if (kind := formats[path])], {
            "listing": zlib.crc32(ascii([*map(os.path.basename, shared), *sizes]).encode()),
            "formats": sorted(set(filter(None, formats.values()))),
            "empty": [path for path, kind in formats.items() if kind is None],
            "partition_keys": sorted({key for path in formats for key in partition_keys(path)}),
            "notes": notes + own_notes,
        }

    parts, told = exchange(comm, work, "its files cannot be found or read", public=["formats"])
    for rank, each in enumerate(told if comm.rules is None else ()):
        if each["listing"] != told[0]["listing"]:
            raise InputError(
                f"rank 0 and rank {rank} find different files at {', '.join(map(locations.name, paths[:3]))}. "
                "Ranks split the files at a plain path between them; "
                "put {rank} in the path of files that belong to one rank."
            )
    facts = ("formats", "empty", "partition_keys", "notes")
    return Found(parts, **{fact: list(dict.fromkeys(listed_by_all(told, fact))) for fact in facts})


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


def _format(path: str, options: ReadOptions, tabular: bool) -> str | None:
    """A file's format, or None if there is nothing in it. `tabular` says that a table is expected."""
    if locations.size(path) == 0:
        return None
    if options.format != "auto":
        return options.format
    with locations.open_binary(path) as file:
        magic = file.read(8)
    suffix = extension(path)
    if magic.startswith(b"\x93NUMPY"):
        return "npy"
    if magic.startswith(b"PAR1\x15") or suffix in (".parquet", ".pq"):
        return "parquet"
    if suffix in (".npy", ".npz"):
        return suffix[1:]
    if magic.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or a zip archive: save the sheet as CSV, or unpack the archive.")
    text = TextFile(path, options.encoding)
    if suffix not in (".csv", ".tsv", ".tab") and options.separator is None and JSON_ARRAY.match(text.head()):
        return "jsonl"  # before the array's one line is found too long
    _, head = next(text.blocks(stop=_HEAD_BYTES), (0, b""))
    head = plain_lines(head)
    if b"\0" in head and re.search(rb"[\x01-\x08]", head):
        raise InputError(f"{path} is not text, Parquet or NumPy data.")
    if options.separator is None and _is_json(head, suffix):
        return "jsonl"
    if suffix in (".csv", ".tsv", ".tab") or options.separator is not None:
        return "tsv" if suffix in (".tsv", ".tab") else "csv"
    lines = [line for line in head.split(b"\n") if line.strip() and not line.lstrip().startswith(b"#")]
    if not lines and len(head) < _HEAD_BYTES:
        return None
    return "libsvm" if suffix in (".libsvm", ".svm", ".svmlight") or _is_libsvm(lines, tabular) else "csv"


def _is_json(head: bytes, suffix: str) -> bool:
    """Whole documents count, for the reader to refuse. A line of JSON above a table is that table's title."""
    if suffix in (".jsonl", ".ndjson", ".json"):
        return bool(re.search(rb'\A\s*\[\s*[\[\]{"\d-]|^\s*\{\s*["}]', head, re.MULTILINE))
    lines = [line for line in map(bytes.strip, head.split(b"\n")) if line and not line.startswith(JSON_COMMENTS)]
    if lines[:1] == [b"{"]:
        return suffix not in (".csv", ".tsv", ".tab")
    with suppress(ValueError, IndexError, RecursionError):
        first = json.loads(re.sub(rb",?\},?$", b"}", lines[0]).decode(errors="replace"), strict=False)
        return isinstance(first, dict) and 2 * sum(line.startswith(b"{") for line in lines) > len(lines)
    return False


def _is_libsvm(lines: Sequence[bytes], tabular: bool) -> bool:
    """A time of day looks like index:value, so where a table is expected, every line must be LIBSVM's."""
    pairs, labels = (sum(bool(form.match(line)) for line in lines) for form in (_LIBSVM_LINE, _BARE_LABEL))
    if pairs + labels == len(lines):
        return pairs > 0 or not tabular
    return not tabular and pairs > 0 and 2 * (pairs + labels) >= len(lines)
