"""Checkpoints: a run that saves itself, and goes on from where an earlier one stopped."""

from torchadmm.driver.checkpoint.identity import Fingerprint, describe, probe, sketch
from torchadmm.driver.checkpoint.resume import run_resumably

__all__ = ["Fingerprint", "describe", "probe", "run_resumably", "sketch"]
