"""From the pieces to the matrix of features, a window of rows at a time. The tiles are given up on the way."""

from collections import deque
from collections.abc import Iterator, Sequence
from functools import lru_cache, reduce
from itertools import pairwise
from operator import add
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from torchadmm.io.schema import Column
from torchadmm.io.space import Space
from torchadmm.io.table.columns import Plan
from torchadmm.io.table.piece import SPARSE, Piece
from torchadmm.io.table.tiles import Tile, VectorTile
from torchadmm.io.threads import in_threads

_WINDOW = 1 << 18  # entries, which stay in the cache


class _Window(NamedTuple):
    start: int
    stop: int
    parts: list[tuple[Tile | VectorTile, np.ndarray | csr_matrix]]  # each tile that has rows in it, and those rows


def assemble(
    pieces: Sequence[Piece],
    kept: Sequence[np.ndarray],
    columns: Sequence[Column],
    plan: Plan,
    sparse: bool,
    space: Space,
) -> np.ndarray | csr_matrix:
    """The rows that are `kept` of each piece. The matrix is sparse if asked, or if any column is text."""
    layout = _Layout(columns, plan)
    sparse = sparse or plan.sparse_width is not None or bool(layout.text)
    dtype, shape = layout.precision(pieces, sparse), (sum(int(own.sum()) for own in kept), layout.width)
    if sparse:
        return _sparse(pieces, kept, layout, shape, dtype, space)
    matrix = space.empty(shape, dtype)

    def windows() -> Iterator[tuple[Piece, _Window, np.ndarray, np.ndarray]]:
        row = 0
        for piece, own in zip(pieces, kept, strict=True):
            for window in _windows(piece, last=True):
                wanted = own[window.start : window.stop]
                yield piece, window, wanted, matrix[row : (row := row + int(np.count_nonzero(wanted)))]

    deque(in_threads(lambda each: layout.dense(*each), windows()), maxlen=0)
    return matrix


def _sparse(
    pieces: Sequence[Piece],
    kept: Sequence[np.ndarray],
    layout: "_Layout",
    shape: tuple[int, int],
    dtype: type,
    space: Space,
) -> csr_matrix:
    """The entries are counted first, which costs less than to hold them twice."""
    places = list(map(layout.level_places, pieces))

    def windows(last: bool) -> Iterator[tuple[Piece, _Window, dict[int, np.ndarray], np.ndarray]]:
        for piece, own, known in zip(pieces, kept, places, strict=True):
            yield from ((piece, each, known, own[each.start : each.stop]) for each in _windows(piece, last))

    entries = sum(count for _, count in in_threads(lambda each: layout.entries(*each, dtype), windows(last=False)))
    blocks = (block for _, block in in_threads(lambda each: layout.sparse(*each, dtype), windows(last=True)))
    return space.joined(((each.data, each.indices, np.diff(each.indptr)) for each in blocks), shape, entries)


class _Layout:
    """Where the columns go. An array with an entry for each column of the plan has −1 for those that go elsewhere."""

    def __init__(self, columns: Sequence[Column], plan: Plan) -> None:
        starts = np.cumsum([0, *(column.n_features for column in columns)])
        self.width = plan.sparse_width or int(starts[-1])
        placed = {plan.position[column.name]: (column, start) for column, start in zip(columns, starts, strict=False)}
        self.vectors = {SPARSE: 0} | {at: int(start) for at, (column, start) in placed.items() if column.width}
        self.text = {at: column.levels for at, (column, _) in placed.items() if column.levels is not None}
        self.scalars = [at for at in placed if at not in self.vectors]
        self.numbers = [at for at in self.scalars if at not in self.text]
        self.feature, self.slot = np.full((2, len(plan.names)), -1)  # its first feature; its place among the scalars
        self.feature[self.scalars] = [placed[at][1] for at in self.scalars]
        self.slot[self.scalars] = range(len(self.scalars))
        self.means, self.is_number = np.zeros(len(plan.names)), np.zeros(len(plan.names), bool)
        self.means[self.numbers], self.is_number[self.numbers] = [placed[at][0].mean or 0 for at in self.numbers], True

    def precision(self, pieces: Sequence[Piece], sparse: bool) -> type:
        """The narrowest float that the file has, if it holds all numbers. SciPy's sparse matrices have no float16."""
        kinds: set[np.dtype] = set()
        for piece in pieces:
            kinds.update(tile.dtype for tile in piece.tiles if (self.is_number & piece.tiled)[tile.columns].any())
            kinds.update(tile.dtype for tile in piece.vectors if tile.column in self.vectors)
            if (self.is_number & ~piece.tiled).any():
                return np.float64
        precisions = {kind for kind in kinds if kind.kind == "f" or kind.itemsize > 2}
        if not precisions or not precisions <= {np.dtype(np.float16), np.dtype(np.float32)}:
            return np.float64
        return np.float16 if not sparse and np.result_type(*kinds) == np.float16 else np.float32

    def level_places(self, piece: Piece) -> dict[int, np.ndarray]:
        """For each text column, each distinct cell's position among the levels, or −1."""
        places = {}
        for at, levels in self.text.items():
            known = {level: place for place, level in enumerate(levels)}
            places[at] = np.array([known.get(level, -1) for level in piece.cells[at].levels], np.int32)
        return places

    def dense(self, piece: Piece, window: _Window, wanted: np.ndarray, rows: np.ndarray) -> None:
        """Put the window's `wanted` rows into `rows`."""
        block = rows if wanted.all() else np.empty((wanted.size, self.width), rows.dtype)
        self._fill(piece, window, block, self.feature)
        for first, values in self._vectors(window):
            block[:, first : first + values.shape[1]] = values
        if block is not rows:
            rows[:] = block[wanted]

    def entries(
        self, piece: Piece, window: _Window, known: dict[int, np.ndarray], wanted: np.ndarray, dtype: type
    ) -> int:
        """How many `sparse` will give."""
        blocks = [self._scalars(piece, window, known, dtype)[0], *(values for _, values in self._vectors(window))]
        blocks = blocks if wanted.all() else [block[wanted] for block in blocks]
        return sum(int(np.count_nonzero((each if isinstance(each, np.ndarray) else each.data) != 0)) for each in blocks)

    def sparse(
        self, piece: Piece, window: _Window, known: dict[int, np.ndarray], wanted: np.ndarray, dtype: type
    ) -> csr_matrix:
        shape, terms = (wanted.size, self.width), []
        if count := len(self.scalars):
            values, levels = self._scalars(piece, window, known, dtype)
            places = np.tile(self.feature[self.scalars].astype(np.int32), (wanted.size, 1))
            for at, own in levels.items():
                places[:, self.slot[at]] += np.maximum(own, 0)
            terms.append(csr_matrix((values.ravel(), places.ravel(), np.arange(wanted.size + 1) * count), shape))
        for first, vectors in self._vectors(window):
            own = csr_matrix(vectors.astype(dtype, copy=False))
            terms.append(csr_matrix((own.data, own.indices + first, own.indptr), shape))
        block = reduce(add, terms)
        if not block.data.all():
            block.eliminate_zeros()
        return block if wanted.all() else block[wanted]

    def _scalars(
        self, piece: Piece, window: _Window, known: dict[int, np.ndarray], dtype: type
    ) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """Each gives a row one entry: its number, or a one for a level. Also each text column's positions of levels."""
        values: np.ndarray = np.empty((window.stop - window.start, len(self.scalars)), dtype)
        self._fill(piece, window, values, self.slot)
        levels = {at: own.take(piece.cells[at].codes[window.start : window.stop]) for at, own in known.items()}
        for at, own in levels.items():
            values[:, self.slot[at]] = own >= 0
        return values, levels

    def _fill(self, piece: Piece, window: _Window, block: np.ndarray, places: np.ndarray) -> None:
        """Put each number column at its place in the block, with its mean in the gaps."""
        tiled = np.where(self.is_number & piece.tiled, places, -1)
        for tile, values in window.parts:
            if isinstance(tile, Tile):
                if piece.gaps[tile.columns].any():
                    values = np.where(np.isnan(values), self.means[tile.columns], values)
                rows = slice(max(tile.start - window.start, 0), tile.stop - window.start)
                for source, target, length in _runs(tuple(tiled[tile.columns].tolist())):
                    block[rows, target : target + length] = values[:, source : source + length]
        for at in np.flatnonzero(self.is_number & ~piece.tiled).tolist():
            numbers = piece.cells[at].numbers[piece.cells[at].codes[window.start : window.stop]]
            block[:, places[at]] = np.where(np.isnan(numbers), self.means[at], numbers)

    def _vectors(self, window: _Window) -> Iterator[tuple[int, np.ndarray | csr_matrix]]:
        for tile, values in window.parts:
            if isinstance(tile, VectorTile) and tile.column in self.vectors:
                yield self.vectors[tile.column], values


def _windows(piece: Piece, last: bool) -> Iterator[_Window]:
    """A tile of vectors covers a window wholly, or not at all. The `last` pass gives the tiles up."""
    waiting: list[Tile | VectorTile] = sorted([*piece.tiles, *piece.vectors], key=lambda tile: -tile.start)
    entries = sum(tile.entries for tile in waiting) + piece.rows * len(piece.cells)
    step = max(1, _WINDOW * piece.rows // max(entries, 1))
    begun: list[tuple[Tile | VectorTile, np.ndarray | csr_matrix]] = []
    cuts = sorted({*range(0, piece.rows, step), *(tile.start for tile in piece.vectors), piece.rows})
    if last:
        piece.tiles, piece.vectors = [], []
    for start, stop in pairwise(cuts):
        begun = [(tile, values) for tile, values in begun if tile.stop > start]
        while waiting and waiting[-1].start < stop:
            begun.append((waiting[-1], waiting.pop().values))
        yield _Window(start, stop, [(tile, own[max(start - tile.start, 0) : stop - tile.start]) for tile, own in begun])


@lru_cache(maxsize=64)  # as a file's tiles come in a few shapes
def _runs(places: tuple[int, ...]) -> list[tuple[int, int, int]]:
    """The first position, first place and length of each run of consecutive places. A place of −1 is in none."""
    runs: list[tuple[int, int, int]] = []
    for position, place in enumerate(places):
        if position and places[position - 1] == place - 1 >= 0:
            runs[-1] = (*runs[-1][:2], runs[-1][2] + 1)
        elif place >= 0:
            runs.append((position, place, 1))
    return runs
