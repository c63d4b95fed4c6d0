"""Sums of wide integers: little-endian words of `width` bytes, modulo 2^(8·width)."""

import numpy as np

from torchadmm.transport.federation.fixed_point import to_words

LIMB = 4  # bytes; a limb is kept in 64 bits, so 2³¹ terms can be added before a carry is due
_BLOCK = 4096  # words that are carried together, which then stay in the cache


class Total:
    """A running sum of `size` bytes of words, whose carries wait until it is read. `width` is a multiple of `LIMB`."""

    def __init__(self, size: int, width: int) -> None:
        self._limbs = np.zeros(size // LIMB, np.int64)
        self._per_word = width // LIMB

    def add(self, words: bytes, offset: int = 0) -> None:
        """Add a term, or the piece of one that begins `offset` bytes in. A piece holds whole limbs."""
        piece = np.frombuffer(words, "<u4")
        self._limbs[offset // LIMB :][: len(piece)] += piece

    def words(self) -> bytes:
        limbs = self._limbs.reshape(-1, self._per_word)
        return b"".join(to_words(limbs[start : start + _BLOCK].T) for start in range(0, len(limbs), _BLOCK))
