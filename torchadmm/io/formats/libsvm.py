"""From blocks of LIBSVM text to a sparse matrix, whole or in pieces."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from functools import cache

import numpy as np
from scipy.sparse import csr_matrix

from torchadmm.errors import InputError
from torchadmm.io.exchange import Facts, exchange, listed_by_all
from torchadmm.io.formats.libsvm_blocks import Block, read_blocks
from torchadmm.io.notes import Skipped, listed_paths, skip_notes
from torchadmm.io.options import ReadOptions
from torchadmm.io.reading import Reading
from torchadmm.io.schema import MAX_FEATURES, ROLES, Dataset, Schema
from torchadmm.io.sources import Part
from torchadmm.io.space import Space, SparseRows
from torchadmm.io.table.spelling import is_code
from torchadmm.transport.communicator import Communicator

ALWAYS_PLAUSIBLE_WIDTH = 1 << 24  # beyond this, the data must hold at least as many values as features
PIECE = 1 << 20  # values and rows: 12 MB, which outweigh the checks of a prediction

_UNREADABLE = "a file cannot be read as LIBSVM text"
_NO_ROWS = "the data files have no rows."
_DIGIT_BITS = 9  # three such digits hold any index, and the counts of one make a short message


def read_libsvm(parts: Sequence[Part], reading: Reading) -> Dataset:
    comm, options, schema, labelled = reading.comm, reading.options, reading.schema, reading.labelled
    _require_applicable(options, schema)

    def parse() -> tuple[deque[Block], Facts]:
        told = zip(parts, reading.progresses(parts), strict=True)
        blocks = deque(block.kept(reading.space) for part, tell in told for block in read_blocks(part, options, tell))
        if comm.rules is not None:
            widest = max((int(block.indices.max(initial=0)) for block in blocks), default=0)
            comm.rules.require_rows(sum(block.labels.size for block in blocks), widest)
        return blocks, {
            "labelled": sorted({block.file.path for block in blocks if block.has_labels}),
            "last_offsets": list({block.file.path: block.offset for block in blocks if block.lines.size}.items()),
        }

    blocks, told = exchange(comm, parse, _UNREADABLE)
    sizes = [(block.labels.size, block.indices.size, int(np.count_nonzero(block.indices))) for block in blocks]
    count, values, positive = map(int, comm.total(np.sum([(0, 0, 0), *sizes], axis=0)))
    if not count:
        raise InputError(_NO_ROWS)
    lowest, highest = int(positive == values), _highest(blocks, comm)  # of the lowest, only whether it is 0 matters
    with_labels = set(listed_by_all(told, "labelled"))
    last = {path: at for path, at in listed_by_all(told, "last_offsets") if not (labelled or path in with_labels)}
    labelled = schema is None or (labelled and bool(with_labels))
    base = lowest if (known := _known_base(options, schema)) is None else known
    stray = schema is None and highest + 1 - base > max(ALWAYS_PLAUSIBLE_WIDTH, values)
    final = schema or Schema(n_features=highest + 1 - base, index_base=base)

    def join() -> tuple[tuple[csr_matrix, np.ndarray], Facts]:
        facts: Facts = {"skipped": [], "zeros": []}
        for _ in range(len(blocks)):
            block = blocks.popleft()
            blocks.append(_checked(block, options, schema, labelled, last.get(block.file.path), **facts))
            if stray and (place := block.where_entry(block.indices == highest)):
                raise InputError(
                    f"{place}: index {highest} asks for more features than the data has values ({values:,}). "
                    f"Correct it, or renumber the features to stay within {ALWAYS_PLAUSIBLE_WIDTH:,}."
                )
        return _joined(blocks, base, final.n_features, reading.space), facts

    (X, labels), told = exchange(comm, join, _UNREADABLE)
    notes = _skip_notes(listed_by_all(told, "skipped"), listed_by_all(told, "zeros"))
    if schema is not None:
        notes += _misfit_notes(schema, base, lowest, highest, guessed=options.index_base is None)
    y, kept = labels if labelled else None, np.ones(labels.size, bool)
    return Dataset(X=X, y=y, schema=final, pooled_rows=count, kept=kept, notes=notes)


def stream_libsvm(parts: Sequence[Part], reading: Reading) -> Iterator[Dataset]:
    """As `read_libsvm` with a schema on a lone rank. It reads ahead only where later lines decide what one means."""
    options, schema = reading.options, reading.schema
    assert schema is not None
    _require_applicable(options, schema)

    def ahead() -> Iterator[Block]:
        return (block for part in parts for block in read_blocks(part, options))

    @cache
    def last_offset(part: Part) -> int | None:
        """That of the last block with rows, in a file with no label."""
        last = None
        for block in read_blocks(part, options):
            if block.has_labels:
                return None
            last = block.offset if block.lines.size else last
        return last

    if (base := _known_base(options, schema)) is None:
        base = int(all(block.indices.all() for block in ahead()))
    labelled = reading.labelled and any(block.has_labels for block in ahead())
    blocks, skipped, zeros = deque[Block](), list[Skipped](), list[str]()
    lowest, highest, count, size = 1, 0, 0, 0

    def piece() -> Dataset:
        X, labels = _joined(blocks, base, schema.n_features, reading.space)
        notes = _skip_notes(skipped, zeros) + _misfit_notes(schema, base, lowest, highest, options.index_base is None)
        y, kept = labels if labelled else None, np.ones(labels.size, bool)
        return Dataset(X=X, y=y, schema=schema, pooled_rows=count, kept=kept, notes=notes)

    for part, tell in zip(parts, reading.progresses(parts), strict=True):
        for block in read_blocks(part, options, tell):
            if size >= PIECE and block.lines.size:
                yield piece()
                size = 0
            last = last_offset(part) if block.blank.size and not (reading.labelled or block.has_labels) else None
            blocks.append(block := _checked(block, options, schema, labelled, last, skipped, zeros))
            lowest, highest = int(block.indices.min(initial=lowest)), int(block.indices.max(initial=highest))
            count, size = count + block.lines.size, size + block.lines.size + block.indices.size
    if not count:
        raise InputError(_NO_ROWS)
    yield piece()


def _require_applicable(options: ReadOptions, schema: Schema | None) -> None:
    of_tables = (*ROLES, "ignore", "categorical", "missing_values", "separator", "dates", "date_order")
    options.refuse("LIBSVM files; --format csv reads a file as a table", *of_tables)
    if options.missing in ("drop", "mean"):
        options.refuse("LIBSVM files, where an absent value is zero", "missing")
    if schema is not None and schema.levels:
        raise InputError("the model was fitted on a table with text columns, which LIBSVM files cannot supply.")


def _known_base(options: ReadOptions, schema: Schema | None) -> int | None:
    return schema.index_base if schema and options.index_base is None else options.index_base


def _checked(
    block: Block,
    options: ReadOptions,
    schema: Schema | None,
    labelled: bool,
    last_offset: int | None,
    skipped: list[Skipped],
    zeros: list[str],
) -> Block:
    """With `last_offset`, its blank lines become rows. The lists get what `_skip_notes` needs."""
    rows, path = block.lines.size, block.file.path
    block = block if last_offset is None else block.with_blank_rows(last_offset)
    if labelled and np.isnan(block.labels).any():
        raise InputError(f"{block.where(int(np.isnan(block.labels).argmax()))}: the line has no label.")
    if options.index_base == 1 and (place := block.where_entry(block.indices == 0)):
        raise InputError(f"{place}: index 0, but --index-base says that indices start at 1.")
    words = schema and schema.missing_values
    if words and (place := block.where_entry(is_code(block.values.astype(np.float64), words))):
        raise InputError(f"{place}: a value that the model takes for missing, which LIBSVM files cannot hold.")
    skipped += [(what, path, count) for what, count in block.skipped.items() if count]
    zeros += [path] * (block.lines.size > rows)
    return block


def _joined(blocks: deque[Block], base: int, width: int, space: Space) -> tuple[csr_matrix, np.ndarray]:
    """The matrix and the labels. Each block is given up as it is copied."""
    labels = space.empty(sum(block.labels.size for block in blocks), np.float64)
    entries = sum(int(np.count_nonzero(block.inside(base, width))) for block in blocks)

    def rows() -> Iterator[SparseRows]:
        first = 0
        while blocks:
            block = blocks.popleft()
            labels[first : first + block.labels.size] = block.labels
            first += block.labels.size
            yield block.within(base, width)

    return space.joined(rows(), (labels.size, width), entries, np.float64), labels


def _highest(blocks: Iterable[Block], comm: Communicator) -> int:
    """Collective. The highest of all ranks' indices, or 0, digit by digit from the pooled counts of each digit."""
    found = 0
    for shift in reversed(range(0, MAX_FEATURES.bit_length(), _DIGIT_BITS)):
        counts = np.zeros(1 << _DIGIT_BITS, int)
        for block in blocks:
            digits = (block.last_indices() >> shift) - (found << _DIGIT_BITS)
            counts += np.bincount(digits[digits >= 0], minlength=1 << _DIGIT_BITS)
        found = (found << _DIGIT_BITS) + int(np.flatnonzero(comm.total(counts)).max(initial=0))
    return found


def _skip_notes(skipped: Iterable[Skipped], zeros: Iterable[str]) -> list[str]:
    notes = skip_notes(skipped)
    if paths := sorted(set(zeros)):
        notes.append(f"blank lines were read as rows of zeros, as no line has a label, in {listed_paths(paths)}.")
    return notes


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
