"""Columns whose type has a unit, such as durations. All files' counts get one unit, which the model keeps."""

from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np

from torchadmm.errors import InputError
from torchadmm.io.schema import Schema

_SECONDS = {"W": Fraction(604_800), "D": Fraction(86_400), "h": Fraction(3600), "m": Fraction(60)} | {
    unit: Fraction(1, 1000**power) for power, unit in enumerate(("s", "ms", "us", "ns", "ps", "fs", "as"))
}


def common_units(declared: Sequence[Mapping[str, str]], schema: Schema | None) -> tuple[dict[str, str], list[str]]:
    """Each column's unit, which is the model's or else the first declared; and the notes. `declared` is by file."""
    units, notes = dict(schema.units) if schema else {}, []
    for own in declared:
        for name, unit in own.items():
            if name not in units:
                units[name] = unit
                doubt = "" if schema is None else " The model has no unit for it, so the fit's must be the same."
                notes.append(f"column {name!r} was read as a count of its unit, {unit}.{doubt}")
            elif unit != units[name] and not {unit, units[name]} <= _SECONDS.keys():
                raise InputError(f"column {name!r} has the units {units[name]} and {unit}, which cannot be converted.")
            elif unit != units[name]:
                notes.append(f"column {name!r} was converted from {unit} to {units[name]}.")
    return units, notes


def converted(counts: np.ndarray, unit: str, to: str) -> np.ndarray:
    if unit == to:
        return counts
    ratio = _SECONDS[unit] / _SECONDS[to]
    return counts * float(ratio.numerator) / float(ratio.denominator)  # a whole result stays whole
