"""Proximable functions: penalties and the indicators of constraint sets."""

from torchadmm.penalties.base import Penalty
from torchadmm.penalties.box import Box, NonNegative
from torchadmm.penalties.custom import Custom
from torchadmm.penalties.elastic_net import L1, L2, ElasticNet
from torchadmm.penalties.group import GroupL2
from torchadmm.penalties.nuclear import NuclearNorm
from torchadmm.penalties.sets import L2Ball, Simplex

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
