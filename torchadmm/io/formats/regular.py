"""The quick reading of a block of delimited text, by Arrow's parser, where that gives what the forgiving one would."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import cache
from itertools import compress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from torchadmm.io.formats.arrow import days, panel
from torchadmm.io.formats.dialect import Dialect
from torchadmm.io.formats.irregular import ForgivingParser
from torchadmm.io.table.notation import LONG_NUMBER, Notation
from torchadmm.io.table.source import Batch
from torchadmm.text import TextFile

Block = tuple[int, bytes]  # an offset, and the whole records that start there

_QUOTE, _LF, _SPACE, _ZERO = b'"\n 0'
_MANY_MOMENTS = 100  # fewer cost nothing as text
_AFTER_ZERO = np.isin(np.arange(256), [*b"0123456789xX"])  # Arrow takes 0x1F for an integer
_SMALL = 1 << 24  # far enough below 2³¹ that later rows will hardly pass that
_NUMBERS = (pa.float64(), pa.int32())
_CODED_TEXT = pa.dictionary(pa.int32(), pa.string())


class BlockParser:
    """Reads plain numbers straight from the bytes, and learns which columns have to be read as text.

    What it has learnt changes only the speed, so threads may share it.
    """

    def __init__(
        self,
        file: TextFile,
        dialect: Dialect,
        forgiving: ForgivingParser,
        notation: Notation,
        names: Sequence[str],
        verbatim: Collection[str],
    ) -> None:
        self._file, self._dialect, self._forgiving, self._notation = file, dialect, forgiving, notation
        places = {name: place for place, name in enumerate(dialect.names)}
        self._wanted = {places[name]: name for name in names}
        self._as_text = {places[name] for name in names if name in verbatim}
        self._verbatim, self._as_time = frozenset(self._as_text), dict[int, pa.DataType]()
        self._is_word = cache(self._is_named_by_word)
        self._is_first = self._is_learning = True
        self._whole: set[str] | None = None  # columns of small integers, for so long as no number column has a gap
        self._titles = [str(place) for place in range(dialect.width)]
        self._overflow = range(len(dialect.names), dialect.width)  # the empty fields that end each line
        mark = re.escape(dialect.separator.encode())
        self._odd_start = np.isin(np.arange(256), [*b' \t"\xc2\xa0', ord(dialect.separator)])
        self._odd_line = re.compile(rb'\n( +"|([ \t"\xc2\xa0]|%b)+\n)' % mark)  # a padded quote, or an empty row

    def parse(self, block: Block) -> Batch:
        text = self._file.to_utf8(*block)
        if self._suits_arrow(text) and (batch := self._typed(text) or self._as_written(text)):
            self._is_first = False
            return batch
        table, skipped, empty_rows = self._forgiving.parse(block[0], text)
        columns = {name: table.column(place).combine_chunks() for place, name in self._wanted.items()}
        return Batch(0, len(table), columns=columns, skipped=Counter(skipped), empty_rows=empty_rows)

    def _suits_arrow(self, text: bytes) -> bool:
        separator, quotes = self._dialect.separator, b'"' in text
        if separator == " " or (quotes and b" " in text and separator.encode() + b' "' in text):
            return False
        codes = np.frombuffer(text, np.uint8)
        firsts = np.append(codes[:1], codes[1:].take(np.flatnonzero(codes[:-1] == _LF)))
        if self._odd_start.take(firsts).any() and self._odd_line.search(b"\n" + text + b"\n"):
            return False
        if len(self._dialect.names) == 1 and (firsts == _LF).any():  # Arrow passes over blank lines
            return False
        return not self._forgiving.may_end_in_foot(text)

    def _typed(self, text: bytes) -> Batch | None:
        """None unless the columns that had only plain numbers so far have them here too."""
        self._as_text |= self._zero_led(text)
        if self._is_first and self._as_text - self._verbatim:  # some may be moments
            return None
        if (whole := self._whole) is not None:
            if batch := self._numbers(text, whole):
                return batch
            self._whole = None
        if (batch := self._numbers(text, None)) and batch.panels and self._is_learning:
            (names, values), self._is_learning = batch.panels[0], False
            if np.isfinite(values).all():
                is_whole = ((values == np.trunc(values)) & (np.abs(values) < _SMALL)).all(axis=0)
                self._whole = set(compress(names, is_whole))
        return batch

    def _numbers(self, text: bytes, whole: Collection[str] | None) -> Batch | None:
        """It is up to a third quicker if the columns of `whole` numbers are given, and then allows no gap."""
        others = dict.fromkeys(self._wanted.keys() & self._as_text, _CODED_TEXT) | self._as_time
        floats = [place for place, name in self._wanted.items() if place not in others and name not in (whole or ())]
        integers = [place for place, name in self._wanted.items() if place not in others and name in (whole or ())]
        types = dict.fromkeys(floats, pa.float64()) | dict.fromkeys(integers, pa.int32()) | others
        if (block := self._read(text, types, gaps=whole is None)) is None:
            return None
        names, batch = [self._wanted[place] for place in types], Batch(0, len(block))
        for at, kind in enumerate(others.values(), len(types) - len(others)):
            if kind == _CODED_TEXT:
                batch.columns[names[at]] = block.column(at)
            else:
                batch.times[names[at]] = days(block.column(at))
        for own in filter(None, (range(len(floats)), range(len(floats), len(floats) + len(integers)))):
            batch.panels.append(panel(block, own, names))
        if floats and not (highest := (values := batch.panels[0].values).max()) < LONG_NUMBER:
            if np.isnan(highest):  # Arrow also takes the words NAN and -nan
                nulls = sum(column.null_count for column in block.columns[: len(floats)])
                if np.count_nonzero(np.isnan(values)) > nulls:
                    return None
            if (long := (values >= LONG_NUMBER).any(axis=0)).any():  # their spelling may show a code
                self._as_text |= set(np.compress(long, floats).tolist())
                return None
        return batch

    def _as_written(self, text: bytes) -> Batch | None:
        if (block := self._read(text, dict.fromkeys(self._wanted, pa.string()))) is None:
            return None
        columns = dict(zip(self._wanted, block.columns, strict=False))
        doubtful = columns.keys() - self._as_text
        self._as_text |= {place for place in doubtful if self._notation.parse_plain(columns[place]) is None}
        free = self._as_text - self._verbatim if self._is_first else self._as_time  # only a whole column is of use
        times = {
            place: own for place in free if place in columns and (own := self._moments(columns[place])) is not None
        }
        self._as_time = {place: own.type for place, own in times.items()}
        return Batch(
            0,
            len(block),
            columns={self._wanted[place]: column for place, column in columns.items() if place not in times},
            times={self._wanted[place]: days(own) for place, own in times.items()},
        )

    def _moments(self, column: pa.Array) -> pa.Array | None:
        """Moments in ISO 8601, if they are too many to be levels. As text they would take the most time of all."""
        column = pc.if_else(pc.is_in(column, pa.array(self._notation.no_number)), None, column)
        for zone in (None, "UTC"):
            with suppress(pa.ArrowInvalid):
                column[:100].cast(kind := pa.timestamp("us", zone))  # Arrow is slow to fail on every cell
                if len(column.unique()) > max(len(column) / 2, _MANY_MOMENTS):
                    return column.cast(kind)
        return None

    def _read(self, text: bytes, types: Mapping[int, pa.DataType], gaps: bool = False) -> pa.RecordBatch | None:
        """These columns first. None if a cell is not of its type, a line is no plain row, or there is no row."""
        heading, last = self._dialect.heading, len(self._dialect.names) - 1
        # A copy of the header shows in any column of numbers, unless that column's name is one.
        shows = any(kind in _NUMBERS and heading and self._is_word(place) for place, kind in types.items())
        checked = [*self._overflow, *([last] if heading and not shows else [])]
        kinds = {self._titles[place]: kind for place, kind in types.items()}
        kinds |= {self._titles[place]: pa.string() for place in checked if place not in types}
        quotes = b'"' in text
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(text),
                pyarrow.csv.ReadOptions(column_names=self._titles, use_threads=False, block_size=len(text) + 1),
                pyarrow.csv.ParseOptions(
                    delimiter=self._dialect.separator, quote_char=quotes and '"', newlines_in_values=quotes
                ),
                pyarrow.csv.ConvertOptions(
                    column_types=kinds,
                    include_columns=list(kinds),
                    null_values=self._notation.no_number if gaps else [],
                    decimal_point=self._notation.decimal or ".",
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if not len(table) or any(table[self._titles[place]].unique().to_pylist() != [""] for place in self._overflow):
            return None
        if last in checked:
            column = table[self._titles[last]]
            if column.type in _NUMBERS or pc.index(column.cast(pa.string()), heading[-1]).as_py() >= 0:
                return None
        return table.combine_chunks().to_batches()[0]

    def _is_named_by_word(self, place: int) -> bool:
        heading = self._dialect.heading
        return (
            len(heading) == len(self._dialect.names) and self._notation.parse_plain(pa.array([heading[place]])) is None
        )

    def _zero_led(self, text: bytes) -> set[int]:
        """The columns in which a cell may start with a zero before a digit, which their numbers would not show."""
        codes, separator = np.frombuffer(text, np.uint8), ord(self._dialect.separator)
        # This passes over every byte, so it is coarse, and works in place.
        likely, other = codes[1:-1] == _ZERO, codes[2:] >= _ZERO
        likely &= other
        np.less_equal(codes[:-2], max(separator, _QUOTE) if separator < _ZERO else _QUOTE, other)
        likely &= other if separator < _ZERO else other | (codes[:-2] == separator)
        hits = np.flatnonzero(likely)
        before, found = codes[hits], {0} if re.match(rb"0[0-9xX]", text) else set()
        opens = (before == separator) | (before == _LF) | (before == _QUOTE)
        opens |= (before <= _SPACE) & ((codes[hits - 1] - _ZERO >= 10) | (hits == 0))  # but not before a time of day
        if not (hits := hits[opens & _AFTER_ZERO.take(codes[hits + 2])]).size:
            return found
        is_bound = (codes == separator) | (codes == _LF)
        if b'"' in text:
            is_bound &= ~np.logical_xor.accumulate(codes == _QUOTE)
        bounds = np.flatnonzero(is_bound)
        cells, lines = np.searchsorted(bounds, hits, "right"), np.append(0, np.flatnonzero(codes[bounds] == _LF) + 1)
        return found.union(np.unique(cells - lines[np.searchsorted(lines, cells, "right") - 1]).tolist())
