"""Sums of tensors as sums of integers: one in narrow words, and rarely another for the entries left in doubt."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchadmm.errors import InputError
from torchadmm.transport.federation.fixed_point import DOUBLE, SCALARS, SINGLE, WIDE, WORD, Narrow

# As `Session.add`: from blocks of digits, the number of their rows and the plain numbers, to the digits of the sums.
Add = Callable[[Iterable[np.ndarray], int, Sequence[np.ndarray]], Iterator[np.ndarray]]

_WHOLE = 2.0**53  # float64 holds every integer below it
_FEW = 32  # numbers; a solver's scalars are fewer, and their bytes cost less than a rare second round
_BLOCK = 8192  # numbers, whose digits stay in a core's cache from the first operation to the last


def summed(vectors: Sequence[Tensor], sites: int, add: Add) -> list[Tensor]:
    """Each vector's sum over the sites. They are on the host."""
    terms, forms = list(map(_plain, vectors)), list(map(form_of, vectors))
    blocks = (_words(form, part, sites) for form, own in zip(forms, terms, strict=True) for part in _parts(own))
    totals, read = add(blocks, WORD, terms), []
    for form, own in zip(forms, terms, strict=True):
        sums, doubt = zip(*(_read(form, next(totals), part, sites) for part in _parts(own)), strict=True)
        read.append((np.concatenate(sums), np.concatenate(doubt)))

    doubted = [own[doubt] for own, (_, doubt) in zip(terms, read, strict=True)]
    if any(map(len, doubted)):
        totals = add((WIDE.encode(part, sites) for own in doubted for part in _parts(own)), WIDE.digits, doubted)
        for own, (sums, doubt) in zip(doubted, read, strict=True):
            sums[doubt] = [x for _ in _parts(own) for x in WIDE.decode(next(totals), sites, own.dtype == np.int64)]
    return [_like(vector, sums) for vector, (sums, _) in zip(vectors, read, strict=True)]


def form_of(vector: Tensor) -> Narrow:
    if len(vector) <= _FEW:
        return SCALARS
    return SINGLE if vector.is_floating_point() and vector.element_size() <= 4 else DOUBLE


def _parts(terms: np.ndarray) -> list[np.ndarray]:
    return [terms[start : start + _BLOCK] for start in range(0, len(terms) or 1, _BLOCK)]


def _plain(vector: Tensor) -> np.ndarray:
    """As float64 or int64."""
    real = torch.view_as_real(vector.resolve_conj()).flatten() if vector.is_complex() else vector
    return (real.double() if real.is_floating_point() else real.long()).numpy(force=True)


def _words(form: Narrow, terms: np.ndarray, sites: int) -> np.ndarray:
    numbers = np.where(abs(terms * 1.0) < _WHOLE, terms, np.inf) if terms.dtype == np.int64 else terms
    return form.encode(numbers, sites)


def _read(form: Narrow, words: np.ndarray, terms: np.ndarray, sites: int) -> tuple[np.ndarray, np.ndarray]:
    """The sums, and which are in doubt. Integers become Python's, which cannot wrap."""
    sums, doubt = form.decode(words, len(terms), sites)
    if terms.dtype == np.int64:
        doubt |= abs(sums) >= _WHOLE
        sums = np.where(doubt, 0, sums).astype(np.int64).astype(object)
    return sums, doubt


def _like(vector: Tensor, sums: np.ndarray) -> Tensor:
    if sums.dtype == object:
        limits = torch.iinfo(torch.int64 if vector.dtype == torch.bool else vector.dtype)
        if len(sums) and not limits.min <= sums.min() <= sums.max() <= limits.max:
            raise InputError(f"a sum over the sites overflows {vector.dtype}.")
        sums = sums.astype(np.int64)
    return torch.from_numpy(sums.view(np.complex128) if vector.is_complex() else sums).to(vector.dtype)
