"""A quick start and end for a process that runs one command. Imports take longer than most fits."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_ours = False  # whether the process is the command's own, and not a program's that calls it


@contextmanager
def own_process() -> Iterator[None]:
    global _ours
    _ours = True
    sys.meta_path.insert(0, _Absent("pandas"))  # we never use it, but scikit-learn and pyarrow load it if they can
    if _memory_is_capped():  # Arrow's own allocator reserves a gigabyte at a time, all of which would count
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    try:
        yield
    finally:
        gc.freeze()  # or Python's exit would search the modules for cycles, several times


@contextmanager
def importing_estimators() -> Iterator[None]:
    """Around the heavy imports. Their objects all stay, so the garbage collector need not search them, now or later."""
    if not _ours:
        yield
        return
    gc.disable()
    try:
        with _deferred("scipy.stats"):  # scikit-learn's base imports it for one helper, and half of SciPy with it
            import_module("sklearn")
        yield
    finally:
        gc.freeze()
        gc.enable()


def _memory_is_capped() -> bool:
    if sys.platform == "win32":
        return False
    import resource

    return any(
        resource.getrlimit(cap)[0] != resource.RLIM_INFINITY for cap in (resource.RLIMIT_DATA, resource.RLIMIT_AS)
    )


@contextmanager
def _deferred(name: str) -> Iterator[None]:
    """Importing this module loads nothing until one of its names is used."""
    stand_in = ModuleType(name)

    def withdraw() -> None:
        if sys.modules.get(name) is stand_in:
            del sys.modules[name]

    def load(attribute: str) -> Any:
        withdraw()
        return getattr(import_module(name), attribute)

    vars(stand_in)["__getattr__"] = load
    sys.modules.setdefault(name, stand_in)
    try:
        yield
    finally:
        withdraw()


class _Absent(MetaPathFinder, Loader):
    """Importing this package fails as if it were not installed. scikit-learn trips on a None in `sys.modules`."""

    def __init__(self, name: str) -> None:
        self.name = name

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name == self.name else None

    def exec_module(self, module: ModuleType) -> None:
        raise ModuleNotFoundError(f"No module named {self.name!r}", name=self.name)
