"""The numbers of some rows, while they wait for the matrix. Each tile takes about the room that it will take there."""

import numpy as np
from scipy.sparse import csr_matrix

from torchadmm.io.space import Space

_THIN = 1 / 3  # a sparse matrix takes 12 bytes for a number, so below this share of non-zeros 8 a cell is twice as much


class Tile:
    """Some number columns, known by their positions in the plan, with NaN for a gap."""

    def __init__(self, start: int, columns: np.ndarray, values: np.ndarray, space: Space) -> None:
        self.start, self.stop, self.columns, self.dtype = start, start + len(values), columns, values.dtype
        self.entries = values.size
        self._present: np.ndarray | None = None
        if np.count_nonzero(present := values != 0) < _THIN * values.size:
            self._present, values = space.keep(np.packbits(present)), values.ravel().compress(present.ravel())
        self._values = space.keep(values)

    @property
    def values(self) -> np.ndarray:
        if self._present is None:
            return self._values
        values = np.zeros(self.entries, self.dtype)
        values[np.unpackbits(self._present, count=self.entries).view(bool)] = self._values
        return values.reshape(-1, self.columns.size)


class VectorTile:
    """The rows of one vector column, with zeros in the rows that are `gaps`."""

    def __init__(
        self, start: int, column: int, values: np.ndarray | csr_matrix, gaps: np.ndarray, space: Space
    ) -> None:
        self.start, self.stop, self.column, self.dtype = start, start + gaps.size, column, values.dtype
        self.entries, self.gaps = values.size, np.flatnonzero(gaps) + start
        if isinstance(values, np.ndarray):
            self.values = space.keep(values)
        else:
            self.values = csr_matrix(tuple(map(space.keep, (values.data, values.indices, values.indptr))), values.shape)
