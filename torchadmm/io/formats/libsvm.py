"""LIBSVM text: `label index:value index:value ...`, parsed a block at a time with no loop over lines."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_matrix

from torchadmm.errors import InputError
from torchadmm.io.exchange import Facts, exchange, listed_by_all
from torchadmm.io.notes import listed_paths, skip_notes
from torchadmm.io.options import ROLES, ReadOptions
from torchadmm.io.reading import Reading
from torchadmm.io.schema import MAX_FEATURES, Dataset, Schema
from torchadmm.io.sources import Part
from torchadmm.io.table.spelling import is_code
from torchadmm.text import TextFile, plain_lines
from torchadmm.transport.communicator import Communicator

ALWAYS_PLAUSIBLE_WIDTH = 1 << 24  # beyond this, the data must hold at least as many values as features

_UNREADABLE = "a file cannot be read as LIBSVM text"
_DIGIT_BITS = 9  # three such digits hold any index, and the counts of one make a short message
_COLON, _NEWLINE, _SPACE = b":\n "
_GAPS = bytes(range(1, _SPACE + 1)) + b":"
_NUMBER = re.compile(rb"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)


@dataclass(frozen=True)
class _Block:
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

    def with_blank_rows(self, last_offset: int) -> "_Block":
        """Where lines have no labels, a row of zeros is a blank line. Those after the file's last row are strays."""
        at = np.searchsorted(self.lines, self.blank)
        is_row = (at < self.lines.size) | (self.offset < last_offset)
        at, rows, strays = at[is_row], self.blank[is_row], self.blank[~is_row]
        lines, labels = np.insert(self.lines, at, rows), np.insert(self.labels, at, np.nan)
        return replace(self, lines=lines, labels=labels, lengths=np.insert(self.lengths, at, 0), blank=strays)

    def last_indices(self) -> np.ndarray:
        """The highest of each row that has any."""
        return self.indices[self.lengths.cumsum()[self.lengths > 0] - 1]

    def where(self, row: int) -> str:
        return self.file.where(self.offset, int(self.lines[row]))

    def where_entry(self, marked: np.ndarray) -> str | None:
        hits = np.flatnonzero(marked)
        return self.where(int(np.searchsorted(self.lengths.cumsum(), hits[0], "right"))) if hits.size else None


def read_libsvm(parts: Sequence[Part], reading: Reading) -> Dataset:
    comm, options, schema, labelled = reading.comm, reading.options, reading.schema, reading.labelled
    of_tables = (*ROLES, "ignore", "categorical", "missing_values", "separator")
    options.refuse("LIBSVM files; --format csv reads a file as a table", *of_tables)
    if options.missing in ("drop", "mean"):
        options.refuse("LIBSVM files, where an absent value is zero", "missing")
    if schema is not None and schema.levels:
        raise InputError("the model was fitted on a table with text columns, which LIBSVM files cannot supply.")

    def parse() -> tuple[tuple[list[_Block], np.ndarray], Facts]:
        blocks = [block for part in parts for block in _blocks(part, options)]
        ends = np.concatenate([np.empty(0, np.int32), *(block.last_indices() for block in blocks)])
        if comm.rules is not None:
            comm.rules.require_rows(sum(block.labels.size for block in blocks), int(ends.max(initial=0)))
        return (blocks, ends), {
            "labelled": sorted({block.file.path for block in blocks if not np.isnan(block.labels).all()}),
            "last_offsets": list({block.file.path: block.offset for block in blocks if block.lines.size}.items()),
        }

    (blocks, ends), told = exchange(comm, parse, _UNREADABLE)
    sizes = [(block.labels.size, block.indices.size, int(np.count_nonzero(block.indices))) for block in blocks]
    count, values, positive = map(int, comm.total(np.sum([(0, 0, 0), *sizes], axis=0)))
    if not count:
        raise InputError("the data files have no rows.")
    lowest, highest = int(positive == values), _highest(ends, comm)  # of the lowest, only whether it is 0 matters
    rows_before, with_labels = [block.lines.size for block in blocks], set(listed_by_all(told, "labelled"))
    if not labelled:
        last = {path: at for path, at in listed_by_all(told, "last_offsets") if path not in with_labels}
        blocks = [each.with_blank_rows(last[each.file.path]) if each.file.path in last else each for each in blocks]
    labelled = schema is None or (labelled and bool(with_labels))
    bases = (options.index_base, schema.index_base if schema else None, lowest)
    base = next(base for base in bases if base is not None)
    width = highest + 1 - base

    def check() -> tuple[None, Facts]:
        for block in blocks:
            if labelled and np.isnan(block.labels).any():
                raise InputError(f"{block.where(int(np.isnan(block.labels).argmax()))}: the line has no label.")
            if options.index_base == 1 and (place := block.where_entry(block.indices == 0)):
                raise InputError(f"{place}: index 0, but --index-base says that indices start at 1.")
            if (
                schema
                and schema.missing_values
                and (place := block.where_entry(is_code(block.values, schema.missing_values)))
            ):
                raise InputError(f"{place}: a value that the model takes for missing, which LIBSVM files cannot hold.")
            stray = schema is None and width > max(ALWAYS_PLAUSIBLE_WIDTH, values)
            if stray and (place := block.where_entry(block.indices == highest)):
                raise InputError(
                    f"{place}: index {highest} asks for more features than the data has values ({values:,}). "
                    f"Correct it, or renumber the features to stay within {ALWAYS_PLAUSIBLE_WIDTH:,}."
                )
        blank = [("blank lines", block.file.path, block.blank.size) for block in blocks]
        return None, {
            "skipped": blank + [("query ids (qid)", block.file.path, block.query_ids) for block in blocks],
            "zeros": [each.file.path for each, rows in zip(blocks, rows_before, strict=True) if each.lines.size > rows],
        }

    _, told = exchange(comm, check, _UNREADABLE)
    notes = skip_notes(listed_by_all(told, "skipped"))
    if zeros := sorted(set(listed_by_all(told, "zeros"))):
        notes.append(f"blank lines were read as rows of zeros, as no line has a label, in {listed_paths(zeros)}.")
    if schema is not None:
        notes += _misfit_notes(schema, base, lowest, highest, guessed=options.index_base is None)
    schema = schema or Schema(n_features=width, index_base=base)
    labels = np.concatenate([np.empty(0), *(block.labels for block in blocks)])
    first = min(lowest, base)
    X = _matrix(blocks, first, max(highest + 1, base + schema.n_features) - first)
    if X.shape[1] > schema.n_features:
        X = X[:, base - first : base - first + schema.n_features]
    y, kept = labels if labelled else None, np.ones(labels.size, bool)
    return Dataset(X=X, y=y, schema=schema, pooled_rows=count, kept=kept, notes=notes)


def _highest(indices: np.ndarray, comm: Communicator) -> int:
    """Collective. The highest of all ranks' indices, or 0, digit by digit from the pooled counts of each digit."""
    found = 0
    for shift in reversed(range(0, MAX_FEATURES.bit_length(), _DIGIT_BITS)):
        digits = (indices >> shift) - (found << _DIGIT_BITS)
        counts = comm.total(np.bincount(digits[digits >= 0], minlength=1 << _DIGIT_BITS))
        found = (found << _DIGIT_BITS) + int(np.flatnonzero(counts).max(initial=0))
    return found


def _misfit_notes(schema: Schema, base: int, lowest: int, highest: int, guessed: bool) -> list[str]:
    """What a model makes of indices outside its own, or of those that could start at either 0 or 1."""
    last, notes = base + schema.n_features - 1, []
    other_base = f" If these files number the model's features from {1 - base}, pass --index-base {1 - base}."
    if lowest < base:
        notes.append(f"the model has no feature of index 0; it was left out.{other_base}")
    if highest > last:
        hint = other_base if guessed and (base, highest) == (0, last + 1) and lowest > 0 else ""
        notes.append(f"the model has no features beyond index {last}; those were left out.{hint}")
    if guessed and schema.index_base is None and base == 1 and highest != last:
        notes.append(
            f"the model was not fitted on LIBSVM files, and index 1 was taken as its first feature.{other_base}"
        )
    if schema.offset is not None:
        notes.append(f"the data has no column {schema.offset!r}, so the offset is taken as zero.")
    return notes


def _matrix(blocks: list[_Block], base: int, width: int) -> csr_matrix:
    """Join the blocks, giving each one up as it is copied."""
    starts = np.concatenate([[0], *(block.lengths for block in blocks)]).cumsum()
    end = int(starts[-1])
    indices, values = np.empty(end, np.int32), np.empty(end)
    while blocks:
        block = blocks.pop()
        span = slice(end - block.values.size, end)
        indices[span], values[span], end = block.indices - base, block.values, span.start
    return csr_matrix((values, indices, starts), shape=(starts.size - 1, width))


def _blocks(part: Part, options: ReadOptions) -> Iterator[_Block]:
    file = TextFile(part.path, options.encoding)
    for offset, raw in file.blocks(*file.share(part.index, part.count)):
        text = _tidy(raw, options.decimal)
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


def _parse(text: bytes, file: TextFile, offset: int) -> _Block:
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
    return _Block(file, offset, lines, labels, lengths, indices.astype(np.int32), numbers[pairs + 1], blank)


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
