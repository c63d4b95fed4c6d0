"""Checkpoints: a run that saves itself, and goes on from where an earlier one stopped."""

from torchadmm.admm.checkpoint.identity import Identity, probe, sketch
from torchadmm.admm.checkpoint.resume import Ending, run_resumably

__all__ = ["Ending", "Identity", "probe", "run_resumably", "sketch"]
