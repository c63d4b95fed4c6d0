"""Proximable functions: penalties and the indicators of constraint sets."""

from torchadmm.penalties.base import Penalty
from torchadmm.penalties.prox_only import Custom, L2Ball, NuclearNorm, Simplex
from torchadmm.penalties.standard import L1, L2, Box, ElasticNet, GroupL2, NonNegative

__all__ = [
    "L1",
    "L2",
    "Box",
    "Custom",
    "ElasticNet",
    "GroupL2",
    "L2Ball",
    "NonNegative",
    "NuclearNorm",
    "Penalty",
    "Simplex",
]
