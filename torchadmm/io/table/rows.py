"""One rank's rows of a table: checked, cleared of missing values, and encoded as a matrix."""

import shlex
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from itertools import groupby, pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix, hstack, issparse, vstack

from torchadmm.errors import InputError, refusal
from torchadmm.io.schema import MISSING_LEVEL, Column
from torchadmm.io.table.cells import Cells, require_few_levels
from torchadmm.io.table.columns import Plan, align
from torchadmm.io.table.review import ways_out
from torchadmm.io.table.source import Source
from torchadmm.io.table.spelling import AMBIGUOUS_NUMBER, is_code, is_number
from torchadmm.io.table.units import converted
from torchadmm.io.table.vectors import Vectors, as_sparse


class TableRows:
    def __init__(self, sources: Sequence[Source], plan: Plan, missing_values: Sequence[str] | None) -> None:
        self._sources, self._plan, self._missing_values = sources, plan, missing_values
        # Each column has one piece for each source.
        self._vectors: dict[str, list[Vectors]] = {name: [] for name in plan.vectors}
        self._cells: dict[str, list[Cells]] = {name: [] for name in plan.names if name not in self._vectors}
        self._as_text: dict[str, set[str]] = {}
        for source in sources:
            spelling = align(plan.names, source.names + source.header.spare)
            for name, values in zip(plan.names, source.read([spelling[name] for name in plan.names]), strict=True):
                self._add(source, name, spelling[name], values)
        self._starts = np.cumsum([0, *(source.rows for source in sources)])
        self.kept = np.ones(self._starts[-1], bool)
        self._dropped = False
        self._weights: np.ndarray | None = None

    def _add(self, source: Source, name: str, spelt: str, values: Any) -> None:
        codes, is_feature = self._missing_values, name != self._plan.roles.get("target")
        if name in self._vectors:
            self._vectors[name].append(Vectors(values, name, source.where, codes))
            return
        if (unit := source.header.units.get(spelt)) and unit != self._plan.units[name]:
            counts = Cells(values, missing_values=codes).numbers  # a code stands in the file's own unit
            values, codes = converted(counts, unit, self._plan.units[name]), None
        known = self._plan.levels.get(name, ())
        self._cells[name].append(
            Cells(values, decimal=source.decimal, missing_values=codes, truth_as_number=is_feature, known_levels=known)
        )
        if spelt in source.as_text:
            self._as_text.setdefault(name, set()).add(source.as_text[spelt])

    def counts(self) -> list[list[int]]:
        """For each column of the plan, how many cells are numbers and how many are words. A vector counts as one."""
        counts = {name: [cells.counts for cells in pieces] for name, pieces in self._cells.items()}
        counts |= {name: [(int((~each.gaps).sum()), 0) for each in pieces] for name, pieces in self._vectors.items()}
        return [[sum(each[kind] for each in counts[name]) for kind in (0, 1)] for name in self._plan.names]

    def counted(self) -> int:
        """How many of the rows that are kept have a weight above zero."""
        name = self._plan.roles.get("weight")
        return int(np.count_nonzero(self.kept if name is None else self._numbers(name) > 0))

    def shapes(self) -> list[tuple[str, int, bool, str]]:
        """For each piece of a vector column that has a value: its name, width, whether it is sparse, and file."""
        return [
            (name, piece.width, piece.is_sparse, source.part.path)
            for name, pieces in self._vectors.items()
            for source, piece in zip(self._sources, pieces, strict=True)
            if piece.width is not None
        ]

    def screen(self, names: Sequence[str], text: Collection[str], fillable: Collection[str], policy: str) -> list[str]:
        """Refuse unusable cells, drop the rows whose gaps cannot be filled, and name the columns that have gaps."""
        for name in names:
            for source, cells in zip(self._sources, self._cells.get(name, ()), strict=False):
                if name in text:
                    require_few_levels(name, len(cells.distinct[0]))
                else:
                    self._require_numbers(name, source, cells)
        with_gaps = []
        for name in names:
            pieces: Sequence[Cells | Vectors] = self._cells[name] if name in self._cells else self._vectors[name]
            for source, piece, kept in zip(self._sources, pieces, self._kept_by_source, strict=True):
                if name in text and isinstance(piece, Cells):
                    levels, codes = piece.levels
                    gaps = (levels == MISSING_LEVEL)[codes]
                elif isinstance(piece, Cells) and piece.all_numbers:
                    continue
                else:
                    gaps = piece.gaps
                if not gaps.any():
                    continue
                # An empty row, as a spreadsheet leaves them, is no error. It has no prediction.
                if policy == "error" and (faulty := np.setdiff1d(np.flatnonzero(gaps), source.empty_rows)).size:
                    row = int(faulty[0])
                    raise _missing(name, source.where(row), piece.cell(row).strip() if isinstance(piece, Cells) else "")
                with_gaps.append(name)
                if name not in fillable:
                    kept &= ~gaps
                    self._dropped = True
        self._weights = self.vector(self._plan.roles.get("weight"), ())
        return sorted(set(with_gaps))

    def signs_of_codes(self, names: Sequence[str]) -> dict[str, list[str]]:
        """For those of these number columns that may hold codes, what suggests it."""
        signs = {name: {sign for cells in self._cells[name] for sign in cells.signs_of_codes()} for name in names}
        return {name: sorted(own) for name in names if (own := signs[name].union(self._as_text.get(name, ())))}

    def is_typed(self, name: str) -> bool:
        return any(cells.typed for cells in self._cells[name])

    def respell(self, name: str, spellings: Mapping[str, str]) -> None:
        for cells in self._cells[name]:
            cells.respell(spellings)

    def levels(self, name: str) -> dict[str, int]:
        """A column's levels in order, and how many rows with a weight above zero hold each."""
        levels, codes = self._levels(name)
        held, counts = np.bincount(codes, minlength=levels.size), Counter[str]()
        counted = held if self._weights is None else np.bincount(codes[self._weights > 0], minlength=levels.size)
        for level, rows in zip(levels[held > 0], counted[held > 0].tolist(), strict=True):
            counts[level] += rows
        return dict(sorted(counts.items()))

    def weighted_sum(self, name: str) -> tuple[float, float]:
        """The weighted sum of a column's numbers, and the sum of their weights."""
        numbers, weights = self._numbers(name), self._weights
        if self._has_gaps(name):
            gaps = np.isnan(numbers)
            numbers, weights = numbers[~gaps], None if weights is None else weights[~gaps]
        if weights is None:
            return float(numbers.sum(dtype=np.float64)), numbers.size
        return float(numbers @ weights), float(weights.sum())

    def vector(self, name: str | None, text: Collection[str]) -> np.ndarray | None:
        if name is None:
            return None
        if name not in text:
            return self._numbers(name).astype(np.float64)
        levels, codes = self._levels(name)
        return levels[codes]

    def matrix(self, columns: Sequence[Column], sparse_vectors: Collection[str]) -> np.ndarray | csr_matrix:
        """The features: sparse if any text or vector is, and else dense. The cells are given up on the way."""
        if (width := self._plan.sparse_width) is not None:
            matrix = _joined([self._sparse(source) for source in self._sources] or [csr_matrix((0, width))], axis=0)
            return matrix[self.kept] if self._dropped else matrix
        blocks = []
        for is_vector, run in groupby(columns, lambda column: column.width is not None):
            if is_vector:
                blocks += [self._vector_block(column, column.name in sparse_vectors) for column in run]
            else:
                blocks.append(self._scalar_block(list(run)))
        return _joined(blocks, axis=1)

    def _sparse(self, source: Source) -> csr_matrix:
        matrix = source.read_sparse()
        if (unusable := ~np.isfinite(matrix.data) | is_code(matrix.data, self._missing_values or ())).any():
            entry = unusable.argmax()
            raise InputError(
                f"{source.where(int(np.searchsorted(matrix.indptr, entry, 'right')) - 1)}, column "
                f"{matrix.indices[entry] + 1}: NaN, infinite or missing value, which a sparse matrix cannot hold."
            )
        return matrix

    def _vector_block(self, column: Column, sparse: bool) -> np.ndarray | csr_matrix:
        pieces, width = zip(self._vectors.pop(column.name), self._kept_by_source, strict=True), column.n_features
        blocks = [piece.matrix(kept, width, sparse) for piece, kept in pieces]
        return _joined(blocks or [csr_matrix((0, width)) if sparse else np.empty((0, width))], axis=0)

    def _scalar_block(self, columns: Sequence[Column]) -> np.ndarray | csr_matrix:
        # Every column gives each row one entry: a number at the column's own place, or a one at its level's place.
        values, places, width, rows = [], [], 0, int(self.kept.sum())
        is_sparse = any(column.levels is not None for column in columns)
        for column in columns:
            if column.levels is None:
                numbers = self._numbers(column.name)
                if self._has_gaps(column.name) and (gaps := np.isnan(numbers)).any():
                    numbers = np.where(gaps, column.mean or 0.0, numbers)
                values.append(numbers)
                if is_sparse:
                    places.append(np.broadcast_to(np.int32(width), rows))
            else:
                levels, codes = self._levels(column.name)
                known = {level: place for place, level in enumerate(column.levels)}
                place = np.array([known.get(level, -1) for level in levels], np.int32)[codes]
                values.append(place >= 0)
                places.append(width + np.maximum(place, 0))
            width += column.n_features
            del self._cells[column.name]
        precisions = {each.dtype for each in values if each.dtype.kind == "f" or each.dtype.itemsize > 2}
        single = precisions and precisions <= {np.dtype(np.float16), np.dtype(np.float32)}
        half = single and not is_sparse and np.result_type(*{each.dtype for each in values}) == np.float16
        dense = _side_by_side(values, rows, np.float16 if half else np.float32 if single else np.float64)
        if not is_sparse:
            return dense
        starts = np.arange(rows + 1) * len(columns)
        matrix = csr_matrix((dense.ravel(), _side_by_side(places, rows, np.int32).ravel(), starts), (rows, width))
        matrix.eliminate_zeros()
        return matrix

    @property
    def _kept_by_source(self) -> list[np.ndarray]:
        return [self.kept[start:stop] for start, stop in pairwise(self._starts)]

    def _has_gaps(self, name: str) -> bool:
        return not all(cells.all_numbers for cells in self._cells[name])

    def _numbers(self, name: str) -> np.ndarray:
        return self._kept([cells.numbers for cells in self._cells[name]] or [np.empty(0)])

    def _levels(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Level names, which may repeat, and each kept row's position among them."""
        names, codes = [np.empty(0, object)], [np.empty(0, np.int32)]
        for cells in self._cells[name]:
            codes.append(cells.levels[1] + sum(map(len, names)))
            names.append(cells.levels[0])
        return np.concatenate(names), self._kept(codes)

    def _kept(self, pieces: list[np.ndarray]) -> np.ndarray:
        whole = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        return whole[self.kept] if self._dropped else whole

    def _require_numbers(self, name: str, source: Source, cells: Cells) -> None:
        checks = [(cells.is_word, "is not a number."), (np.isinf(cells.numbers), "is infinite.")]
        if name == self._plan.roles.get("weight"):
            checks.append((cells.numbers < 0, "is a negative weight."))
        if name == self._plan.roles.get("event"):
            neither = (cells.numbers != 0) & (cells.numbers != 1) & ~cells.gaps
            checks.insert(0, (neither, "is neither 1 (or true) for an event, nor 0 (or false) for a censored time."))
        for faulty, fault in checks:
            if faulty is not None and faulty.any():
                row = int(faulty.argmax())
                cell = cells.cell(row).strip()[:40]
                if faulty is cells.is_word and is_number(cell):
                    fault = AMBIGUOUS_NUMBER
                elif faulty is cells.is_word:
                    fault += f" If it marks a missing value, pass --missing-values {shlex.quote(cell)}."
                    fault += " Otherwise correct it, or delete the line if it is not a row."
                    fault += f" {ways_out(name)}" if name in self._plan.features else ""
                cause = f"column {name!r} has a cell that is not a usable number"
                raise refusal(f"{source.where(row)}, column {name!r}: {cell!r} {fault}", cause)


def _missing(name: str, place: str, cell: str) -> InputError:
    return refusal(
        f"{place}, column {name!r}: the value is missing{f' ({cell!r})' if cell else ''}. "
        "--missing drop leaves such rows out, --missing mean fills gaps in features, and --ignore leaves out a column."
        + (" If it is a real value, list the words that do mean missing in --missing-values." if cell == "NA" else ""),
        f"column {name!r} has a missing value",
    )


def _joined(blocks: Sequence[Any], axis: int) -> Any:
    """Sparse if any block is. A lone block is not copied."""
    if len(blocks) == 1:
        return blocks[0]
    if any(map(issparse, blocks)):
        return (hstack if axis else vstack)(list(map(as_sparse, blocks)), format="csr")
    return np.concatenate(blocks, axis)


def _side_by_side(columns: Sequence[np.ndarray], rows: int, dtype: type) -> np.ndarray:
    """Columns as a row-major matrix, copied in tiles that stay in the cache."""
    matrix: np.ndarray = np.empty((rows, len(columns)), dtype)
    for left in range(0, len(columns), 64):
        band = columns[left : left + 64]
        for top in range(0, rows, 4096):
            matrix[top : top + 4096, left : left + 64] = np.array([each[top : top + 4096] for each in band], dtype).T
    return matrix
