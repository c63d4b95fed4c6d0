"""Each layer imports only from itself and from those before it."""

import ast
import re
from functools import cache
from pathlib import Path

import torch

import torchadmm
from tests.stray import CONSTRUCTORS, meta_by_default

LAYERS = [
    {"locations", "remote"}
    | {"clock", "devices", "errors", "descriptions", "result", "storage", "text", "toml", "forcing"},
    {"transport", "linalg", "rates"},
    {"metrics"},
    {"terms", "penalties"},
    {"driver"},
    {"solvers"},
    {"problems", "methods"},
    {"estimators", "io"},
    {"cli", "__main__", "__init__"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}
ROOT = Path(torchadmm.__file__).parent


@cache
def imports():
    found = []
    for path in ROOT.rglob("*.py"):
        home = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                found += [(home, prefix + alias.name) for alias in node.names]
    return found


def test_imports_follow_the_layers():
    ours = {(home, name.split(".")[1]) for home, name in imports() if name.startswith("torchadmm.")}
    assert len(ours) > 20
    assert not {(home, used) for home, used in ours if used in DEPTH and DEPTH[used] > DEPTH[home]}
    assert not {("metrics", "transport"), ("terms", "transport"), ("penalties", "transport")} & ours


def test_only_the_transport_and_the_launcher_touch_torch_distributed():
    assert {home for home, name in imports() if name.startswith("torch.distributed")} == {"transport", "cli"}


def test_only_estimators_and_their_callers_need_scikit_learn():
    assert {home for home, name in imports() if name.startswith("sklearn")} <= {"estimators", "io", "cli"}


def test_torchs_constructors_are_looked_up_when_they_are_called():
    """One that was kept under another name, and given no device, would escape `meta_by_default`."""
    with meta_by_default():
        assert torch.zeros(1).is_meta and torch.fft.fftfreq(2).is_meta and torch.eye(1, device="cpu").is_cpu
    assert not [name for _, name in imports() if name.startswith("torch.") and name.split(".")[-1] in CONSTRUCTORS]
    uncalled = re.compile(rf"torch\.(\w+\.)?({'|'.join(CONSTRUCTORS)})\b(?!\()")
    lines = (line for path in ROOT.rglob("*.py") for line in path.read_text(encoding="utf-8").splitlines())
    assert not [line for line in lines if uncalled.search(line) and "device=" not in line]


def test_type_checkers_see_every_public_name():
    stub = ast.parse((ROOT / "__init__.pyi").read_text(encoding="utf-8"))
    assert {alias.asname for node in stub.body if isinstance(node, ast.ImportFrom) for alias in node.names} == set(
        torchadmm.__all__
    )
