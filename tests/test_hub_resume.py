"""`torchadmm fit --checkpoint` goes on from its last save after `torchadmm hub` is killed."""

import os
import signal
from unittest.mock import patch

import numpy as np
import pytest

from tests.commands import torchadmm
from tests.hubs import hub_process, write_roster
from tests.oracle import Task
from torchadmm.transport.federation.line import Line


def fit(rank, size, folder, doomed_hub=None):
    name, add = "ab"[rank], Line.add

    def add_or_kill(line, *arguments):
        if doomed_hub and rank == 0 and len(list(folder.glob("saves-*/iteration-000004.*"))) == size:
            os.kill(doomed_hub, signal.SIGKILL)
        return add(line, *arguments)

    own = {"key": f"{name}.key", "out": f"{name}.safetensors", "checkpoint": f"saves-{name}", "roster": "roster.toml"}
    with patch.object(Line, "add", add_or_kill):
        return torchadmm(
            "fit --target y --loss logistic --alpha 0.01 --l1-ratio 0.5 --private --checkpoint-every 2 --timeout 30",
            folder / f"{name}.csv",
            *(f"--{flag}={folder / file}" for flag, file in own.items()),
        )


def test_a_run_resumes_after_the_hub_is_killed(ranks, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 4)) @ rng.normal(size=(4, 4))
    y = (X[:, 0] + rng.normal(size=200) > 0).astype(int)
    for name, rows in zip("ab", np.split(np.column_stack([X, y]), [70]), strict=True):
        np.savetxt(tmp_path / f"{name}.csv", rows, delimiter=",", header="p,q,r,s,y", comments="")
    roster = write_roster(tmp_path, "ab")

    def attempt(kill):
        with hub_process(roster) as hub:
            try:
                return ranks(2).run(fit, tmp_path, hub.pid if kill else None)
            finally:
                hub.kill()

    for outcome in attempt(kill=True):
        assert outcome.code == 1 and "the connection to the hub" in outcome.err, outcome
    for outcome in attempt(kill=False):
        assert outcome.code == 0 and outcome.json["resumed_from"] == 4, outcome
        assert outcome.json["objective"] == pytest.approx(Task("logistic", X, y, 0.01, 0.5).optimum(), rel=1e-6)
