"""What the command leaves out of its start, and that a program which calls it is left as it was."""

import gc
import subprocess
import sys
from importlib import import_module

import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks import cases, mllib
from tests.commands import torchadmm
from torchadmm import load
from torchadmm.cli import startup

COMMAND = """
import gc, resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (1 << 40, resource.RLIM_INFINITY))
from torchadmm.cli import program
assert program() == 0 and gc.isenabled()
needless = {"pandas", "scipy.stats", "scipy.optimize", "sklearn.metrics", "sympy"} & set(sys.modules)
assert not needless, needless
import pyarrow, scipy
assert pyarrow.default_memory_pool().backend_name == "system"
assert scipy.stats.mode([1, 2, 2]).mode == 2
"""


def test_a_fit_loads_only_what_it_needs_and_gives_the_same_model(tmp_path):
    """On the files of the benchmark beside MLlib."""
    X, y = cases.generated_text(200, 30, length=8)
    case = cases.Case("", "logistic", sp.csr_matrix(X), y, 0.01, l1_ratio=0.0)
    mllib.write(case, tmp_path / "data")
    line = f"fit {tmp_path}/data --target label --loss logistic --alpha 0.01 --out {tmp_path}/"
    done = subprocess.run([sys.executable, "-c", COMMAND, *f"{line}own".split()], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    frozen = gc.get_freeze_count()
    assert torchadmm(f"{line}called").code == 0 and gc.get_freeze_count() <= frozen
    own, called = load(tmp_path / "own"), load(tmp_path / "called")
    assert own.result_.objective == pytest.approx(case.objective(own.coef_, own.intercept_), rel=1e-12)
    np.testing.assert_allclose(own.coef_, called.coef_, atol=1e-2)


@pytest.mark.parametrize("used", [False, True])
def test_a_deferred_module_loads_once_it_is_used(tmp_path, monkeypatch, used):
    name = f"slow_{used}"
    (tmp_path / f"{name}.py").write_text("answer = 42")
    monkeypatch.syspath_prepend(tmp_path)
    with startup._deferred(name):
        module = import_module(name)
        assert not used or module.answer == 42
    assert (name in sys.modules) == used
    assert module.answer == import_module(name).answer == 42
