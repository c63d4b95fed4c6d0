"""Numbers as integers at a public scale, so that they can be added modulo a power of two, under masks.

An array of integers is held as `digits`: int64, with a row for each power of 2³² and a column for each integer. A digit
may be negative or too large, so sums need no carries until they are sent or read.

The lowest bits of an integer hold two counts, each wide enough for all the sites. The highest are room for the sum.
"""

import math
from dataclasses import dataclass

import numpy as np

WORD = 16  # digits, that narrow integers of any size travel in
_BITS = 32
_HALF = 1 << _BITS - 1


@dataclass(frozen=True)
class Narrow:
    """A window on the floats. It counts the terms that lie above the window, and those cut short below it.

    Several integers may share a word. The lower may borrow from the upper, which `balanced` undoes.
    """

    digits: int
    top: int  # a term is below 2^top
    precision: int  # the bits of a sum that must be right

    def encode(self, terms: np.ndarray, sites: int) -> np.ndarray:
        """The digits of words, from float64. Every operation is exact, but for the first `trunc`."""
        count, each = sites.bit_length(), WORD // self.digits
        terms = np.concatenate([terms, np.zeros(-len(terms) % each)])
        fits = np.abs(terms) < 2.0**self.top
        scaled = np.where(fits, terms, 0.0) * 2.0 ** -self._unit(count)
        whole = np.trunc(scaled)
        heads = np.trunc(np.ldexp(1.0, 2 * count - _BITS * np.arange(self.digits))[:, None] * whole)
        heads[:-1] -= heads[1:] * 2.0**_BITS
        digits = heads.astype(np.int64)
        digits[0] += (~fits).astype(np.int64) << count | (whole != scaled)
        return digits.reshape(self.digits, each, -1).swapaxes(0, 1).reshape(WORD, -1)

    def decode(self, words: np.ndarray, length: int, sites: int) -> tuple[np.ndarray, np.ndarray]:
        """The sums in float64, from the `balanced` digits of words, and which of the sums are in doubt."""
        count, each = sites.bit_length(), WORD // self.digits
        digits = words.reshape(each, self.digits, -1).swapaxes(0, 1).reshape(self.digits, -1)[:, :length]
        counts = digits[0] & (1 << 2 * count) - 1
        above, cut = counts >> count, counts & (1 << count) - 1
        sums = np.zeros(len(counts))
        for digit in (*digits[:0:-1], digits[0] - counts):  # downwards, so a sum that is a float comes out exactly
            sums = sums * 2.0**_BITS + digit
        sums *= 2.0 ** (self._unit(count) - 2 * count)
        # Each cut lost less than a unit. Together they must stay below a quarter of the sum's last bit.
        return sums, (above > 0) | (np.abs(sums) < cut * 2.0 ** (self._unit(count) + self.precision + 2))

    def _unit(self, count: int) -> int:
        """The exponent of the last bit. Besides the counts and the room, two bits go to the sign."""
        return self.top - (_BITS * self.digits - 3 * count - 2)


# The comments give the sums that are never in doubt among four sites.
SCALARS = Narrow(digits=16, top=220, precision=53)  # 1e-67 to 1e66: a squared norm spans twice its vector's range
DOUBLE = Narrow(digits=8, top=80, precision=53)  # 1e-32 to 1e24, which covers the squares of timestamps
SINGLE = Narrow(digits=4, top=32, precision=24)  # 1e-17 to 4e9


class Wide:
    """Holds every float64 and int64 exactly. It counts the terms that are +∞ and those that are −∞; a NaN is both."""

    digits = 68  # 2,098 bits for the floats, and the rest for the counts of millions of sites
    _ONE = 1 << 1074  # the smallest float64 is the unit

    def encode(self, terms: np.ndarray, sites: int) -> np.ndarray:
        count, words = sites.bit_length(), bytearray()
        for term in terms.tolist():
            top, bottom = term.as_integer_ratio() if math.isfinite(term) else (0, 1)
            counts = (not term < math.inf) << count | (not term > -math.inf)
            words += (top * (self._ONE // bottom) << 2 * count | counts).to_bytes(
                4 * self.digits, "little", signed=True
            )
        return from_words(bytes(words), self.digits)

    def decode(self, digits: np.ndarray, sites: int, whole: bool) -> list[float]:
        """The sums as integers if they are `whole`, or else as the nearest float64s."""
        count, words, width = sites.bit_length(), to_words(digits), 4 * self.digits
        sums = (int.from_bytes(words[k : k + width], "little", signed=True) for k in range(0, len(words), width))
        return [self._number(total, count, whole) for total in sums]

    def _number(self, word: int, count: int, whole: bool) -> float:
        rest, down = divmod(word, 1 << count)
        total, up = divmod(rest, 1 << count)
        if up or down:
            return math.nan if up and down else math.inf if up else -math.inf
        try:
            return total // self._ONE if whole else total / self._ONE
        except OverflowError:
            return math.inf if total > 0 else -math.inf


WIDE = Wide()


def to_words(digits: np.ndarray) -> bytes:
    """Little-endian integers, modulo 2^(32 × the number of digits)."""
    return _carried(digits.copy()).T.astype("<u4", order="C").tobytes()


def from_words(words: bytes | memoryview, digits: int) -> np.ndarray:
    return np.frombuffer(words, "<u4").reshape(-1, digits).T.astype(np.int64, order="C")


def balanced(digits: np.ndarray) -> np.ndarray:
    """The same integers with digits from −2³¹ to 2³¹ − 1, in which form those near zero need no sign."""
    return (_carried(digits + _HALF) & (1 << _BITS) - 1) - _HALF


def _carried(digits: np.ndarray) -> np.ndarray:
    """In place. The low 32 bits of each entry are then the digit."""
    for k in range(1, len(digits)):
        digits[k] += digits[k - 1] >> _BITS
    return digits
