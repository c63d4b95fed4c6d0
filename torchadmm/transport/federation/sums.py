"""Sums of tensors as sums of integers: one in narrow words, and rarely another for the entries left in doubt."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchadmm.errors import InputError
from torchadmm.transport.federation.fixed_point import DOUBLE, SINGLE, WIDE, Narrow

# From this site's digits, and the plain numbers that they stand for, to the balanced digits of the sums.
Add = Callable[[np.ndarray, Sequence[np.ndarray]], np.ndarray]

_WHOLE = 2.0**53  # float64 holds every integer below it


def summed(vectors: Sequence[Tensor], sites: int, add: Add) -> list[Tensor]:
    """Each vector's sum over the sites. They are on the host."""
    terms = [_plain(vector) for vector in vectors]
    forms = [SINGLE if vector.is_floating_point() and vector.element_size() <= 4 else DOUBLE for vector in vectors]
    blocks = [_words(form, own, sites) for form, own in zip(forms, terms, strict=True)]
    digits = add(np.concatenate(blocks, axis=1), terms)
    blocks = np.split(digits, np.cumsum([block.shape[1] for block in blocks[:-1]], dtype=int), axis=1)
    read = [_read(form, block, own, sites) for form, block, own in zip(forms, blocks, terms, strict=True)]

    doubted = [own[doubts] for own, (_, doubts) in zip(terms, read, strict=True)]
    if again := [term for own in doubted for term in own.tolist()]:
        whole = [isinstance(term, int) for term in again]
        exact = iter(WIDE.decode(add(WIDE.encode(again, sites), doubted), sites, whole))
        for sums, doubts in read:
            sums[doubts] = [next(exact) for _ in doubts]
    return [_like(vector, sums) for vector, (sums, _) in zip(vectors, read, strict=True)]


def _plain(vector: Tensor) -> np.ndarray:
    """As float64 or int64."""
    real = torch.view_as_real(vector.resolve_conj()).flatten() if vector.is_complex() else vector
    return (real.double() if real.is_floating_point() else real.long()).numpy(force=True)


def _words(form: Narrow, terms: np.ndarray, sites: int) -> np.ndarray:
    """Digits in words of the width of DOUBLE."""
    numbers = np.where(abs(terms * 1.0) < _WHOLE, terms, np.inf) if terms.dtype == np.int64 else terms
    if form == DOUBLE:
        return form.encode(numbers, sites)
    return np.concatenate(np.split(form.encode(np.append(numbers, [0.0] * (len(terms) % 2)), sites), 2, axis=1))


def _read(form: Narrow, words: np.ndarray, terms: np.ndarray, sites: int) -> tuple[np.ndarray, np.ndarray]:
    """The sums, and the places of those in doubt. Integers become Python's, which cannot wrap."""
    digits = words if form == DOUBLE else np.concatenate(np.split(words, 2), axis=1)[:, : len(terms)]
    sums, doubt = form.decode(digits, sites)
    if terms.dtype == np.int64:
        doubt |= abs(sums) >= _WHOLE
        sums = np.where(doubt, 0, sums).astype(np.int64).astype(object)
    return sums, np.flatnonzero(doubt)


def _like(vector: Tensor, sums: np.ndarray) -> Tensor:
    if sums.dtype == object:
        limits = torch.iinfo(torch.int64 if vector.dtype == torch.bool else vector.dtype)
        if len(sums) and not limits.min <= sums.min() <= sums.max() <= limits.max:
            raise InputError(f"a sum over the sites overflows {vector.dtype}.")
        sums = sums.astype(np.int64)
    return torch.from_numpy(sums.view(np.complex128) if vector.is_complex() else sums).to(vector.dtype)
