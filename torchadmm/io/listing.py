"""From the paths that a user gives to data files, with a note on all that was passed over. It imports nothing heavy."""

import glob
import os
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any
from urllib.parse import unquote

from torchadmm import locations
from torchadmm.errors import InputError, suggestion
from torchadmm.io.cache_folder import CACHE_PREFIX
from torchadmm.io.notes import listed_paths
from torchadmm.io.snapshots import current_files

_COMPRESSED = re.compile(r"\.(gz|bz2|xz|zst|zstd)$")
_DATA_EXTENSIONS = {".csv", ".tsv", ".tab", ".parquet", ".pq", ".npy", ".npz", ".libsvm", ".svm", ".svmlight"}
_NOT_DATA = re.compile(r"^(readme|licen[cs]e)|\.(md|json|toml|ya?ml|ini|log|crc|png|pdf|svg|py|sh|db|safetensors)$")


def list_files(paths: Sequence[str]) -> tuple[list[str], list[str]]:
    """The data files, each once and in order, and the notes."""
    paths, passed, times = locations.locate(paths), list[str](), Counter[str]()
    by_identity: dict[str, str] = {}
    for path in paths:
        found = {locations.absolute(file): file for file in _expand(path, passed)}
        times.update(found.keys())
        for identity, file in found.items():
            by_identity.setdefault(identity, file)
    targets = {companion(file) for file in by_identity}
    files = [file for identity, file in by_identity.items() if identity not in targets]
    files, notes = current_files(files, named=set(paths))
    used = by_identity.keys() | targets
    if skipped := {path for path in passed if locations.absolute(path) not in used}:
        likeliest = sorted(skipped, key=lambda path: (not _may_be_data(path), not _visible(path), path))
        hint = " Name one to read it." if _may_be_data(likeliest[0]) and _visible(likeliest[0]) else ""
        notes.append(f"these were not taken for data, and were skipped: {listed_paths(likeliest)}.{hint}")
    if repeated := [file for identity, file in by_identity.items() if times[identity] > 1]:
        notes.append(f"these files were given more than once, and were read once: {listed_paths(repeated)}.")
    return files, notes


def companion(path: str) -> str | None:
    """The file that holds the target of a NumPy file: y.npy beside X.npy, or train_y.npz beside train_X.npz."""
    folder, name = os.path.split(path)
    stem, suffix = os.path.splitext(name)
    if suffix.lower() not in (".npy", ".npz"):
        return None
    stems = [re.sub(r"(?<![A-Za-z])[Xx](?![A-Za-z])", letter, stem) for letter in "yY"]
    names = [other + suffix for other in stems if other != stem for suffix in (".npy", ".npz")]
    return next((found for name in names if locations.is_file(found := os.path.join(folder, name))), None)


def extension(path: str) -> str:
    """In lower case, and under any compression."""
    return os.path.splitext(_COMPRESSED.sub("", path.lower()))[1]


def partition_keys(path: str) -> dict[str, str]:
    """The keys and values of the folders named key=value, as Hive and Spark write them. A null is ""."""
    pairs = re.findall(r"(?:^|[/\\])([^/\\=]+)=([^/\\]*)(?=[/\\])", path)
    return {unquote(key): "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value) for key, value in pairs}


def _expand(path: str, passed: list[str]) -> list[str]:
    """The data files at a path. What else is there goes into `passed`."""
    if (kind := locations.kind(path)) == "file":
        return [path]
    if kind == "folder":
        return _data_files(path, passed)
    if kind is not None:
        raise InputError(f"{path} is not a regular file; save a pipe's output to a file first.")
    if matches := sorted(locations.glob(path), key=_natural):
        passed += [match for match in matches if not _visible(match)]
        return [file for match in filter(_visible, matches) for file in _expand(match, passed)]
    if glob.has_magic(path):
        raise InputError(f"no file matches {path}.")
    folder, name = os.path.split(path)
    nearest = suggestion(name, locations.names(folder or ".")) if locations.kind(folder or ".") == "folder" else ""
    raise InputError(f"{path} does not exist.{nearest}")


def _data_files(folder: str, passed: list[str]) -> list[str]:
    """The files of the likeliest sort in and below a folder. JSON comes late, as it often describes the data."""
    found: list[str] = []
    cached = False  # a glob may match a cache's directory beside the data
    for parent, folders, names in locations.walk(folder):
        closed = {name for name in folders if not _visible(name) or os.path.islink(os.path.join(parent, name))}
        folders[:] = [name for name in folders if name not in closed]
        cached |= bool(caches := {name for name in closed if name.startswith(CACHE_PREFIX)})
        passed += [os.path.join(parent, name) for name in closed - caches]
        found += [os.path.join(parent, name) for name in names]
    visible = list(filter(_visible, found))
    choices = (
        (path for path in visible if extension(path) in _DATA_EXTENSIONS),
        (path for path in visible if extension(path) in (".jsonl", ".ndjson") and locations.size(path)),
        filter(_may_be_data, visible),
        (path for path in visible if re.fullmatch(r"part-.*\.json", os.path.basename(path))),
        (path for path in visible if extension(path) == ".json"),
    )
    if not (files := next(filter(None, map(list, choices)), [])) and not cached:
        raise InputError(f"the folder {folder} holds no data files.")
    passed += set(found).difference(files)
    return sorted(files, key=_natural)


def _may_be_data(path: str) -> bool:
    return not _NOT_DATA.search(os.path.basename(path).lower())


def _visible(path: str) -> bool:
    """Hidden files, Spark's markers and Office's lock files are not data."""
    return not os.path.basename(path).startswith((".", "_", "~$"))


def _natural(path: str) -> list[Any]:
    return [int(piece) if position % 2 else piece for position, piece in enumerate(re.split(r"(\d+)", path))]
