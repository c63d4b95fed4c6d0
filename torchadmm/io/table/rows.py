"""One rank's rows of a table: what their columns hold, and which of them are kept."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchadmm.io.options import DATE_ORDERS
from torchadmm.io.schema import MISSING_LEVEL
from torchadmm.io.table.cells import Cells, distinct
from torchadmm.io.table.columns import Plan
from torchadmm.io.table.notation import PADDED
from torchadmm.io.table.piece import SPARSE, Piece


class Census(NamedTuple):
    """How many of a column's cells are of each sort. A vector counts as a number."""

    numbers: int
    words: int
    dmy: int  # words that are dates if the day comes before the month
    mdy: int
    torn: int  # those that are dates in both orders, and not the same one
    marked: int  # words in a column of numbers with a currency or a unit
    padded: int  # not cells, but files: those in which a number has leading zeros

    @property
    def filled(self) -> int:
        return self.numbers + self.words


class TableRows:
    def __init__(self, pieces: Sequence[Piece], plan: Plan) -> None:
        self.pieces, self._plan = pieces, plan
        starts = np.cumsum([0, *(piece.rows for piece in pieces)])
        self.kept = np.ones(starts[-1], bool)
        self.kept_by_piece = [self.kept[start:stop] for start, stop in pairwise(starts)]
        self._weights: np.ndarray | None = None  # of the rows that are kept

    def census(self, dated: Collection[str]) -> np.ndarray:
        """A `Census` for each column of the plan. Dates are looked for in the columns that may be `dated`."""
        counts = np.zeros((len(self._plan.names), len(Census._fields)), np.int64)
        for piece in self.pieces:
            counts[:, 0] += piece.tiled * (piece.rows - piece.gaps)
            counts[[at for at, signs in piece.signs.items() if PADDED in signs], -1] += 1
            for at, count in piece.times.items():
                counts[at, :4] += -count, count, count, count
            for tile in piece.vectors:
                if tile.column != SPARSE:
                    counts[tile.column, 0] += tile.stop - tile.start - tile.gaps.size
            for at, cells in piece.cells.items():
                sorts = [~np.isnan(cells.numbers), cells.is_word, False, False, False, False]
                if self._plan.names[at] not in self._plan.levels:
                    sorts[5] = cells.is_word & (cells.marked is not None)
                if self._plan.names[at] in dated:
                    dmy, mdy = map(cells.days, DATE_ORDERS)
                    sorts[2:5] = ~np.isnan(dmy), ~np.isnan(mdy), np.abs(dmy - mdy) > 0
                counts[at, :-1] += [cells.held.sum(where=sort) for sort in sorts]
        return counts

    def counted(self) -> int:
        """How many of the rows that are kept have a weight above zero."""
        weights = self.vector(self._plan.roles.get("weight"), ())
        return int(np.count_nonzero(self.kept if weights is None else weights > 0))

    def shapes(self) -> Iterator[tuple[str, int, bool, str]]:
        """For each piece of a vector column that has a value: its name, width, whether it is sparse, and file."""
        for piece in self.pieces:
            sparse = {tile.column for tile in piece.vectors if not isinstance(tile.values, np.ndarray)}
            for at, width in piece.widths.items():
                yield self._plan.names[at], width, at in sparse, piece.source.part.path

    def spell(self, names: Collection[str]) -> None:
        """Have these columns as text, which `cells` and all that concerns levels need."""
        for piece in self.pieces:
            piece.spell([self._plan.position[name] for name in names])

    def cells(self, name: str) -> list[Cells]:
        return [piece.cells[self._plan.position[name]] for piece in self.pieces]

    def variety(self, name: str) -> tuple[int, int]:
        """How many distinct values the rows that are kept hold, and how many of those are not whole numbers."""
        if self.is_timed(name):
            days = self.vector(name, ())
            assert days is not None
            days.sort()
            count = int(np.count_nonzero(days[1:] > days[:-1]) + np.isfinite(days[:1]).sum())
            return count, count
        written = self.written(name)
        return len(written), len(written) - pc.match_substring_regex(written, r"^\s*\d+(\.0)?\s*$").true_count

    def is_timed(self, name: str) -> bool:
        """Whether every source gave this column as moments, so that its text may never be needed."""
        return all(self._plan.position[name] in piece.times for piece in self.pieces)

    def gaps(self, piece: Piece, names: Sequence[str], text: Collection[str]) -> Iterator[tuple[str, np.ndarray]]:
        """For each of the columns that has any, the rows in which it is missing. A column may come more than once."""
        positions = [self._plan.position[name] for name in names]
        tiled = np.zeros(piece.tiled.size, bool)
        for name, at in zip(names, positions, strict=True):
            if name in text or not (piece.tiled[at] or name in self._plan.vectors):
                cells = piece.cells[at]
                if cells.held[missing := cells.levels == MISSING_LEVEL if name in text else cells.gaps].any():
                    yield name, np.flatnonzero(missing[cells.codes])
            else:
                tiled[at] = True
        for vectors in piece.vectors:
            if vectors.gaps.size and tiled[vectors.column]:
                yield self._plan.names[vectors.column], vectors.gaps
        tiled &= piece.gaps > 0
        for tile in piece.tiles if tiled.any() else ():
            if (places := np.flatnonzero(tiled[tile.columns])).size:
                missing = np.isnan(tile.values[:, places].T)
                for place in np.flatnonzero(missing.any(axis=1)):
                    yield self._plan.names[tile.columns[places[place]]], tile.start + np.flatnonzero(missing[place])

    def drop_gaps(self, names: Sequence[str], text: Collection[str], policy: str) -> None:
        """Keep only the rows that have all of these columns. Where a gap is an error, only empty rows are dropped."""
        for piece, kept in zip(self.pieces, self.kept_by_piece, strict=True):
            kept[:] = True
            kept[piece.empty_rows if names else []] = False  # as a spreadsheet leaves them; they have no prediction
            for _, rows in self.gaps(piece, names, text) if policy != "error" else ():
                kept[rows] = False
        self._weights = self.vector(self._plan.roles.get("weight"), ())

    def signs_of_codes(self, names: Sequence[str]) -> dict[str, list[str]]:
        """For those of these number columns that may hold codes, what suggests it."""
        signs: dict[str, set[str]] = {}
        for piece in self.pieces if names else ():
            for at, own in piece.signs.items():
                signs.setdefault(self._plan.names[at], set()).update(own)
        return {name: sorted(signs[name]) for name in names if signs.get(name)}

    def is_typed(self, name: str) -> bool:
        return any(cells.typed for cells in self.cells(name))

    def respell(self, name: str, spellings: Mapping[str, str]) -> None:
        for cells in self.cells(name):
            cells.respell(spellings)

    def written(self, name: str) -> pa.Array:
        """The distinct cells of the rows that are kept, but for the missing ones. It is much quicker than `levels`."""
        found = [pa.array([], pa.large_string())]
        for cells, held in self._held(name, self.kept_by_piece):
            found.append(cells.written.filter((held > 0) & ~cells.gaps))
        return found[1] if len(found) == 2 else pc.unique(pa.concat_arrays(found))

    def levels(self, name: str) -> dict[str, int]:
        """A column's levels in order, and how many rows with a weight above zero hold each."""
        counted, counts = self.kept.copy(), Counter[str]()
        counted[self.kept] = True if self._weights is None else self._weights > 0
        by_piece = self._held(name, self.kept_by_piece), self._held(name, self._by_piece(counted))
        for (cells, held), (_, weighted) in zip(*by_piece, strict=True):
            for level, rows in zip(cells.levels[held > 0], weighted[held > 0].tolist(), strict=True):
                counts[level] += rows
        return dict(sorted(counts.items()))

    def marks(self, name: str) -> dict[str, int]:
        """How many of the rows that are kept have each currency or unit."""
        counts = Counter[str]()
        for cells, held in self._held(name, self.kept_by_piece):
            if cells.marked is not None:
                marks, codes = distinct(cells.marked[1])
                counts.update(dict(zip(marks.to_pylist(), np.bincount(codes, held).astype(int).tolist(), strict=True)))
        return +counts

    def weighted_sums(self, names: Sequence[str]) -> np.ndarray:
        """For each column, the weighted sum of its numbers, and the sum of their weights."""
        sums, weights = np.zeros((len(self._plan.names), 2)), self.kept.astype(float)
        weights[self.kept] = 1.0 if self._weights is None else self._weights
        wanted = np.zeros(len(sums), bool)
        wanted[positions := [self._plan.position[name] for name in names]] = True
        for piece, own in zip(self.pieces, self._by_piece(weights), strict=True) if names else ():
            for tile in piece.tiles:
                found = _weighted_sums(tile.values, own[tile.start : tile.stop], piece.gaps[tile.columns].any())
                sums[tile.columns] += np.where(piece.tiled[tile.columns, None], found, 0)
            for at in np.flatnonzero(wanted & ~piece.tiled).tolist():
                sums[at] += _weighted_sums(piece.numbers(at)[:, None], own, True)[0]
        return sums[positions]

    def vector(self, name: str | None, text: Collection[str]) -> np.ndarray | None:
        if name is None:
            return None
        if name in text:
            pieces = [cells.levels[cells.codes] for cells in self.cells(name)] or [np.empty(0, object)]
        else:
            pieces = [piece.numbers(self._plan.position[name]) for piece in self.pieces] or [np.empty(0)]
        whole = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        return whole if self.kept.all() else whole[self.kept]

    def _by_piece(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, np.cumsum([piece.rows for piece in self.pieces]))[:-1]

    def _held(self, name: str, chosen: Sequence[np.ndarray]) -> Iterator[tuple[Cells, np.ndarray]]:
        """For each piece, how many of the chosen rows hold each distinct cell."""
        for cells, own in zip(self.cells(name), chosen, strict=True):
            yield cells, cells.held if own.all() else np.bincount(cells.codes[own], minlength=cells.held.size)


def _weighted_sums(values: np.ndarray, weights: np.ndarray, has_gaps: bool) -> np.ndarray:
    # Not a matrix product, whose threads would outlast the reading and spin.
    with np.errstate(over="ignore", invalid="ignore"):
        if not has_gaps:
            return np.column_stack(np.broadcast_arrays(np.einsum("i,ij->j", weights, values), weights.sum()))
        present = ~np.isnan(values)
        return np.column_stack(
            [np.einsum("i,ij->j", weights, each) for each in (np.where(present, values, 0), present)]
        )
