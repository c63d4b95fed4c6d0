"""Sums that give the same bits for the same terms, on any machine or device.

A library adds in whatever order suits its hardware, and every rank must take the same decision from the sums that it
shares. Here the order is fixed, and IEEE 754 fixes each addition.
"""

import math

import torch
from torch import Tensor

_FEW = 256  # terms; Python sums so many exactly in the time of one more halving


def sums(*vectors: Tensor) -> list[float]:
    """The sum of each, in float64. Those on a device take one read."""
    short = [_halved(vector.reshape(-1)) for vector in vectors]
    if len(short) == 1 or all(part.is_cpu for part in short):
        return [_exact(part.tolist()) for part in short]
    return sums(*torch.cat(short).cpu().split([len(part) for part in short]))


def dot(left: Tensor, right: Tensor) -> float:
    return sums(left * right)[0]


def norm(vector: Tensor) -> float:
    return math.sqrt(dot(vector, vector))


def _halved(terms: Tensor) -> Tensor:
    while (count := terms.shape[0]) > _FEW:
        half = count // 2
        halved = terms[:half].double() + terms[half : 2 * half]
        if count % 2:
            halved[:1] += terms[-1:]
        terms = halved
    return terms


def _exact(terms: list[float]) -> float:
    try:
        return math.fsum(terms)
    except (OverflowError, ValueError):  # a plain sum gives infinity or NaN
        return sum(terms)
