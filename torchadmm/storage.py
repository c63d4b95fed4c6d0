"""Stored files: written whole or not at all, versioned, checked on reading, and never unpickled.

A stored file is a safetensors file whose metadata has four entries: `format`, such as "torchadmm.model"; `version`;
`content`, a JSON value; and `crc32`, a checksum of the content and the arrays. Content that is too long for the
metadata is a tensor of bytes, under the same name.
"""

from __future__ import annotations

import errno
import json
import os
import secrets
import stat
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from torchadmm.errors import InputError

if TYPE_CHECKING:
    import numpy as np

FilePath = str | os.PathLike[str]
PARTIAL_SUFFIX = ".partial"  # of a file still being written, whose name also starts with a dot
MAX_HEADER_CONTENT = 90_000_000  # bytes; safetensors caps its header at 100 MB, and lists the tensors there too


class DamagedFileError(InputError):
    """A file is cut short, altered, or not a safetensors file at all."""


def write(path: FilePath, arrays: Mapping[str, np.ndarray], content: Any, *, kind: str, version: int) -> None:
    """Store numeric arrays and a JSON value. After any failure, `path` holds what it held before."""
    import numpy as np
    from safetensors.numpy import save

    arrays = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    text = json.dumps(content)
    metadata = {"format": f"torchadmm.{kind}", "version": str(version), "crc32": _checksum(arrays, text.encode())}
    if len(text) + text.count('"') + text.count("\\") <= MAX_HEADER_CONTENT:  # the header escapes those two
        metadata["content"] = text
    else:
        arrays["content"] = np.frombuffer(text.encode(), np.uint8)
    with replacing(path) as file:
        file.write(save(arrays, metadata))


def read(path: FilePath, *, kind: str, version: int) -> tuple[dict[str, np.ndarray], Any]:
    """The arrays and the JSON value of a file of this kind, written at this version or an earlier one."""
    from safetensors import SafetensorError, safe_open

    try:
        with open(path, "rb"), safe_open(path, "numpy") as file:  # `open` has the clearer errors
            metadata = file.metadata() or {}
            _require_format(path, metadata, kind, version)
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 (not a mapping)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}.") from error
    except (SafetensorError, TypeError) as error:
        raise DamagedFileError(f"{path} is not a torchadmm {kind} file, or is cut short ({error}).") from error
    text = arrays.pop("content").tobytes() if "content" in arrays else metadata.get("content", "").encode()
    if not text or metadata.get("crc32") != _checksum(arrays, text):
        raise DamagedFileError(f"{path} is damaged: its checksum does not match its contents.")
    return arrays, json.loads(text)


@contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` once all of it is on the disk."""
    with _explained(path):
        if _is_stream(path):
            with open(path, "wb") as file:
                yield file
            return
        target = Path(os.path.realpath(path))
        with _partial(target) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            file.close()
            with suppress(OSError):  # no earlier file, or a file system without permissions
                os.chmod(file.name, stat.S_IMODE(target.stat().st_mode))
            os.replace(file.name, target)
        _sync_folder(target.parent)


def create(path: FilePath, content: bytes, *, mode: int) -> None:
    """Write a new file, and its folder if need be. It has these permissions from the start, and replaces nothing."""
    if os.path.lexists(path):
        raise InputError(f"{path} exists already, and is left as it is.")
    with _explained(path):
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            try:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            except BaseException:
                os.unlink(path)
                raise


def require_writable(path: FilePath) -> None:
    """Refuse now what `replacing` would refuse after a long fit."""
    with _explained(path):
        if not _is_stream(path):
            with _partial(Path(os.path.realpath(path))) as file:
                file.write(b"\0")
                file.flush()


@contextmanager
def _explained(path: FilePath) -> Iterator[None]:
    """Check that `path` names a file that may change, and turn the system's errors into InputErrors."""
    try:
        if os.path.isdir(path) or not os.path.basename(path):
            raise InputError(f"cannot write {os.fspath(path)!r}: give the name of a file, not of a folder.")
        with suppress(FileNotFoundError):
            os.stat(path)  # refuses a name that is too long
            if not os.access(path, os.W_OK):
                raise InputError(f"cannot write {path}: it is read-only.")
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        causes = {errno.ENOSPC: "the disk is full", errno.ENOENT: "its folder does not exist"}
        raise InputError(f"cannot write {path}: {causes.get(error.errno or 0, error.strerror or error)}.") from error


@contextmanager
def _partial(target: Path) -> Iterator[BinaryIO]:
    partial = target.with_name(f".{target.name[:48]}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}")
    try:
        with open(partial, "xb") as file:
            yield file
    finally:
        with suppress(OSError):
            partial.unlink()


def _is_stream(path: FilePath) -> bool:
    """Whether this is a pipe or a device, such as /dev/null, which must not be replaced by a file."""
    return os.path.exists(path) and not os.path.isfile(path)


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # Windows and some network file systems cannot
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _require_format(path: FilePath, metadata: Mapping[str, str], kind: str, version: int) -> None:
    found, stored = metadata.get("format", ""), metadata.get("version", "")
    if found != f"torchadmm.{kind}":
        ours = found.startswith("torchadmm.")
        what = f"a torchadmm {found.removeprefix('torchadmm.')}" if ours else "another program's safetensors file"
        raise InputError(f"{path} is {what}, not a torchadmm {kind}.")
    if not stored.isdecimal():
        raise DamagedFileError(f"{path} is damaged: it has no format version.")
    if int(stored) > version:
        raise InputError(
            f"{path} has format version {stored}, and this release reads up to version {version}: upgrade torchadmm."
        )


def _checksum(arrays: Mapping[str, np.ndarray], text: bytes) -> str:
    checksum = zlib.crc32(text)
    for name, array in sorted(arrays.items()):
        checksum = zlib.crc32(f"{name} {array.dtype.name} {list(array.shape)}".encode(), checksum)
        checksum = zlib.crc32(array.reshape(-1).data, checksum)
    return f"{checksum:08x}"
