"""Tables that keep old versions of their files beside the current ones: Delta Lake, Iceberg, Hudi and the like."""

import glob
import json
import os
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from fnmatch import fnmatch
from functools import cache
from typing import Any
from urllib.parse import unquote

from torchadmm import locations
from torchadmm.errors import InputError
from torchadmm.io.notes import listed_paths
from torchadmm.text import read_text

_ICEBERG_VERSIONS = "metadata/[v0-9]*.metadata.json*"
_COMMIT = re.compile(r"(\d+)\.json")
_CHECKPOINT = re.compile(r"(\d+)\.checkpoint(?:\.\d+\.(\d+))?\.parquet")  # the version, and the number of parts


class _UnknownSnapshot(Exception):
    """Why a table's current rows cannot be told from its files."""


def current_files(files: Sequence[str], named: Collection[str]) -> tuple[list[str], list[str]]:
    """The files less those that their table has replaced, and the notes. One that is `named` itself is always read."""

    @cache
    def table_of(folder: str) -> tuple[str, str] | None:
        """The root and the kind of the table that a folder belongs to."""
        kinds = [kind for kind, (marker, _) in _TABLES.items() if _matches(folder, marker)]
        above = locations.parent(folder)
        return (folder, kinds[0]) if kinds else None if folder == above else table_of(above)

    members = defaultdict(list)
    for file in files:
        is_json = re.search(r"\.json(\.\w+)?$", file)  # of these tables, only a stream's can be JSON
        if is_json or file.lower().endswith(".parquet"):
            table = table_of(locations.parent(locations.absolute(file)))
            if table and (not is_json or table[1] == "Spark streaming"):
                members[table].append(file)
    dropped, notes = set(), []
    for (root, kind), own in members.items():
        table_name = f"the {kind} table {root if locations.is_remote(root) else os.path.relpath(root)}"
        try:
            current = _TABLES[kind][1](root)
        except (_UnknownSnapshot, ValueError, LookupError, TypeError, AttributeError) as error:
            cause = error if isinstance(error, _UnknownSnapshot) else f"its log cannot be read ({error!r})"
            if not all(file in named for file in own):
                raise InputError(
                    f"the current rows of {table_name} cannot be told from its files: {cause}. "
                    "Export the table to plain Parquet, or name the files to read one by one."
                ) from error
            notes.append(f"files of {table_name} were read as named, and may hold rows that it has deleted: {cause}.")
            continue
        stale = [file for file in own if locations.absolute(file) not in current]
        if kept := [file for file in stale if file in named]:
            notes.append(f"these files are not part of {table_name} now, but were read as named: {listed_paths(kept)}.")
        if skipped := [file for file in stale if file not in named]:
            notes.append(f"these files are not part of {table_name} now, and were skipped: {listed_paths(skipped)}.")
            dropped.update(skipped)
    return [file for file in files if file not in dropped], notes


def _delta(root: str) -> set[str]:
    """The files that the log has added and not removed."""
    added: dict[str, Any] = {}
    settings: dict[str, str] = {}
    for actions in _delta_versions(os.path.join(root, "_delta_log")):
        for action in actions:  # a version may remove a file and add it again, in either order
            if removal := action.get("remove"):
                added.pop(unquote(removal["path"]), None)
        for action in actions:
            if addition := action.get("add"):
                added[unquote(addition["path"])] = addition
            if metadata := action.get("metaData"):
                settings = dict(metadata.get("configuration") or ())
            if action.get("sidecar"):
                raise _UnknownSnapshot("its checkpoint has sidecar files")
    if any(addition.get("deletionVector") for addition in added.values()):
        raise _UnknownSnapshot("it has deletion vectors")
    if settings.get("delta.columnMapping.mode", "none") != "none":
        raise _UnknownSnapshot("it maps its columns to other names")
    files = {path: os.path.join(root, os.path.normpath(path)) for path in added}
    if locations.is_remote(root):
        _below(root, "*")  # one listing saves a request for each file
    if absent := [path for path, file in files.items() if os.path.isabs(path) or not locations.is_file(file)]:
        raise _UnknownSnapshot(f"its file {absent[0]} is not in its folder")
    return set(files.values())


def _delta_versions(log: str) -> Iterator[list[dict[str, Any]]]:
    """The actions of the last whole checkpoint, and then those of each later commit."""
    names, parts = locations.names(log), defaultdict(list)
    for match in filter(None, map(_CHECKPOINT.fullmatch, names)):
        parts[int(match[1]), int(match[2] or 1)].append(os.path.join(log, match[0]))
    start, count = max((key for key, files in parts.items() if len(files) == key[1]), default=(-1, 0))
    for path in parts[start, count]:
        import pyarrow.parquet as pq

        with locations.open_binary(path) as file:
            yield pq.ParquetFile(file).read(["add", "metaData", "sidecar"], use_threads=False).to_pylist()
    commits = {int(match[1]): os.path.join(log, match[0]) for match in map(_COMMIT.fullmatch, names) if match}
    for version in range(start + 1, max(commits, default=max(start, 0)) + 1):
        if version not in commits:
            raise _UnknownSnapshot(f"its log lacks version {version}")
        yield [json.loads(line) for line in read_text(commits[version]).split("\n") if line.strip()]


def _iceberg(root: str) -> set[str]:
    """All files, if the current snapshot counts as many. The manifests that would name them are Avro."""
    versions = [json.loads(read_text(path)) for path in _matches(root, _ICEBERG_VERSIONS)]
    latest = max(
        versions, key=lambda version: (version.get("last-updated-ms", 0), version.get("last-sequence-number", 0))
    )
    summaries = {snapshot["snapshot-id"]: snapshot.get("summary", {}) for snapshot in latest.get("snapshots", ())}
    summary, files = summaries.get(latest.get("current-snapshot-id"), {}), _below(root, "*.parquet")
    if int(summary.get("total-data-files", -1)) != len(files) or int(summary.get("total-delete-files", 0)):
        raise _UnknownSnapshot("it holds files that are not data of its current snapshot")
    return files


def _hudi(root: str) -> set[str]:
    """All files, if each is committed and alone in its file group. They are named GROUP_TOKEN_INSTANT.parquet."""
    files, logs = (_below(root, pattern, but=".hoodie") for pattern in ("*.parquet", ".*.log.*"))
    timeline = [*_matches(root, ".hoodie/*commit"), *_matches(root, ".hoodie/timeline/*commit")]
    committed = {_stem(path).partition("_")[0] for path in timeline}
    written = [os.path.split(path) for path in files if _stem(path).rpartition("_")[2] in committed]
    groups = {(folder, name.partition("_")[0]) for folder, name in written}
    if len(groups) < len(files) or logs or any(path.endswith(".replacecommit") for path in timeline):
        raise _UnknownSnapshot("it holds replaced or uncommitted files, or logs of changes")
    return files


def _spark_stream(root: str) -> set[str]:
    """The files that a batch has committed. Each log has a line for its version, and then one for each file."""
    logs = [path for path in _matches(root, "_spark_metadata/*") if _stem(path).isdecimal()]
    entries = [json.loads(line) for log in logs for line in read_text(log).split("\n")[1:] if line.strip()]
    names = {os.path.basename(unquote(entry["path"])) for entry in entries}  # its paths are the writer's own
    return {path for path in _below(root, "*") if os.path.basename(path) in names}


def _unread(root: str) -> set[str]:
    raise _UnknownSnapshot("its manifests are not read")


def _matches(folder: str, pattern: str) -> list[str]:
    """A server is asked for a listing only if the pattern's first folder is there."""
    there = locations.exists(os.path.join(folder, pattern.partition("/")[0]))
    return locations.glob(os.path.join(glob.escape(folder), pattern)) if there else []


def _below(root: str, pattern: str, but: str = "") -> set[str]:
    """The files of such a name at any depth, but for those in folders of one name."""
    found = set()
    for parent, folders, names in locations.walk(root):
        folders[:] = [name for name in folders if name != but]
        found |= {os.path.join(parent, name) for name in names if fnmatch(name, pattern)}
    return found


def _stem(path: str) -> str:
    return os.path.splitext(os.path.basename(path))[0]


# For each kind, what marks its root, and what finds its current files.
_TABLES: dict[str, tuple[str, Callable[[str], set[str]]]] = {
    "Delta": ("_delta_log", _delta),
    "Iceberg": (_ICEBERG_VERSIONS, _iceberg),
    "Hudi": (".hoodie", _hudi),
    "Spark streaming": ("_spark_metadata", _spark_stream),
    "Paimon": ("snapshot/snapshot-[0-9]*", _unread),
}
