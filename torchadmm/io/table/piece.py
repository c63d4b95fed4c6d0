"""Some consecutive rows of one source, as they are read: numbers in tiles, and text as codes."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_matrix

from torchadmm.errors import InputError
from torchadmm.io.space import Space
from torchadmm.io.table.cells import Cells, Coder, distinct, is_typed
from torchadmm.io.table.columns import Plan, align
from torchadmm.io.table.notation import Notation, signs_of_codes
from torchadmm.io.table.source import Batch, Source
from torchadmm.io.table.spelling import is_code, meaning
from torchadmm.io.table.tiles import Tile, VectorTile
from torchadmm.io.table.units import converted
from torchadmm.io.table.vectors import Vectors

SPARSE = -1  # stands for a column's position where the features are a file's sparse matrix


class Piece:
    """Columns are known by their positions in the plan. The text of numbers is given up, and read again if need be."""

    def __init__(self, source: Source, plan: Plan, space: Space, first: int = 0) -> None:
        self.source, self._plan, self._space = source, plan, space
        self.first, self.rows = first, 0
        self.spelt = list(map(align(plan.names, source.names + source.header.spare).__getitem__, plan.names))
        self.verbatim = {spelt for name, spelt in zip(plan.names, self.spelt, strict=True) if name in plan.verbatim}
        self.tiles: list[Tile] = []
        self.vectors: list[VectorTile] = []
        self.widths: dict[int, int] = {}
        self.cells: dict[int, Cells] = {}
        self.tiled = np.zeros(len(plan.names), bool)  # the columns whose numbers are in the tiles, and not in `cells`
        self.gaps = np.zeros(len(plan.names), np.int64)  # how many each has there
        self.times: Counter[int] = Counter()  # how many cells of a column are moments, which the tiles hold as days
        self.infinite: set[int] = set()
        self.signs: defaultdict[int, set[str]] = defaultdict(set)
        for at, spelt in enumerate(self.spelt) if source.as_text else ():
            self.signs[at].update(filter(None, [source.as_text.get(spelt)]))
        self.skipped: Counter[str] = Counter()
        self.empty_rows: list[int] = []
        self._position = {spelt: at for at, spelt in enumerate(self.spelt)}
        self._panels: dict[tuple[str, ...], np.ndarray] = {}
        self._coders = {self._position[spelt]: Coder(space) for spelt in self.verbatim}
        self._notation = Notation(source.decimal, plan.missing_values)

    def take(self, batch: Batch) -> None:
        start = batch.first - self.first
        self.rows = max(self.rows, start + batch.rows)
        self.skipped += batch.skipped
        self.empty_rows += [start + row for row in batch.empty_rows]
        if not batch.rows:
            return
        for names, values in batch.panels:
            if names not in self._panels:
                self._panels[names] = np.array([self._position[name] for name in names])
            self._add_numbers(start, self._panels[names], self._notation.without_codes(values))
        for spelt, days in batch.times.items():
            self.times[at := self._position[spelt]] += int(np.count_nonzero(~np.isnan(days)))
            self._add_numbers(start, np.array([at]), days[:, None])
        if batch.sparse is not None:
            self._add_sparse(start, batch.sparse)
        text: defaultdict[Notation, dict[int, pa.Array]] = defaultdict(dict)
        for at, values in self._columns(batch):
            if at in self._coders:
                self._coders[at].add(values)
            elif self._plan.names[at] in self._plan.vectors:
                self._add_vectors(start, at, values)
            elif isinstance(values, np.ndarray):
                self._add_numbers(start, np.array([at]), self._notation_of(at).without_codes(values)[:, None])
            else:
                text[self._notation_of(at)][at] = values
        for notation, columns in text.items():
            self._add_text(start, columns, notation)

    def read(self, batches: Iterable[Batch]) -> "Piece":
        """Take the last batches."""
        for batch in batches:
            self.take(batch)
        dated_codes = any(meaning(word) != word for word in self._plan.missing_values or ())  # such as 9999-12-31
        for at, count in list(self.times.items()):
            if at in self._coders or dated_codes or count + self.gaps[at] < self.rows:
                self._coders.setdefault(at, Coder(self._space))  # the text must say what the other cells are
                del self.times[at]
        self.tiled[:] = True
        self.tiled[[*self._coders, *map(self._plan.position.__getitem__, self._plan.vectors)]] = False
        # A column may show its first word late, when its earlier text is gone.
        self.cells = {at: self._finished(at, coder) for at, coder in self._coders.items() if coder.rows == self.rows}
        self.spell(list(self._coders))
        self._coders.clear()
        return self

    def spell(self, columns: Collection[int]) -> None:
        """See that these columns are in `cells`."""
        if coders := {at: Coder(self._space) for at in columns if at not in self.cells}:
            for _, at, values in self._again(coders, self.rows):
                coders[at].add(values)
            self.cells |= {at: self._finished(at, coder) for at, coder in coders.items()}

    def untile(self, columns: Collection[int]) -> None:
        """See that these columns' numbers are those of their `cells`."""
        self.spell(columns)
        self.tiled[list(columns)] = False

    def written(self, rows: Mapping[int, int]) -> dict[int, str]:
        """For some columns, the cell in one row of each."""
        found = {at: self.cells[at].written[self.cells[at].codes[rows[at]]].as_py() for at in rows if at in self.cells}
        if others := {at: rows[at] for at in rows if self.tiled[at] and at not in found}:
            for start, at, values in self._again(others, max(others.values()) + 1):
                if 0 <= (row := rows[at] - start) < len(values):
                    written, codes = distinct(values[row : row + 1])
                    found[at] = written[codes[0]].as_py()
        return {at: found.get(at, "").strip() for at in rows}

    def numbers(self, column: int) -> np.ndarray:
        if not self.tiled[column]:
            return self.cells[column].numbers[self.cells[column].codes]
        numbers = np.empty(self.rows)
        for tile in self.tiles:
            for place in np.flatnonzero(tile.columns == column):
                numbers[tile.start : tile.stop] = tile.values[:, place]
        return numbers

    def where(self, row: int) -> str:
        return self.source.where(self.first + row)

    def _add_numbers(self, start: int, columns: np.ndarray, values: np.ndarray) -> None:
        self.tiles.append(Tile(start, columns, values, self._space))
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            self.gaps[columns] += np.count_nonzero(np.isnan(values), axis=0)
            self.infinite.update(columns[np.isinf(values).any(axis=0)].tolist())

    def _add_text(self, start: int, columns: Mapping[int, pa.Array], notation: Notation) -> None:
        """The columns are parsed as one, as a call for each would take longer than a wide table's cells do."""
        positions = np.array(list(columns))
        text = pa.concat_arrays([values.cast(pa.large_string()) for values in columns.values()]).fill_null("")
        if (numbers := notation.parse_plain(text)) is not None:
            numbers, wordy = notation.without_codes(numbers), np.zeros(positions.size, bool)
        else:
            written, codes = distinct(text)
            numbers, is_word = (each[codes] for each in notation.parse(written))
            wordy = is_word.reshape(positions.size, -1).any(axis=1)
        for sign, cells in signs_of_codes(text, numbers).items():
            for at in positions[np.unique(cells // (len(text) // positions.size))].tolist():
                if not is_typed(columns[at]):
                    self.signs[at].add(sign)
        for at in positions[wordy].tolist():
            self._coders.setdefault(at, Coder(self._space)).add(columns[at])
        if not wordy.all():
            self._add_numbers(start, positions[~wordy], numbers.reshape(positions.size, -1)[~wordy].T)

    def _add_vectors(self, start: int, at: int, values: pa.Array) -> None:
        name, codes = self._plan.names[at], self._plan.missing_values
        vectors = Vectors(values, name, lambda row: self.where(start + row), codes, self.widths.get(at))
        if vectors.width is not None:
            self.widths[at] = vectors.width
        self.vectors.append(VectorTile(start, at, vectors.matrix(), vectors.gaps, self._space))

    def _add_sparse(self, start: int, matrix: csr_matrix) -> None:
        if (unusable := ~np.isfinite(matrix.data) | is_code(matrix.data, self._plan.missing_values or ())).any():
            entry = unusable.argmax()
            raise InputError(
                f"{self.where(start + int(np.searchsorted(matrix.indptr, entry, 'right')) - 1)}, column "
                f"{matrix.indices[entry] + 1}: NaN, infinite or missing value, which a sparse matrix cannot hold."
            )
        self.vectors.append(VectorTile(start, SPARSE, matrix, np.zeros(matrix.shape[0], bool), self._space))

    def _columns(self, batch: Batch) -> Iterator[tuple[int, Any]]:
        """Those outside the batch's panels, in the plan's units."""
        for spelt, values in batch.columns.items():
            at = self._position[spelt]
            if self._is_converted(at):  # a code stands in the file's own unit
                numbers = values if isinstance(values, np.ndarray) else self._notation.parse(_spelt(values))[0]
                units = self.source.header.units[spelt], self._plan.units[self._plan.names[at]]
                values = converted(self._notation.without_codes(numbers), *units)
            yield at, values

    def _again(self, columns: Collection[int], rows: int) -> Iterator[tuple[int, int, Any]]:
        """The first rows of some columns, from the source once more: each block's first row, column and values."""
        names: Sequence[str] = [self.spelt[at] for at in columns]
        left = rows * len(names)
        for batch in self.source.read(names, names) if left else ():
            start = batch.first - self.first
            if (low := max(-start, 0)) < (high := min(rows - start, batch.rows)):
                for at, values in self._columns(batch):
                    left -= high - low
                    yield start + low, at, values[low:high]
            if not left:
                return
        if left:
            raise InputError(f"{self.source.part.path} changed while it was read.")

    def _is_converted(self, at: int) -> bool:
        unit = self.source.header.units.get(self.spelt[at])
        return unit is not None and unit != self._plan.units[self._plan.names[at]]

    def _notation_of(self, at: int) -> Notation:
        notation = Notation() if self._is_converted(at) else self._notation
        is_target = self._plan.names[at] == self._plan.roles.get("target")
        return replace(notation, truth_as_number=False) if is_target else notation

    def _finished(self, at: int, coder: Coder) -> Cells:
        return Cells(coder, self._notation_of(at), self._plan.levels.get(self._plan.names[at], ()))


def _spelt(values: pa.Array) -> pa.Array:
    return values.cast(pa.large_string()).fill_null("")
