"""Files that are read, on this machine or at a URL. It imports nothing heavy for a local path.

`locate` turns what a user wrote into paths. Those hold no credentials, so any message may quote them, and the other
functions take them. A URL that has not been through `locate` is a local path like any other.
"""

from __future__ import annotations

import glob as local_glob
import io
import os
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NoReturn
from urllib.parse import unquote

from torchadmm.errors import InputError

if TYPE_CHECKING:
    import pyarrow

    from torchadmm.remote import Store

_SCHEMES = {"s3a": "s3", "s3n": "s3"} | {own: own for own in ("s3", "gs", "gcs", "hdfs", "viewfs", "abfs", "abfss")}
_ROOT = re.compile(r"[A-Za-z][A-Za-z\d+.-]+://[^/]*")
_URL = re.compile(
    r"(?P<scheme>[A-Za-z][A-Za-z\d+.-]+)://"
    r"(?P<user>(?:[^/?]*|[^/:@?]*:(?!\d{1,5}/)[^@]*)@)?"  # a password may hold a slash, but a port is no password
    r"(?P<host>[^/]*?)(?P<key>/.*?)?"
    r"(?P<query>\?[\w-]+=.*)?",  # any other ? is a wildcard
    re.DOTALL,
)
# What precedes an @, but for an Azure container's name, and any options.
_SECRETS = re.compile(r"(?<=://)(?:[^\s/:@]*:\S*@|[^\s/@]*@(?![^/\s]*\.core\.))|\?[\w-]+=\S*[^\s.,:;'\")]")

_stores: dict[str, Store] = {}  # by scheme://host


def locate(given: Sequence[str]) -> list[str]:
    """The paths for these files, folders, globs and URLs. What was known of their servers' files is forgotten."""
    paths, accesses = [], dict[str, Any]()
    for text in given:
        path, url = _parse(text)
        paths.append(path)
        if not (root := _ROOT.match(path)):
            continue
        access = url and (url["user"], url["query"])
        if root[0] in accesses:
            if accesses[root[0]] != access:
                raise InputError(f"the paths in {root[0]} must all have the same credentials and options.")
        elif url is None:
            _stores.pop(root[0], None)
        else:
            from torchadmm.remote import Store

            _stores[root[0]] = Store(root[0], _SCHEMES[url["scheme"].lower()], *url.groups("")[1:])
        accesses[root[0]] = access
    return paths


def name(text: str) -> str:
    """The path that `locate` gives."""
    return _parse(text)[0]


def redacted(text: str) -> str:
    """Text without the credentials and options of the URLs in it."""
    return re.sub(r"://\S+", lambda url: _SECRETS.sub("", url[0]), text)


def require_local(what: str, text: str) -> None:
    """Refuse a URL where only data may have one, unless it starts with the name of a local folder."""
    if (root := _ROOT.match(text)) and not os.path.isdir(root[0].partition("/")[0]):
        raise InputError(f"{what} must be a path on this machine; only data is read from a URL.")


def is_remote(path: str) -> bool:
    return _store(path) is not None


def open_binary(path: str) -> io.BufferedReader:
    """The file, open for reading and seeking."""
    return store.open(path) if (store := _store(path)) else open(path, "rb")


def open_arrow(path: str) -> pyarrow.NativeFile:
    """The file for Arrow's own readers. Each read of a remote one is a request, so they should join their reads."""
    import pyarrow

    return store.open_arrow(path) if (store := _store(path)) else pyarrow.OSFile(path)


def size(path: str) -> int:
    return store.size(path) if (store := _store(path)) else os.path.getsize(path)


def stamp(path: str) -> list[Any]:
    """Values that JSON can hold, and that change whenever the file does."""
    if store := _store(path):
        return store.stamp(path)
    facts = os.stat(path)
    return [facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns, facts.st_ino]


def absolute(path: str) -> str:
    """The same whatever the working folder."""
    return path if is_remote(path) else os.path.abspath(path)


def parent(path: str) -> str:
    """The folder above an absolute path. A root is its own."""
    return path if path in _stores else os.path.dirname(path)


def kind(path: str) -> str | None:
    """One of "file", "folder" and "other", or None if nothing is there. It raises if a server will not say."""
    if store := _store(path):
        return store.kind(path)
    tests = {"file": os.path.isfile, "folder": os.path.isdir, "other": os.path.exists}
    return next((word for word, test in tests.items() if test(path)), None)


def is_file(path: str) -> bool:
    """False too if that may not be known."""
    return store.kind(path, if_allowed=True) == "file" if (store := _store(path)) else os.path.isfile(path)


def exists(path: str) -> bool:
    """False too if that may not be known."""
    return store.kind(path, if_allowed=True) is not None if (store := _store(path)) else os.path.exists(path)


def names(folder: str) -> list[str]:
    """What is in a folder."""
    return list(store.entries(folder)) if (store := _store(folder)) else os.listdir(folder)


def glob(pattern: str) -> list[str]:
    """As in a shell, with ** for any number of folders."""
    return store.glob(pattern) if (store := _store(pattern)) else local_glob.glob(pattern, recursive=True)


def walk(folder: str) -> Iterator[tuple[str, list[str], list[str]]]:
    """As `os.walk`, but it passes over no folder that it cannot read."""

    def refuse(error: OSError) -> NoReturn:
        raise InputError(f"the folder {error.filename} cannot be read: {error.strerror}.") from error

    return store.walk(folder) if (store := _store(folder)) else os.walk(folder, onerror=refuse)


def _store(path: str) -> Store | None:
    return _stores.get(root[0]) if _stores and (root := _ROOT.match(path)) else None


def _parse(text: str) -> tuple[str, re.Match[str] | None]:
    """The path, and the pieces of its URL unless it is local."""
    text = os.path.expanduser(text)
    url = _URL.fullmatch(text)
    if not url or any(map(os.path.lexists, [text, *local_glob.glob(text, recursive=True)])):
        return text, None
    scheme = url["scheme"].lower()
    if scheme == "file" and not url["user"] and url["host"] in ("", "localhost"):
        return unquote(text[url.end("host") :]), None
    if scheme not in _SCHEMES:
        raise InputError(
            f"{redacted(text)} cannot be read: URLs must start with s3://, gs://, hdfs://, abfs:// or file:///. "
            "Download the file, and give its path."
        )
    password, no_bucket = ":" in (url["user"] or ""), ":" in url["host"] and _SCHEMES[scheme] == "s3"
    if no_bucket or (password and "@" in text[url.end("user") :]):  # no telling where the secret ends
        raise InputError(
            f"one of the {scheme} URLs has no clear bucket or host. In a password, write @ as %40 and / as %2F."
        )
    if local_glob.has_magic(url["host"]) and not url["host"].startswith("["):
        raise InputError(f"{redacted(text)}: only the path below a bucket or host can hold a wildcard.")
    container = re.split("[:@]", url["user"] or "")[0] if scheme.startswith("abfs") else ""
    key = re.sub("/+", "/", url["key"] or "").rstrip("/")
    return f"{scheme}://{container}{'@' * bool(container)}{url['host']}{key}", url
