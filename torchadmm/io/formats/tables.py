"""Files with named columns. Ranks agree on the columns, and then encode their rows, whole or a piece at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from torchadmm.errors import InputError, listed, refusal, told_as
from torchadmm.io.exchange import UNREADABLE, Facts, exchange, listed_by_all
from torchadmm.io.formats.arrays import ArraySource
from torchadmm.io.formats.delimited import DelimitedSource
from torchadmm.io.formats.dialect import Expected
from torchadmm.io.formats.jsonl import json_sources
from torchadmm.io.formats.parquet import ParquetSource
from torchadmm.io.listing import partition_keys
from torchadmm.io.notes import listed_paths
from torchadmm.io.reading import Progress, Reading
from torchadmm.io.schema import Dataset
from torchadmm.io.sources import Found, Part
from torchadmm.io.table.columns import align, find_roles, name_key, plan_columns
from torchadmm.io.table.encoding import Encoding
from torchadmm.io.table.findings import Findings
from torchadmm.io.table.headers import anonymous, checksum, distinct, require_names
from torchadmm.io.table.kinds import NO_ORDER
from torchadmm.io.table.piece import Piece
from torchadmm.io.table.positions import renumbered
from torchadmm.io.table.source import Batch, Header, Source

PIECE_BATCHES = 16  # some 32 MB of cells, which repay what each piece spends on the model's columns and levels

Opener = Callable[[], Sequence[Source]]


def read_tables(found: Found, reading: Reading) -> Dataset:
    return read_sources(_opener(found, reading), reading)


def read_sources(open_sources: Opener, reading: Reading) -> Dataset:
    """Collective. `open_sources` gives this rank's."""
    table = _Table(open_sources, reading)
    return table.encoded(lambda: [piece.read(batches) for piece, batches in table.unread(by_rows=False)])


def stream_tables(found: Found, reading: Reading) -> Iterator[Dataset]:
    """A lone rank's rows under a model's schema, a few batches at a time."""
    table, pieces, taken = _Table(_opener(found, reading), reading), list[Piece](), 0
    for piece, batches in table.unread(by_rows=True):
        for batch in batches:
            if taken >= PIECE_BATCHES and batch.rows:  # so the last piece has rows, unless there are none at all
                full, pieces, taken = [*pieces, piece.read([])], [], 0
                piece = Piece(piece.source, table.plan, reading.space, batch.first)
                yield table.encoded(full.copy)
            piece.take(batch)
            taken += bool(batch.rows)
        pieces.append(piece.read([]))
    yield table.encoded(pieces.copy)


class _Table:
    """This rank's sources, and the plan that all ranks' headers lead to. Making one is collective."""

    def __init__(self, open_sources: Opener, reading: Reading) -> None:
        options, schema, labelled = reading.options, reading.schema, reading.labelled
        self._sources, self._headers, notes = _open(open_sources, reading)
        placed, moves = (None, []) if schema is None else renumbered(schema, self._headers, options, labelled)
        self.plan = plan_columns(self._headers, options, placed, labelled)
        self._schema, self._reading = schema, replace(reading, schema=placed)
        orders = {
            each.name: each.dates
            for each in (placed.columns if placed else ())
            if each.dates and each.dates != NO_ORDER
        }
        self._findings = Findings(notes + moves, self.plan.notes, orders)

    def unread(self, by_rows: bool) -> Iterator[tuple[Piece, Iterator[Batch]]]:
        """For each source, a piece that starts at its first row, and its batches."""
        progresses = self._reading.progresses([source.part for source in self._sources])
        for source, progress in zip(self._sources, progresses, strict=True):
            piece = Piece(source, self.plan, self._reading.space)
            yield piece, _watched(source.read(piece.spelt, piece.verbatim, by_rows), source, progress)

    def encoded(self, read_pieces: Callable[[], Sequence[Piece]]) -> Dataset:
        dataset = Encoding(self.plan, self._headers[0], self._reading, self._findings).dataset(read_pieces)
        return replace(dataset, schema=self._schema or dataset.schema)


def _watched(batches: Iterable[Batch], source: Source, progress: Progress) -> Iterator[Batch]:
    for batch in batches:
        progress(source.done)
        yield batch


def _opener(found: Found, reading: Reading) -> Opener:
    options, schema = reading.options, reading.schema
    options.refuse("tables", "index_base")
    expected = Expected.of(options, schema)
    unitless_text = {name_key(name) for name in schema.levels if name not in schema.units} if schema else set()
    jsonl = json_sources(found.parts, reading) if "jsonl" in found.formats else {}

    def source(part: Part) -> Source:
        if part.format == "jsonl":
            return jsonl[part]
        if part.format in ("npy", "npz"):
            return ArraySource(part)
        if part.format == "parquet":
            return ParquetSource(part, unitless_text)
        return DelimitedSource(part, options, expected, not reading.labelled, options.missing_words(schema))

    return lambda: list(map(source, found.parts))


def _add_keys(source: Source, reading: Reading) -> None:
    """Unless the options say, the keys in a path become columns if the options or the model need one of them."""
    options, schema, header = reading.options, reading.schema, source.header
    keys = partition_keys(source.part.path)
    source.header = replace(header, keys=list(keys))
    if not keys or header.positional or header.sparse_width:
        return
    stored = align(keys, header.names + header.spare)
    keys = {key: value for key, value in keys.items() if key not in stored}
    needed = [name for name in options.columns if name not in options.ignore]
    needed += [*(column.name for column in schema.columns), *schema.roles.values()] if schema else []
    if options.partition_keys or (options.partition_keys is None and (options.auto or align(needed, keys))):
        source.add_keys(keys)


def _open(open_sources: Opener, reading: Reading) -> tuple[list[Source], list[Header], list[str]]:
    """This rank's sources, the different headers of all ranks' sources, and the notes."""
    comm, options, schema, labelled = reading.comm, reading.options, reading.schema, reading.labelled

    def work() -> tuple[list[Source], Facts]:
        sources, empty = [], []
        for each in open_sources():
            if each.names or each.header.sparse_width:
                _add_keys(each, reading)
                sources.append(each)
            else:
                empty.append(each.part.path)
        ends_quoted = sources[0].ends_quoted if sources else None
        return sources, {"checksum": checksum(sources), "empty": empty, "ends_quoted": ends_quoted}

    sources, told = exchange(comm, work, UNREADABLE, public=["checksum"])
    if sources:  # only a rank's first part can be a share of a file, whose earlier shares are on the ranks before
        for earlier in told[comm.rank - sources[0].part.index : comm.rank]:
            sources[0].starts_quoted = earlier["ends_quoted"][sources[0].starts_quoted]

    def describe() -> list[Facts]:
        own = distinct(each.header for each in sources)
        if comm.rules is not None:
            if not own:
                raise refusal("the data files are empty.", "it has no rows")
            with told_as("its files lack a column that the options name"):
                find_roles(own, options, schema, labelled)
            require_names(sources, everywhere=len({each["checksum"] for each in told}) == 1)
        return [vars(replace(header, path=anonymous(header.path, comm))) for header in own]

    if not (headers := distinct(Header(**header) for each in comm.agree(describe) for header in each)):
        raise InputError("the data files are empty.")
    empty = list(dict.fromkeys(listed_by_all(told, "empty")))
    notes = [f"these files have no columns, and were skipped: {listed_paths(empty)}."] * bool(empty)
    unread = {key for each in headers for key in each.keys if not align([key], [*each.names, *options.ignore])}
    if unread and options.partition_keys is None:
        notes.append(
            f"the partition keys {listed(sorted(unread))} are in folder names; --partition-keys makes them columns."
        )
    return sources, headers, notes
