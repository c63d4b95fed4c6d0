"""JSON Lines, split by byte ranges. Any line may bring a new key, so a first pass finds the columns.

Arrow parses the blocks whose values have the expected types. Python's parser takes the others, and names any fault.
"""

import json
import re
import shlex
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from torchadmm.errors import InputError, listed
from torchadmm.io.exchange import UNREADABLE, Facts, exchange, listed_by_all
from torchadmm.io.formats.arrow import ArrowSource, arrow_header
from torchadmm.io.formats.json_shape import MAX_DEPTH, SPARK_VECTOR, VECTOR, Fraction, JsonColumn, Keys, Shape, Whole
from torchadmm.io.listing import partition_keys
from torchadmm.io.reading import Reading
from torchadmm.io.sources import JSON_ARRAY, JSON_COMMENTS, Part
from torchadmm.io.table.columns import align, name_key
from torchadmm.io.table.source import Batch
from torchadmm.io.threads import in_threads
from torchadmm.text import MAX_LINE_BYTES, TextFile

BLOCK_BYTES = 1 << 21  # threads hold a few blocks each, and each several times over
_PIECES = 32  # of a block that brings something new, so that the slow parser sees little besides
_FEW_KEYS, _SPARSEST = 5000, 10  # more keys than this, and than so many times the fullest line's, are data

_EMPTY = re.compile(rb'\{(?:\s*"[^"]*"\s*:\s*null\s*,?)*+\s*\}')
_EMPTY_LINE = re.compile(b"\n%b\n" % _EMPTY.pattern)
_GAP, _ARRAY_END = re.compile(r"\s*+,?\s*"), re.compile(r"\s*+,?\s*+\]\s*+\Z")
_SKIPPER = json.JSONDecoder(parse_int=len, parse_float=len, strict=False)  # finds where a value ends
_WAY_OUT = (
    "JSON Lines has one object on each line. Convert an array with jq -c '.[]', "
    'or save a data frame with to_json(path, orient="records", lines=True).'
)

_Text = tuple[int, int, bytes, Sequence[int]]  # from and to an offset; its lines' places, unless they count up


@dataclass(frozen=True)
class _Block:
    """Lines of a file. `rows` has those that are rows, stripped, and `numbers` their places among all."""

    file: TextFile
    offset: int
    end: int
    rows: list[bytes]
    numbers: Sequence[int]

    def table(self, fields: pa.StructType, others: str) -> pa.Table | None:
        """Arrow's reading, unless it fails, or might take for rows anything but the lines."""
        text = b"\n".join(self.rows)
        if not _in_braces(text, len(self.rows)):
            return None
        try:
            table = pyarrow.json.read_json(
                pa.BufferReader(text),
                pyarrow.json.ReadOptions(use_threads=False, block_size=len(text) + 1),
                pyarrow.json.ParseOptions(pa.schema(fields), unexpected_field_behavior=others),
            )
        except (pa.ArrowException, UnicodeError):
            return None
        return table if len(table) == len(self.rows) else None

    def records(self) -> Iterator[dict[str, Any]]:
        for row, line in enumerate(self.rows):
            try:
                record = _DECODER.decode((line[:-2] + b"}" if line.endswith(b",}") else line).decode())
                if b"\\ud" in line or b"\\uD" in line:
                    json.dumps(record, ensure_ascii=False).encode()
            except json.JSONDecodeError as error:
                raise self.fault(
                    row, f"not valid JSON at character {error.pos + 1} ({error.msg}). {_WAY_OUT}"
                ) from None
            except UnicodeError:
                raise self.fault(row, "a JSON string holds half of a surrogate pair.") from None
            except KeyError as error:
                raise self.fault(row, f"a JSON object has the key {error} twice.") from None
            except RecursionError:
                raise self.too_deep(row) from None
            if not isinstance(record, dict):
                raise self.fault(row, f"this is JSON, but not an object. {_WAY_OUT}")
            yield record

    def pieces(self) -> Iterator["_Block"]:
        step = len(self.rows) // _PIECES + 1
        for first in range(0, len(self.rows), step):
            yield replace(self, rows=self.rows[first : first + step], numbers=self.numbers[first : first + step])

    def fault(self, row: int, what: str) -> InputError:
        return InputError(f"{self.file.where(self.offset, self.numbers[row])}: {what}")

    def too_deep(self, row: int) -> InputError:
        return self.fault(row, f"the JSON is nested over the limit of {MAX_DEPTH} levels.")


class _Lines:
    """One rank's part of a file. A small file may instead be one array of objects, which every rank must parse."""

    def __init__(self, part: Part, encoding: str | None) -> None:
        self.part, self.file = part, TextFile(part.path, encoding)
        self._is_array = bool(JSON_ARRAY.match(self.file.head()))
        self.range = (-1, None) if self._is_array else self.file.share(part.index, part.count)

    def blocks(self, keep_empty: bool, skipped: Counter[str], start: int | None = None) -> Iterator[_Block]:
        """An empty row is an object with nothing but nulls."""
        for offset, end, text, numbers in self._elements() if self._is_array else self._texts(start):
            rows = text.split(b"\n")
            numbers = numbers or range(len(rows))
            if not _in_braces(text, len(rows)) or (not keep_empty and _EMPTY_LINE.search(b"\n%b\n" % text)):
                rows = [line.strip().removesuffix(b",") for line in rows]
                sorts = [_no_row(line, keep_empty) for line in rows]
                skipped.update(filter(None, sorts))
                kept = [at for at, sort in enumerate(sorts) if sort is None]
                rows, numbers = [rows[at] for at in kept], [numbers[at] for at in kept]
            yield _Block(self.file, offset, end, rows, numbers)

    def _texts(self, start: int | None) -> Iterator[_Text]:
        first, stop = self.range
        for offset, raw in self.file.blocks(first if start is None else start - 1, stop, BLOCK_BYTES):
            yield offset, offset + len(raw), self.file.to_utf8(offset, raw).removesuffix(b"\n"), ()

    def _elements(self) -> Iterator[_Text]:
        """This part's elements of the array, one on a line."""
        if len(raw := self.file.head(MAX_LINE_BYTES + 1)) > MAX_LINE_BYTES:
            size = f"{MAX_LINE_BYTES >> 20} MiB"
            raise InputError(f"{self.part.path} is one JSON array, over the limit of {size} for one. {_WAY_OUT}")
        text = self.file.to_utf8(0, raw).decode()
        rows, numbers, line, counted, end = [], [], 0, 0, text.index("[") + 1
        try:
            while not _ARRAY_END.match(text, end):
                start = _GAP.match(text, end).end()  # type: ignore[union-attr]
                line, counted = line + text.count("\n", counted, start), start
                end = _SKIPPER.raw_decode(text, start)[1]
                rows.append(text[start:end].replace("\n", " "))
                numbers.append(line)
        except (json.JSONDecodeError, RecursionError) as error:
            place = self.file.where(0, getattr(error, "lineno", line + 1) - 1)
            raise InputError(f"{place}: this is no whole JSON array of objects. {_WAY_OUT}") from None
        if own := self.part.rows(len(rows)):
            yield 0, len(raw), "\n".join(rows[own.start : own.stop]).encode(), numbers[own.start : own.stop]


class JsonLinesSource(ArrowSource):
    def __init__(self, lines: _Lines, columns: Sequence[JsonColumn], keep_empty: bool) -> None:
        fields = pa.schema([(column.name, column.kind) for column in columns])
        super().__init__(lines.part, arrow_header(lines.part.path, fields, {}, ()), fields)
        self._lines, self._columns, self._keep_empty = lines, columns, keep_empty
        self._offsets: dict[int, int] = {}  # of each block, by its first row
        self._skipped, self._empty_rows = Counter[str](), list[int]()  # in all; in the latest table
        self.as_text = {name: "quotes" for name, column in zip(self.names, columns, strict=True) if column.quoted}
        self.names_recur = any(len(column.keys) > 1 for column in columns)  # an object's keys may be data, as in a map

    def tables(self, positions: Sequence[int]) -> Iterator[pa.Table]:
        columns, row, self._skipped = [self._columns[at] for at in positions], 0, Counter()
        blocks = self._lines.blocks(self._keep_empty, self._skipped)
        for block, table in in_threads(partial(_read, columns, _nested(columns)), blocks):
            self._offsets[row], self.done = block.offset, block.file.done(block.end, *self._lines.range)
            self._empty_rows = [
                at for at, line in enumerate(block.rows if self._keep_empty else ()) if _EMPTY.fullmatch(line)
            ]
            self.notes |= block.file.notes
            row += len(table)
            yield table

    def batches(self, names: Sequence[str], verbatim: Collection[str], by_rows: bool) -> Iterator[Batch]:
        rows = 0
        for batch in super().batches(names, verbatim, by_rows):  # one for each table, whose columns are in one piece
            batch.empty_rows, rows = self._empty_rows, rows + batch.rows
            yield batch
        yield Batch(rows, 0, skipped=self._skipped)

    def where(self, row: int) -> str:
        first = max(start for start in self._offsets if start <= row)
        block = next(self._lines.blocks(self._keep_empty, Counter(), self._offsets[first]))
        return block.file.where(block.offset, block.numbers[row - first])


def json_sources(parts: Sequence[Part], reading: Reading) -> dict[Part, JsonLinesSource]:
    """Collective. The sources for those of the parts that are JSON Lines. Each has the keys of all, or of its site."""
    options, schema = reading.options, reading.schema

    def survey() -> tuple[list[_Lines], Facts]:
        own = [_Lines(part, options.encoding) for part in parts if part.format == "jsonl"]
        shape, rows = _survey(own, {name_key(name) for name in options.ignore})
        return own, {"shapes": [shape.told()], "rows": [rows], "paths": [lines.part.path for lines in own[:1]]}

    own, told = exchange(reading.comm, survey, UNREADABLE)
    shape = Shape()
    for each in listed_by_all(told, "shapes"):
        shape.merge(each)
    columns = list(shape.columns())
    lone = reading.comm.rules is None and schema is None and sum(listed_by_all(told, "rows")) == 1
    if lone and any(len(column.keys) > 1 or column.kind == VECTOR for column in columns):
        raise InputError(f"{listed_by_all(told, 'paths')[0]} is one JSON document. {_WAY_OUT}")

    names, features = [column.name for column in columns], schema.columns if schema else ()
    levels = set(align([*options.categorical, *(schema.levels if schema else ())], names).values())
    # A level keeps its spelling, as 1.50 does in CSV.
    columns = [c._replace(kind=pa.string()) if c.name in levels and c.kind == pa.float64() else c for c in columns]

    def source(lines: _Lines) -> JsonLinesSource:
        present = align([each.name for each in features], [*names, *partition_keys(lines.part.path)])
        absent = [each for each in features if present and each.name not in present]
        empty = [JsonColumn((each.name,), VECTOR if each.width else pa.string()) for each in absent]
        made = JsonLinesSource(lines, columns + empty, not reading.labelled)
        if absent:
            made.notes.add(
                f"no line has the model's keys {listed([each.name for each in absent])}, so they are missing."
            )
        return made

    return {lines.part: source(lines) for lines in own}


def _survey(own: Sequence[_Lines], closed: Collection[str]) -> tuple[Shape, int]:
    """The shape of all the lines, and their number."""
    shape, rows, fullest = Shape({"object"}), 0, 0
    strict = shape.strict_type()

    def may_be_new(block: _Block) -> bool:
        return block.table(strict, "error") is None

    blocks = (block for lines in own for block in lines.blocks(True, Counter()))
    for block, doubtful in in_threads(may_be_new, blocks):
        rows += len(block.rows)
        for piece in filter(may_be_new, block.pieces() if doubtful else ()):
            for row, record in enumerate(piece.records()):
                try:
                    fullest = max(fullest, shape.learn(record, closed))
                except RecursionError:
                    raise piece.too_deep(row) from None
            _require_few_keys(shape, fullest, block.file.path)
            strict = shape.strict_type()
    return shape, rows


def _require_few_keys(shape: Shape, fullest: int, path: str) -> None:
    """Each key would be a dense column, nearly all of it missing."""
    objects = list(shape.objects())
    if (count := sum(size for _, size in objects)) > max(_FEW_KEYS, _SPARSEST * fullest):
        name = ".".join(max(objects, key=lambda each: each[1])[0])
        hint = f" Most are in {name!r}; --ignore {shlex.quote(name)} leaves it out." if name else ""
        raise InputError(
            f"{path} has {count:,} different JSON keys or more, and few in any line: they seem to be data.{hint}"
        )


def _no_row(line: bytes, keep_empty: bool) -> str | None:
    """What a line is, if it is not a row."""
    if not line or line.startswith(JSON_COMMENTS):
        return "comment lines" if line else "blank lines"
    return "empty rows" if not keep_empty and _EMPTY.fullmatch(line) else None


def _in_braces(text: bytes, lines: int) -> bool:
    """Whether each line starts and ends as an object does. No value of valid JSON can then span two."""
    return text.startswith(b"{") and text.endswith(b"}") and text.count(b"}\n{") == lines - 1


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise KeyError(Counter(key for key, _ in pairs).most_common(1)[0][0])
    return found


_DECODER = json.JSONDecoder(
    object_pairs_hook=_object, parse_int=Whole, parse_float=Fraction, parse_constant=Fraction, strict=False
)


def _nested(columns: Sequence[JsonColumn]) -> pa.StructType:
    """The columns, each within its objects. Of a key that is both a column and an object, it has the object."""
    groups: dict[str, list[JsonColumn]] = {}
    for column in columns:
        if len(column.keys) > 1:
            groups.setdefault(column.keys[0], []).append(column._replace(keys=column.keys[1:]))
    plain = {column.keys[0]: column.kind for column in columns if len(column.keys) == 1}
    return pa.struct(plain | {key: _nested(inner) for key, inner in groups.items()})


def _read(columns: Sequence[JsonColumn], nested: pa.StructType, block: _Block) -> pa.Table:
    fields = pa.schema([(column.name, column.kind) for column in columns])
    if (table := block.table(nested, "ignore")) is not None:
        arrays = [_within(table, column.keys) for column in columns]
        if [array.type for array in arrays] == fields.types:
            return pa.table(arrays, schema=fields).combine_chunks()
    batches = []
    for piece in block.pieces():  # as Python's objects are large
        records = list(piece.records())
        batches.append(pa.record_batch([_column(piece, records, column) for column in columns], schema=fields))
    return pa.Table.from_batches(batches, fields).combine_chunks()


def _within(table: pa.Table, keys: Keys) -> pa.ChunkedArray:
    column = table.column(keys[0])
    for key in keys[1:]:
        column = pc.struct_field(column, [column.type.get_field_index(key)])
    return column


def _column(block: _Block, records: list[dict[str, Any]], column: JsonColumn) -> pa.Array:
    name, kind = column.name, column.kind
    values: list[Any] = records
    for key in column.keys:
        values = [value.get(key) if isinstance(value, dict) else None for value in values]
    if kind not in (VECTOR, SPARK_VECTOR):  # an object's values are in columns of their own
        texts = [str(value).lower() if isinstance(value, bool) else value for value in values]
        return pa.array([text if isinstance(text, str) else None for text in texts], pa.string()).cast(kind)
    vectors = []
    for row, value in enumerate(values):
        try:
            vectors.append(_numbers(value, kind))
        except (TypeError, ValueError):
            what = f"column {name!r} has lists, and this value is no list of numbers"
            raise block.fault(row, f"{what}; --ignore {shlex.quote(name)} leaves it out.") from None
    return pa.array(vectors, kind)


def _numbers(value: Any, kind: pa.DataType) -> Any:
    """A value as Arrow takes it for a vector or for a piece of one. A number may be in quotes."""
    if value is None:
        return None
    if pa.types.is_struct(kind) and isinstance(value, dict):
        return {each.name: _numbers(value.get(each.name), each.type) for each in kind}
    if pa.types.is_list(kind) and isinstance(value, list):
        return [_numbers(item, kind.value_type) for item in value]
    if kind == pa.float64() and isinstance(value, str | bool) and "_" not in str(value):
        return float(value)
    if kind == pa.int64() and isinstance(value, Whole) and len(value) < 19:
        return int(value)
    raise TypeError
