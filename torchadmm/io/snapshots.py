"""Tables that keep old versions of their files beside the current ones: Delta Lake, Iceberg, Hudi and the like."""

import json
import os
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote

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
    def table_of(folder: Path) -> tuple[Path, str] | None:
        """The root and the kind of the table that a folder belongs to."""
        kinds = [kind for kind, (marker, _) in _TABLES.items() if any(folder.glob(marker))]
        return (folder, kinds[0]) if kinds else None if folder == folder.parent else table_of(folder.parent)

    members = defaultdict(list)
    for file in files:
        if file.lower().endswith(".parquet") and (table := table_of(Path(os.path.abspath(file)).parent)):
            members[table].append(file)
    dropped, notes = set(), []
    for (root, kind), own in members.items():
        table_name = f"the {kind} table {os.path.relpath(root)}"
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
        stale = [file for file in own if Path(os.path.abspath(file)) not in current]
        if kept := [file for file in stale if file in named]:
            notes.append(f"these files are not part of {table_name} now, but were read as named: {listed_paths(kept)}.")
        if skipped := [file for file in stale if file not in named]:
            notes.append(f"these files are not part of {table_name} now, and were skipped: {listed_paths(skipped)}.")
            dropped.update(skipped)
    return [file for file in files if file not in dropped], notes


def _delta(root: Path) -> set[Path]:
    """The files that the log has added and not removed."""
    added: dict[str, Any] = {}
    settings: dict[str, str] = {}
    for actions in _delta_versions(root / "_delta_log"):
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
    if absent := [path for path in added if os.path.isabs(path) or not (root / path).is_file()]:
        raise _UnknownSnapshot(f"its file {absent[0]} is not in its folder")
    return {root / path for path in added}


def _delta_versions(log: Path) -> Iterator[list[dict[str, Any]]]:
    """The actions of the last whole checkpoint, and then those of each later commit."""
    names, parts = os.listdir(log), defaultdict(list)
    for match in filter(None, map(_CHECKPOINT.fullmatch, names)):
        parts[int(match[1]), int(match[2] or 1)].append(log / match[0])
    start, count = max((key for key, files in parts.items() if len(files) == key[1]), default=(-1, 0))
    for path in parts[start, count]:
        import pyarrow.parquet as pq

        with open(path, "rb") as file:
            yield pq.ParquetFile(file).read(["add", "metaData", "sidecar"], use_threads=False).to_pylist()
    commits = {int(match[1]): log / match[0] for match in map(_COMMIT.fullmatch, names) if match}
    for version in range(start + 1, max(commits, default=max(start, 0)) + 1):
        if version not in commits:
            raise _UnknownSnapshot(f"its log lacks version {version}")
        yield [json.loads(line) for line in read_text(commits[version]).split("\n") if line.strip()]


def _iceberg(root: Path) -> set[Path]:
    """All files, if the current snapshot counts as many. The manifests that would name them are Avro."""
    versions = [json.loads(read_text(path)) for path in root.glob(_ICEBERG_VERSIONS)]
    latest = max(
        versions, key=lambda version: (version.get("last-updated-ms", 0), version.get("last-sequence-number", 0))
    )
    summaries = {snapshot["snapshot-id"]: snapshot.get("summary", {}) for snapshot in latest.get("snapshots", ())}
    summary, files = summaries.get(latest.get("current-snapshot-id"), {}), set(root.rglob("*.parquet"))
    if int(summary.get("total-data-files", -1)) != len(files) or int(summary.get("total-delete-files", 0)):
        raise _UnknownSnapshot("it holds files that are not data of its current snapshot")
    return files


def _hudi(root: Path) -> set[Path]:
    """All files, if each is committed and alone in its file group. They are named GROUP_TOKEN_INSTANT.parquet."""
    files = {path for path in root.rglob("*.parquet") if ".hoodie" not in path.relative_to(root).parts}
    timeline = [*root.glob(".hoodie/*commit"), *root.glob(".hoodie/timeline/*commit")]
    committed = {path.stem.partition("_")[0] for path in timeline}
    groups = {(path.parent, path.name.partition("_")[0]) for path in files if path.stem.rpartition("_")[2] in committed}
    logs = [path for path in root.rglob(".*.log.*") if ".hoodie" not in path.relative_to(root).parts]
    if len(groups) < len(files) or logs or any(path.suffix == ".replacecommit" for path in timeline):
        raise _UnknownSnapshot("it holds replaced or uncommitted files, or logs of changes")
    return files


def _spark_stream(root: Path) -> set[Path]:
    """The files that a batch has committed. Each log has a line for its version, and then one for each file."""
    logs = [path for path in root.glob("_spark_metadata/*") if path.stem.isdecimal()]
    entries = [json.loads(line) for log in logs for line in read_text(log).split("\n")[1:] if line.strip()]
    names = {os.path.basename(unquote(entry["path"])) for entry in entries}  # its paths are the writer's own
    return {path for path in root.rglob("*.parquet") if path.name in names}


def _unread(root: Path) -> set[Path]:
    raise _UnknownSnapshot("its manifests are not read")


# For each kind, what marks its root, and what finds its current files.
_TABLES: dict[str, tuple[str, Callable[[Path], set[Path]]]] = {
    "Delta": ("_delta_log", _delta),
    "Iceberg": (_ICEBERG_VERSIONS, _iceberg),
    "Hudi": (".hoodie", _hudi),
    "Spark streaming": ("_spark_metadata", _spark_stream),
    "Paimon": ("snapshot/snapshot-[0-9]*", _unread),
}
