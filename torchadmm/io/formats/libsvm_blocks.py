"""LIBSVM text: `label index:value index:value ...`, parsed a block at a time with no loop over lines."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pyarrow as pa

from torchadmm.errors import InputError
from torchadmm.io.options import ReadOptions
from torchadmm.io.reading import Progress
from torchadmm.io.schema import MAX_FEATURES
from torchadmm.io.sources import Part
from torchadmm.io.space import Space, SparseRows
from torchadmm.text import TextFile, plain_lines

_COLON, _NEWLINE, _SPACE = b":\n "
_GAPS = bytes(range(1, _SPACE + 1)) + b":"
_DECIMAL_COMMA = re.compile(rb":[-+]?(0,\d|\d+,(\d\d?|\d{4,})(?![\d,]))")  # a value, and no thousands
_NUMBER = re.compile(rb"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)


@dataclass(frozen=True)
class Block:
    """Parsed rows, and where they came from."""

    file: TextFile
    offset: int
    lines: np.ndarray  # of each row, counted from the block's first
    labels: np.ndarray  # NaN where a line has none
    lengths: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    blank: np.ndarray  # the lines with no label, pair or comment
    query_ids: int = 0

    def with_blank_rows(self, last_offset: int) -> "Block":
        """Where lines have no labels, a row of zeros is a blank line. Those after the file's last row are strays."""
        at = np.searchsorted(self.lines, self.blank)
        is_row = (at < self.lines.size) | (self.offset < last_offset)
        at, rows, strays = at[is_row], self.blank[is_row], self.blank[~is_row]
        lines, labels = np.insert(self.lines, at, rows), np.insert(self.labels, at, np.nan)
        return replace(self, lines=lines, labels=labels, lengths=np.insert(self.lengths, at, 0), blank=strays)

    @property
    def skipped(self) -> dict[str, int]:
        return {"blank lines": self.blank.size, "query ids (qid)": self.query_ids}

    @property
    def has_labels(self) -> bool:
        return not np.isnan(self.labels).all()

    def kept(self, space: Space) -> "Block":
        """In `space`, and in narrower types where those are exact."""
        arrays = {name: _narrowed(getattr(self, name), np.float32) for name in ("labels", "values")}
        arrays |= {"lengths": _narrowed(self.lengths, np.int8), "lines": self.lines, "indices": self.indices}
        return replace(self, **{name: space.keep(own) for name, own in arrays.items()})  # type: ignore[arg-type]

    def inside(self, base: int, width: int) -> np.ndarray:
        return (self.indices >= base) & (self.indices < base + width)

    def within(self, base: int, width: int) -> SparseRows:
        """So many features, from index `base` on."""
        columns = self.indices - base
        if (inside := self.inside(base, width)).all():
            return self.values, columns, self.lengths
        before = np.concatenate([[0], inside.cumsum()])
        return self.values[inside], columns[inside], np.diff(before[self.lengths.cumsum()], prepend=0)

    def last_indices(self) -> np.ndarray:
        """The highest of each row that has any."""
        return self.indices[self.lengths.cumsum()[self.lengths > 0] - 1]

    def where(self, row: int) -> str:
        return self.file.where(self.offset, int(self.lines[row]))

    def where_entry(self, marked: np.ndarray) -> str | None:
        hits = np.flatnonzero(marked)
        return self.where(int(np.searchsorted(self.lengths.cumsum(), hits[0], "right"))) if hits.size else None


def read_blocks(part: Part, options: ReadOptions, progress: Progress | None = None) -> Iterator[Block]:
    file = TextFile(part.path, options.encoding)
    share = file.share(part.index, part.count)

    @cache
    def commas() -> bool:
        """Whether the first lines, which every rank sees alike, show that commas are decimal marks."""
        head = _tidy(next(file.blocks())[1], None)
        return b"." not in head and _DECIMAL_COMMA.search(head) is not None

    for offset, raw in file.blocks(*share):
        text = _tidy(raw, options.decimal)
        if options.decimal is None and b"," in text and b"." not in text and commas():
            text = text.replace(b",", b".")
        try:
            block = _parse(text, file, offset)
        except ValueError:
            for number, line in enumerate(text.split(b"\n")):
                if fault := _fault(line):
                    raise InputError(f"{file.where(offset, number)}: {fault}") from None
            raise
        if block.blank.size and b"#" in raw:
            lines = plain_lines(raw).split(b"\n")
            block = replace(
                block, blank=block.blank[[not lines[line].lstrip().startswith(b"#") for line in block.blank]]
            )
        yield replace(block, query_ids=raw.count(b"qid:") if b"q" in raw else 0)
        if progress is not None:
            progress(file.done(offset + len(raw), *share))


@np.errstate(over="ignore")
def _narrowed(numbers: np.ndarray, dtype: type) -> np.ndarray:
    narrow: np.ndarray = numbers.astype(dtype)
    return narrow if (narrow == numbers).all() else numbers


def _tidy(text: bytes, decimal: str | None) -> bytes:
    """Only labels and pairs, on the same lines as before."""
    text = plain_lines(text)
    if b"#" in text:
        text = re.sub(rb"#.*", b"", text)
    if b"q" in text:
        text = re.sub(rb"qid:\d+(?!\S)", b"", text)
    if not text.isascii():
        text = re.sub(rb"\xc2?\xa0", b" ", text).replace("−".encode(), b"-")
    return text.replace(b",", b".") if decimal == "," else text


def _parse(text: bytes, file: TextFile, offset: int) -> Block:
    """Raises ValueError if anything is wrong; `_fault` then says what."""
    codes = np.frombuffer(b"\n" + text + b"\n", np.uint8)
    colons = codes == _COLON
    gaps = colons | (codes <= _SPACE)
    edges = np.flatnonzero(gaps[1:] != gaps[:-1])
    before, last = edges[0::2], edges[1::2]  # for each token, the byte before it and its last byte
    is_value, is_index = colons[before], colons[1:][last]

    bounds = np.zeros(before.size + 1, np.int32)
    np.cumsum(last - before, out=bounds[1:])
    tokens = pa.StringArray.from_buffers(before.size, pa.py_buffer(bounds), pa.py_buffer(text.translate(None, _GAPS)))
    numbers = np.frombuffer(tokens.cast(pa.float64()).buffers()[1], np.float64, before.size)

    firsts = np.searchsorted(before, np.flatnonzero(codes == _NEWLINE))
    counts = np.diff(firsts)
    lines, blank = np.flatnonzero(counts), np.flatnonzero(counts[: counts.size - text.endswith(b"\n")] == 0)
    firsts, lengths = firsts[lines], counts[lines] // 2
    has_label = ~is_index[firsts]
    pairs = np.flatnonzero(is_index)
    indices = numbers[pairs]
    ascending = np.ones(pairs.size + 1, bool)
    ascending[1:-1] = indices[1:] > indices[:-1]
    ascending[np.minimum(lengths.cumsum(), pairs.size)] = True
    if not (
        np.count_nonzero(colons) == pairs.size == np.count_nonzero(is_value & ~is_index)
        and numbers.size == 2 * pairs.size + np.count_nonzero(has_label)
        and b"\0" not in text
        and np.isfinite(numbers).all()
        and ascending.all()
        and ((indices >= 0) & (indices <= MAX_FEATURES) & (indices == np.floor(indices))).all()
    ):
        raise ValueError(f"{file.where(offset)}: what follows is not LIBSVM text.")
    labels = np.where(has_label, numbers[firsts], np.nan)
    return Block(
        file, offset, lines.astype(np.int32), labels, lengths, indices.astype(np.int32), numbers[pairs + 1], blank
    )


def _fault(line: bytes) -> str | None:
    """What is wrong with a line, in words."""
    previous = -1.0
    for position, token in enumerate(re.findall(rb"[^\x01- ]+", line)):
        shown = repr(token[:40].decode(errors="replace"))
        index, colon, value = token.rpartition(b":")
        if (colon or position > 0) and not (_NUMBER.fullmatch(index) and value):
            return f"expected index:value, found {shown}."
        subject = f"the value in {shown}" if colon else f"the label {shown}"
        if not _NUMBER.fullmatch(value):
            hint = " If that is a decimal comma, pass --decimal ','." if re.fullmatch(rb"-?\d+,\d+", value) else ""
            return f"{subject} is not a number.{hint}"
        if not math.isfinite(float(value)):
            return f"{subject} is NaN or infinite."
        if colon:
            if float(index) > MAX_FEATURES:
                return f"the index in {shown} is over the limit of {MAX_FEATURES:,} features."
            if float(index) < 0 or not float(index).is_integer():
                return f"the index in {shown} is not a whole number from 0 up."
            if float(index) <= previous:
                return f"indices must increase along a line, but {shown} follows index {previous:.0f}."
            previous = float(index)
    return None
