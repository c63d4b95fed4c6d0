"""Distributed ADMM on PyTorch: the pooled fit of sharded data, certified by a duality gap."""

import re
from importlib import import_module
from pathlib import Path
from typing import Any

__version__ = "0.6.0"

# Names load on first use, so that the command line starts without torch or scikit-learn. The stub lists them.
_STUB = Path(__file__).with_suffix(".pyi").read_text(encoding="utf-8")
_HOMES = {name: home for home, name in re.findall(r"^from torchadmm\.(\S+) import (\w+)", _STUB, re.MULTILINE)}
_SUBMODULES = ("forcing", "methods", "penalties", "rates")

__all__ = [*_HOMES, *_SUBMODULES]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
