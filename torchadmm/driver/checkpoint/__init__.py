"""Checkpoints: a run that saves itself, and goes on from where an earlier one stopped."""

from torchadmm.driver.checkpoint.identity import Identity, probe, sketch
from torchadmm.driver.checkpoint.resume import Ending, run_resumably

__all__ = ["Ending", "Identity", "probe", "run_resumably", "sketch"]
