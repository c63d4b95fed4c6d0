"""Each layer imports only from itself and from those before it."""

import ast
from functools import cache
from pathlib import Path

import torch

import torchadmm
from tests.stray import CONSTRUCTORS, meta_by_default

LAYERS = [
    {"clock", "devices", "errors", "descriptions", "result", "storage", "text", "toml", "forcing"},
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
def nodes():
    """The package's syntax, each node with its layer."""
    return [
        (path.relative_to(ROOT).parts[0].removesuffix(".py"), node)
        for path in ROOT.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    ]


def imports():
    for home, node in nodes():
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((home, prefix + alias.name) for alias in node.names)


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
    """One that was kept under another name would escape `meta_by_default`."""
    with meta_by_default():
        assert torch.zeros(1).is_meta and torch.fft.fftfreq(2).is_meta and torch.eye(1, device="cpu").is_cpu
    called = {node.func for _, node in nodes() if isinstance(node, ast.Call)}
    named = [node for _, node in nodes() if isinstance(node, ast.Attribute) and node.attr in CONSTRUCTORS]
    assert not [ast.unparse(node) for node in named if node not in called and ast.unparse(node).startswith("torch.")]
    assert not [name for _, name in imports() if name.startswith("torch.") and name.split(".")[-1] in CONSTRUCTORS]


def test_type_checkers_see_every_public_name():
    stub = ast.parse((ROOT / "__init__.pyi").read_text(encoding="utf-8"))
    assert {alias.asname for node in stub.body if isinstance(node, ast.ImportFrom) for alias in node.names} == set(
        torchadmm.__all__
    )
