"""A missing file or a wrong flag is reported before torch is imported."""

import json
import os
import subprocess
import sys
from pathlib import Path

import torchadmm as package
from tests.commands import torchadmm
from torchadmm.cli.checks import TAKEN_BY
from torchadmm.cli.options import CLUSTER, ESTIMATORS, MODEL, SOLVER
from torchadmm.solvers.admm.inner import SOLVERS
from torchadmm.solvers.admm.tuning import X_SOLVERS

MISTAKES = {
    "fit absent": "absent does not exist",
    "fit x{rank} --workers 2": "x1 does not exist",
    "fit x0 --warm-start absent": "cannot read absent",
    "fit x0 --alpha -1": "alpha must be",
    "fit x0 --l1-ratio 2": "l1_ratio must be",
    "fit x0 --loss quantile --quantile 1": "quantile must be",
    "fit x0 --loss huber --delta 0": "delta must be",
    "fit x0 --tol -1": "tol must be",
    "fit x0 --rho 0": "rho must be",
    "fit x0 --relaxation 2": "relaxation must be",
    "fit x0 --participation 0": "participation must be",
    "fit x0 --timeout 1e9": "timeout must be",
    "fit x0 --delta 1": "--delta does not apply",
    "fit x0 --loss cox --no-fit-intercept": "--fit-intercept does not apply",
    "fit x0 --groups 2 --loss hinge": "whose loss is squared",
    "fit x0 --groups 0": "groups must be",
    "fit x0 --forcing pwoer": "Did you mean 'power'",
    "fit x0 --forcing geometric:2": "rate must be",
    "fit x0 --device gpu": "device 'gpu'",
    "fit x0 --plan speed=1": "a key of plan",
    "fit x0 --metric full --private": "cannot honour",
    "fit x0 --cv 3 --checkpoint c": "cross-validation",
    "fit x0 --cv 3 --alphas 1,-1": "--alphas",
    "fit x0 --penalty-factors a=-1": "--penalty-factors",
    "fit x0 --bounds 1:0": "allow no value",
    "fit x0 --bounds a=:-1 --positive": "allow no value",
    "fit x0 --cache x0/kept": "cannot write the cache",
    "predict absent x0": "cannot read absent",
    "predict x0 x0": "not a torchadmm model",
    "predict model.safetensors y{rank}": "y0 does not exist",
    "predict model.safetensors x0 --decimal x": "decimal must be",
    "score absent x0": "cannot read absent",
    "score model.safetensors absent": "absent does not exist",
    "score model.safetensors x0 --offset e": "--offset does not apply",
}
SCRIPT = """
import contextlib, io, json, sys
from torchadmm.cli import main
for line in sys.argv[1:]:
    with contextlib.redirect_stderr(io.StringIO()) as said:
        print(json.dumps([main(line.split()), "torch" in sys.modules, said.getvalue()]))
"""


def test_mistakes_are_named_without_torch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("x0").write_text("1 1:1\n2 1:3\n")
    assert torchadmm("fit x0").code == 0
    environment = os.environ | {"PYTHONPATH": str(Path(package.__file__).parent.parent)}
    done = subprocess.run([sys.executable, "-c", SCRIPT, *MISTAKES], capture_output=True, text=True, env=environment)
    for (line, cause), answer in zip(MISTAKES.items(), done.stdout.splitlines(), strict=True):
        code, loaded, said = json.loads(answer)
        assert (code, loaded) == (2, False) and cause in said, (line, said)


def test_the_flags_that_apply_are_those_that_the_estimators_take():
    for name in {*ESTIMATORS.values(), "GroupLasso"}:
        model = getattr(package, name)()
        flags = {*MODEL, *SOLVER, *CLUSTER, *TAKEN_BY} - {
            "auto",
            "loss",
            "workers",
            "sandwich",
            "shrink_rare",
            "groups",
            "group_weights",
        }
        refused = {flag for flag, takers in TAKEN_BY.items() if name not in takers}
        assert refused == flags - {*model.get_params(), *model._takes}
    assert ("auto", *SOLVERS) == X_SOLVERS
