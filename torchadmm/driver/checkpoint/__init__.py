"""Checkpoints: a run that saves itself, and goes on from where an earlier one stopped."""

from torchadmm.driver.checkpoint.folder import kept_plan
from torchadmm.driver.checkpoint.identity import Fingerprint, describe, probe, sketch
from torchadmm.driver.checkpoint.resume import run_resumably

__all__ = ["Fingerprint", "describe", "kept_plan", "probe", "run_resumably", "sketch"]
