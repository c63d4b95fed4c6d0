"""JSON Lines, split by byte ranges. Any line may bring a new key, so a first pass finds the columns.

Arrow parses the blocks whose values have the expected types. Python's parser takes the others, and names any fault.
"""

import json
import re
import shlex
from bisect import bisect_right
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from operator import not_
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from torchadmm.errors import InputError, listed
from torchadmm.io.exchange import Facts, exchange
from torchadmm.io.formats.arrow import ArrowSource, arrow_header
from torchadmm.io.formats.json_shape import MAX_DEPTH, SPARK_VECTOR, VECTOR, Fraction, Keys, Shape, Whole
from torchadmm.io.reading import Reading
from torchadmm.io.sources import JSON_ARRAY, JSON_COMMENTS, Part
from torchadmm.io.table.columns import align, name_key
from torchadmm.text import MAX_LINE_BYTES, TextFile

BLOCK_BYTES = 1 << 22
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
            yield _Block(self.file, self.offset, self.rows[first : first + step], self.numbers[first : first + step])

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

    def blocks(self, keep_empty: bool, skipped: Counter[str], start: int | None = None) -> Iterator[tuple[_Block, int]]:
        """Each block, and the offset after it. An empty row is an object with nothing but nulls."""
        for offset, end, text, numbers in self._elements() if self._is_array else self._texts(start):
            rows = text.split(b"\n")
            numbers = numbers or range(len(rows))
            if not _in_braces(text, len(rows)) or (not keep_empty and _EMPTY_LINE.search(b"\n%b\n" % text)):
                rows = [line.strip().removesuffix(b",") for line in rows]
                sorts = [_no_row(line, keep_empty) for line in rows]
                skipped.update(filter(None, sorts))
                rows, numbers = ([*compress(each, map(not_, sorts))] for each in (rows, numbers))
            yield _Block(self.file, offset, rows, numbers), end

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
    """`columns` has the keys and the type of each, and `quoted` the positions of those that hold only strings."""

    def __init__(
        self, lines: _Lines, columns: Sequence[tuple[Keys, pa.DataType]], quoted: Collection[int], keep_empty: bool
    ) -> None:
        fields = pa.schema([(".".join(keys), kind) for keys, kind in columns])
        super().__init__(lines.part, arrow_header(lines.part.path, fields, {}, ()), fields)
        self._lines, self._columns, self._keep_empty = lines, columns, keep_empty
        self._starts: list[tuple[int, int]] = []  # each block's first row and offset
        self.as_text = {self.names[position]: "quotes" for position in quoted}
        self.names_recur = any(len(keys) > 1 for keys, _ in columns)  # an object's keys may be data, as in a map

    def tables(self, positions: Sequence[int]) -> Iterator[pa.Table]:
        columns, names = [self._columns[at] for at in positions], [self.fields.field(at).name for at in positions]
        nested, row = _nested(columns), 0
        self._starts, self.skipped, self.empty_rows = [], Counter(), []
        for block, end in self._lines.blocks(self._keep_empty, self.skipped):
            self._starts.append((row, block.offset))
            if self._keep_empty:
                self.empty_rows += [at for at, line in enumerate(block.rows, row) if _EMPTY.fullmatch(line)]
            if (table := block.table(nested, "ignore")) is not None:
                arrays = [_within(table, keys) for keys, _ in columns]
            if table is None or any(array.type != kind for array, (_, kind) in zip(arrays, columns, strict=True)):
                arrays = _read_slowly(block, columns)
            row, self.done = row + len(block.rows), self._lines.file.done(end, *self._lines.range)
            if block.rows:
                yield pa.table(arrays, names)
        self.notes |= self._lines.file.notes

    def where(self, row: int) -> str:
        first, offset = self._starts[bisect_right(self._starts, row, key=lambda start: start[0]) - 1]
        block, _ = next(self._lines.blocks(self._keep_empty, Counter(), offset))
        return block.file.where(offset, block.numbers[row - first])


def json_sources(parts: Sequence[Part], reading: Reading) -> dict[Part, JsonLinesSource]:
    """Collective. The sources for those of the parts that are JSON Lines. Each has the keys of all, or of its site."""
    options, schema = reading.options, reading.schema

    def survey() -> tuple[list[_Lines], Facts]:
        own = [_Lines(part, options.encoding) for part in parts if part.format == "jsonl"]
        shape, rows = _survey(own, {name_key(name) for name in options.ignore})
        return own, {"shape": shape.told(), "rows": rows, "paths": [lines.part.path for lines in own[:1]]}

    own, told = exchange(reading.comm, survey, "a file cannot be read as JSON Lines")
    shape = Shape()
    for each in filter(None, told):
        shape.merge(each["shape"])
    found = list(shape.columns())
    lone = reading.comm.rules is None and schema is None and sum(each["rows"] for each in told) == 1
    if lone and any(len(keys) > 1 or kind == VECTOR for keys, kind, _ in found):
        path = next(path for each in told for path in each["paths"])
        raise InputError(f"{path} is one JSON document. {_WAY_OUT}")

    names = [".".join(keys) for keys, _, _ in found]
    levels = set(align([*options.categorical, *(schema.levels if schema else ())], names).values())
    vectors = {column.name for column in schema.columns if column.width} if schema else set()
    # A level keeps its spelling, as 1.50 does in CSV.
    columns = [
        (keys, pa.string() if name in levels and kind == pa.float64() else kind)
        for name, (keys, kind, _) in zip(names, found, strict=True)
    ]
    features = [column.name for column in schema.columns] if schema else []
    present = align(features, names)
    absent = [name for name in features if present and name not in present]
    columns += [((name,), VECTOR if name in vectors else pa.string()) for name in absent]
    quoted = [position for position, (_, _, is_quoted) in enumerate(found) if is_quoted]
    sources = {lines.part: JsonLinesSource(lines, columns, quoted, not reading.labelled) for lines in own}
    for source in sources.values() if absent else ():
        source.notes.add(f"no line of JSON has the model's keys {listed(absent)}, so their values are missing.")
    return sources


def _survey(own: Sequence[_Lines], closed: Collection[str]) -> tuple[Shape, int]:
    """The shape of all the lines, and their number."""
    shape, rows, fullest = Shape({"object"}), 0, 0
    strict = shape.strict_type()
    for block, _ in (each for lines in own for each in lines.blocks(True, Counter())):
        rows += len(block.rows)
        for piece in block.pieces() if block.table(strict, "error") is None else ():
            if piece.table(strict, "error") is not None:
                continue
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


def _nested(columns: Sequence[tuple[Keys, pa.DataType]]) -> pa.StructType:
    """The columns, each within its objects. Of a key that is both a column and an object, it has the object."""
    groups: dict[str, list[tuple[Keys, pa.DataType]]] = {}
    for keys, kind in columns:
        if len(keys) > 1:
            groups.setdefault(keys[0], []).append((keys[1:], kind))
    plain = {keys[0]: kind for keys, kind in columns if len(keys) == 1}
    return pa.struct(plain | {key: _nested(inner) for key, inner in groups.items()})


def _within(table: pa.Table, keys: Keys) -> pa.ChunkedArray:
    column = table.column(keys[0])
    for key in keys[1:]:
        column = pc.struct_field(column, [column.type.get_field_index(key)])
    return column


def _read_slowly(block: _Block, columns: Sequence[tuple[Keys, pa.DataType]]) -> list[pa.Array]:
    """Piece by piece, as Python's objects are large."""
    chunks: list[list[pa.Array]] = [[] for _ in columns]
    for piece in block.pieces():
        records = list(piece.records())
        for own, (keys, kind) in zip(chunks, columns, strict=True):
            own.append(_column(piece, records, keys, kind))
    return [pa.chunked_array(own, kind).combine_chunks() for own, (_, kind) in zip(chunks, columns, strict=True)]


def _column(block: _Block, records: list[dict[str, Any]], keys: Keys, kind: pa.DataType) -> pa.Array:
    values: list[Any] = records
    for key in keys:
        values = [value.get(key) if isinstance(value, dict) else None for value in values]
    if kind not in (VECTOR, SPARK_VECTOR):  # an object's values are in columns of their own
        texts = [str(value).lower() if isinstance(value, bool) else value for value in values]
        return pa.array([text if isinstance(text, str) else None for text in texts], pa.string()).cast(kind)
    vectors = []
    for row, value in enumerate(values):
        try:
            vectors.append(_numbers(value, kind))
        except (TypeError, ValueError):
            name = ".".join(keys)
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
