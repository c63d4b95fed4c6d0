"""The files of one bucket or host, through Arrow's file systems, in few requests. `locations` is the way in."""

import copy
import fnmatch
import glob
import io
import re
import threading
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import quote, unquote

import pyarrow as pa
from pyarrow import fs

from torchadmm.errors import InputError

PAGE_BYTES = 1 << 16  # the least that is fetched: it takes less time than the request does
MOST_BYTES = 1 << 23  # the most that is fetched at once: the request's own delay is then a small part
KEPT_BYTES = 1 << 25  # of the latest pages, as a reader looks at a file's head, and at a small file, several times
_AHEAD = 8  # a run of reads fetches ahead an eighth of what it has read, which bounds the waste when it ends

_KINDS = {fs.FileType.File: "file", fs.FileType.Directory: "folder", fs.FileType.Unknown: "other"}
_DENIED = re.compile(r"(?i)access_denied|permission.denied|\b403\b|errno 13")


class _Denied(InputError):
    """The server is there, and refuses."""


class Store:
    """Its paths start with `root`, and are literal: a folder named a%20b by Spark has just those letters."""

    def __init__(self, root: str, scheme: str, user: str, host: str, key: str, query: str) -> None:
        self._root = root
        options = [option.partition("=") for option in query[1:].split("&")]
        secrets = [*user[:-1].split(":", 1)[scheme != "s3" :], query[1:]]
        secrets += [value for name, _, value in options if re.search("(?i)key|secret|token|sig|pass|cred", name)]
        spellings = {form for secret in secrets for form in (secret, unquote(secret), _quoted(secret)) if form}
        self._secrets = sorted(spellings, key=len, reverse=True)
        user = ":".join(map(_quoted, user[:-1].split(":", 1))) + user[-1:]
        # Azure's container may be the first folder, which Arrow must then see.
        first = next(filter(None, key.split("/")), "") if scheme.startswith("abfs") and "@" not in root else ""
        with self._asking(root):
            self._files, inner = fs.FileSystem.from_uri(f"{scheme}://{user}{host}/{quote(first)}{query}")
            if scheme == "s3":  # a copy has Amazon's three attempts, where this would try a silent server for 100 s
                self._files = copy.copy(self._files)
        self._prefix = inner.rstrip("/").removesuffix(first).rstrip("/")
        self._top = f"{root}/{first}".rstrip("/")
        self._infos: dict[str, fs.FileInfo] = {}
        self._entries: dict[str, dict[str, fs.FileInfo]] = {}  # of the folders that have been listed
        self._walked: set[str] = set()
        self._pages: OrderedDict[tuple[str, int], bytes] = OrderedDict()
        self._latest: tuple[str, pa.NativeFile] | None = None  # to open a file takes a request
        self.turn = threading.Lock()  # at the pages

    def kind(self, path: str, if_allowed: bool = False) -> str | None:
        try:
            return _KINDS.get(self._info(path).type)
        except _Denied:
            if if_allowed or glob.has_magic(path):
                return None
            raise

    def size(self, path: str) -> int:
        if (size := self._info(path).size) is None:
            raise InputError(f"{path} does not exist.")
        return size

    def stamp(self, path: str) -> list[Any]:
        """S3 counts time in seconds, so its checksum of the content must tell quick changes apart."""
        with self._asking(path), self.open_arrow(path) as file:
            tags = {name: value.decode(errors="replace") for name, value in file.metadata().items()}
            marks = [tags.get(name) for name in ("ETag", "VersionId", "generation")]
            return [file.size(), self._files.get_file_info(self._inner(path)).mtime_ns, *marks]

    def entries(self, folder: str) -> dict[str, fs.FileInfo]:
        if folder not in self._entries:
            self._list(folder, recursive=False)
        return self._entries[folder]

    def walk(self, folder: str) -> Iterator[tuple[str, list[str], list[str]]]:
        if folder not in self._walked:
            self._list(folder, recursive=True)
        entries = self.entries(folder)
        folders = [name for name, info in entries.items() if not info.is_file]
        yield folder, folders, [name for name, info in entries.items() if info.is_file]
        for name in folders:
            yield from self.walk(f"{folder}/{name}")

    def glob(self, pattern: str) -> list[str]:
        found, pieces = [self._root], pattern[len(self._root) :].split("/")[1:]
        for depth, piece in enumerate(pieces, 1):
            found = [path for folder in found for path in self._matches(folder, piece, last=depth == len(pieces))]
        return [path for path in found if self.kind(path, if_allowed=True)]

    def open(self, path: str) -> io.BufferedReader:
        return io.BufferedReader(_File(self, path))

    def open_arrow(self, path: str) -> pa.NativeFile:
        with self._asking(path):
            return self._files.open_input_file(self._inner(path))

    def page(self, path: str, number: int, wanted: int) -> bytes:
        """A page of a file. If it must be fetched, so are those that follow, up to `wanted` bytes in all."""
        if (path, number) not in self._pages:
            start, count = number * PAGE_BYTES, -(-min(wanted, MOST_BYTES) // PAGE_BYTES)
            count = next((each for each in range(1, count) if (path, number + each) in self._pages), count)
            if self._latest is None or self._latest[0] != path:
                self._latest = path, self.open_arrow(path)
            length, file = min(count * PAGE_BYTES, self.size(path) - start), self._latest[1]
            with self._asking(path):
                fetched = file.read_at(length, start) if file.size() == self.size(path) else b""
            if len(fetched) != length:
                raise InputError(f"{path} changed while it was read.")
            for each, offset in enumerate(range(0, length, PAGE_BYTES), number):
                self._pages[path, each] = fetched[offset : offset + PAGE_BYTES]
            while len(self._pages) * PAGE_BYTES > KEPT_BYTES:
                self._pages.popitem(last=False)
        return self._pages[path, number]

    def _matches(self, folder: str, piece: str, last: bool) -> Iterator[str]:
        """As in a shell, no wildcard matches a dot at the start of a name."""
        if not glob.has_magic(piece):
            yield f"{folder}/{piece}"
        elif self.kind(folder, if_allowed=True) == "file":
            return
        elif piece == "**":
            for parent, folders, files in self.walk(folder):
                folders[:] = [name for name in folders if not name.startswith(".")]
                yield parent
                yield from (f"{parent}/{name}" for name in files if last and not name.startswith("."))
        else:
            for name, info in self.entries(folder).items():
                shown = piece.startswith(".") or not name.startswith(".")
                if shown and (last or not info.is_file) and fnmatch.fnmatchcase(name, piece):
                    yield f"{folder}/{name}"

    def _info(self, path: str) -> fs.FileInfo:
        if path not in self._infos:
            above, _, name = path.rpartition("/")
            if above in self._entries or len(path) < len(self._top):
                return self._entries.get(above, {}).get(name) or fs.FileInfo(path, fs.FileType.NotFound)
            with self._asking(path):
                self._infos[path] = self._files.get_file_info(self._inner(path))
        return self._infos[path]

    def _list(self, folder: str, recursive: bool) -> None:
        inner = self._inner(folder)
        with self._asking(folder):
            infos = self._files.get_file_info(fs.FileSelector(inner, allow_not_found=True, recursive=recursive))
        listed: dict[str, dict[str, fs.FileInfo]] = {folder: {}}
        for info in sorted(infos, key=lambda info: not info.is_file):  # a folder wins over an object that marks it
            path = f"{folder}/{info.path[len(inner) :].strip('/')}"
            if recursive and not info.is_file:
                listed.setdefault(path, {})
            above, _, name = path.rpartition("/")
            if name:
                listed.setdefault(above, {})[name] = info
        self._entries |= listed
        self._walked.update(listed if recursive else ())

    def _inner(self, path: str) -> str:
        below = path[len(self._root) :]
        return (self._prefix + below if self._prefix or self._top == self._root else below[1:]) or "/"

    @contextmanager
    def _asking(self, path: str) -> Iterator[None]:
        """Arrow's messages may quote the URL, so neither they nor their exceptions go on as they are."""
        try:
            yield
        except (OSError, pa.ArrowException) as error:
            cause = " ".join(str(error).split()).rstrip(".")
            for secret in self._secrets:
                cause = cause.replace(secret, "***")
            if isinstance(error, FileNotFoundError):
                raise InputError(f"{path} does not exist.") from None
            if _DENIED.search(cause.replace(path[len(self._root) + 1 :], "")):
                raise _Denied(f"{path} cannot be read: access was denied; check the credentials. {cause}.") from None
            raise InputError(f"{path} cannot be read: {cause}.") from None


class _File(io.RawIOBase):
    def __init__(self, store: Store, path: str) -> None:
        self._store, self._path, self._size = store, path, store.size(path)
        self._position = self._run = 0  # `_run` counts the bytes read since the last jump

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if (position := offset + (0, self._position, self._size)[whence]) < 0:
            raise OSError(f"{self._path} is too short")
        if position != self._position:
            self._position, self._run = position, 0
        return position

    def readall(self) -> bytes:
        buffer = bytearray(max(self._size - self._position, 0))
        self.readinto(buffer)
        return bytes(buffer)

    def readinto(self, buffer: Any) -> int:
        view, done = memoryview(buffer).cast("B"), 0
        while (left := min(len(view) - done, self._size - self._position)) > 0:
            number, offset = divmod(self._position, PAGE_BYTES)
            with self._store.turn:
                page = self._store.page(self._path, number, offset + max(left, self._run // _AHEAD))
            piece = memoryview(page)[offset : offset + left]
            view[done : done + len(piece)] = piece
            done, self._position, self._run = done + len(piece), self._position + len(piece), self._run + len(piece)
        return done


def _quoted(text: str) -> str:
    return quote(unquote(text), safe="")
