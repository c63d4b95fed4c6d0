"""Proximable functions: penalties and the indicators of constraint sets."""

from torchadmm.penalties.base import Penalty
from torchadmm.penalties.box import Box, NonNegative
from torchadmm.penalties.elastic_net import L1, L2, ElasticNet

__all__ = ["L1", "L2", "Box", "ElasticNet", "NonNegative", "Penalty"]
