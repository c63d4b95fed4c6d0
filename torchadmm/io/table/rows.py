"""One rank's rows of a table: checked, cleared of missing values, and encoded as a matrix."""

import shlex
from collections.abc import Collection, Sequence

import numpy as np
from scipy.sparse import csr_matrix, vstack

from torchadmm.errors import InputError
from torchadmm.io.schema import MISSING_LEVEL, Column
from torchadmm.io.table.cells import AMBIGUOUS_NUMBER, Cells, is_number, require_few_levels, ways_out
from torchadmm.io.table.columns import Plan, Source, align


class TableRows:
    def __init__(self, sources: Sequence[Source], plan: Plan, missing_values: Sequence[str] | None) -> None:
        self._sources, self._plan = sources, plan
        self._cells: dict[str, list[Cells]] = {name: [] for name in plan.names}  # one piece for each source
        for source in sources:
            spelling = align(plan.names, source.names + source.spare)
            for name, values in zip(plan.names, source.read([spelling[name] for name in plan.names]), strict=True):
                is_feature = name != plan.roles.get("target")
                self._cells[name].append(
                    Cells(values, decimal=source.decimal, missing_values=missing_values, truth_as_number=is_feature)
                )
        self.kept = np.ones(sum(source.rows for source in sources), bool)
        self._dropped = False
        self._weights: np.ndarray | None = None

    def counts(self) -> list[list[int]]:
        """For each column of the plan, how many cells are numbers and how many are words."""
        counts = ([cells.counts for cells in pieces] for pieces in self._cells.values())
        return [[sum(numbers for numbers, _ in each), sum(words for _, words in each)] for each in counts]

    def screen(self, names: Sequence[str], text: Collection[str], fillable: Collection[str], drop: bool) -> list[str]:
        """Refuse unusable cells, drop the rows whose gaps cannot be filled, and name the columns that have gaps."""
        for name in names:
            for source, cells in zip(self._sources, self._cells[name], strict=True):
                if name in text:
                    require_few_levels(name, len(cells.distinct[0]))
                else:
                    self._require_numbers(name, source, cells)
        with_gaps, first = [], np.cumsum([0, *(source.rows for source in self._sources)])
        for name in names:
            for source, cells, start in zip(self._sources, self._cells[name], first, strict=False):
                if name in text:
                    levels, codes = cells.levels
                    gaps = (levels == MISSING_LEVEL)[codes]
                else:
                    gaps = np.isnan(cells.numbers)
                if not gaps.any():
                    continue
                if not drop:
                    raise _missing(name, source, cells, int(gaps.argmax()))
                with_gaps.append(name)
                if name not in fillable:
                    self.kept[start : start + source.rows] &= ~gaps
                    self._dropped = True
        self._weights = self.vector(self._plan.roles.get("weight"), ())
        return sorted(set(with_gaps))

    def levels(self, name: str) -> list[str]:
        levels, codes = self._levels(name)
        return sorted(set(levels[np.bincount(codes, minlength=levels.size) > 0]))

    def weighted_sum(self, name: str) -> tuple[float, float]:
        """The weighted sum of a column's numbers, and the sum of their weights."""
        numbers, weights = self._numbers(name), self._weights
        if (gaps := np.isnan(numbers)).any():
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

    def matrix(self, columns: Sequence[Column]) -> np.ndarray | csr_matrix:
        """The features: dense if all are numbers, and sparse otherwise. The columns' cells are given up on the way."""
        if (width := self._plan.sparse_width) is not None:
            parts = [source.read_sparse() for source in self._sources] or [csr_matrix((0, width))]
            matrix = parts[0] if len(parts) == 1 else vstack(parts, format="csr")
            return matrix[self.kept] if self._dropped else matrix

        # Every column gives each row one entry: a number at the column's own place, or a one at its level's place.
        values, places, width, rows = [], [], 0, int(self.kept.sum())
        is_sparse = any(column.levels is not None for column in columns)
        for column in columns:
            if column.levels is None:
                numbers = self._numbers(column.name)
                gaps = np.isnan(numbers)
                values.append(np.where(gaps, column.mean or 0.0, numbers) if gaps.any() else numbers)
                if is_sparse:
                    places.append(np.broadcast_to(np.int32(width), rows))
            else:
                levels, codes = self._levels(column.name)
                known = {level: place for place, level in enumerate(column.levels)}
                place = np.array([known.get(level, -1) for level in levels], np.int32)[codes]
                values.append(place >= 0)
                places.append(width + np.maximum(place, 0))
            width += len(column.feature_names)
            del self._cells[column.name]
        precisions = {each.dtype for each in values if each.dtype.kind == "f" or each.dtype.itemsize > 2}
        single = precisions and precisions <= {np.dtype(np.float16), np.dtype(np.float32)}
        dense = _side_by_side(values, rows, np.float32 if single else np.float64)
        if not is_sparse:
            return dense
        starts = np.arange(rows + 1) * len(columns)
        matrix = csr_matrix((dense.ravel(), _side_by_side(places, rows, np.int32).ravel(), starts), (rows, width))
        matrix.eliminate_zeros()
        return matrix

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
                raise InputError(f"{source.where(row)}, column {name!r}: {cell!r} {fault}")


def _missing(name: str, source: Source, cells: Cells, row: int) -> InputError:
    cell = cells.cell(row).strip()
    return InputError(
        f"{source.where(row)}, column {name!r}: the value is missing{f' ({cell!r})' if cell else ''}. "
        "--missing drop leaves such rows out, --missing mean fills gaps in features, and --ignore leaves out a column."
        + (" If it is a real value, list the words that do mean missing in --missing-values." if cell == "NA" else "")
    )


def _side_by_side(columns: Sequence[np.ndarray], rows: int, dtype: type) -> np.ndarray:
    """Columns as a row-major matrix, copied in tiles that stay in the cache."""
    matrix: np.ndarray = np.empty((rows, len(columns)), dtype)
    for left in range(0, len(columns), 64):
        band = columns[left : left + 64]
        for top in range(0, rows, 4096):
            matrix[top : top + 4096, left : left + 64] = np.array([each[top : top + 4096] for each in band], dtype).T
    return matrix
