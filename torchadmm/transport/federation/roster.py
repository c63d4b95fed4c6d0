"""Who belongs to a federation, and where its hub listens."""

import hashlib
import ipaddress
import os
import re
from dataclasses import dataclass
from typing import Any

from torchadmm.errors import InputError, listed, suggestion
from torchadmm.storage import FilePath
from torchadmm.toml import read_toml
from torchadmm.transport.federation.identity import Identity, Member

MAX_SITES = 256  # a site draws a mask for every other, and the hub keeps two threads for each
_EXAMPLES = {"address": '"hub.example.org:8443"', "hub": '"hub.pem"', "sites": '["a.pem", "b.pem"]'}
_ADDRESS = re.compile(r"(\w[\w.-]*|\[[0-9a-f:.]+\]):([0-9]{1,5})", re.ASCII | re.IGNORECASE)


@dataclass(frozen=True)
class Roster:
    address: str
    hub: Member
    sites: tuple[Member, ...]  # a site's rank is its place here

    @classmethod
    def read(cls, path: FilePath) -> "Roster":
        path = os.fspath(path)
        table = read_toml(path, example=f"hub = {_EXAMPLES['hub']}")
        try:
            address, files = _entries(table)
            members = [Member.read(_beside(path, file)) for file in files]
            _require_distinct(files, members)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        return cls(address, members[0], tuple(members[1:]))

    @property
    def digest(self) -> bytes:
        """SHA-256 of the certificates, in order. The address is left out, as a site may dial through a tunnel."""
        return hashlib.sha256(b"".join(member.certificate for member in (self.hub, *self.sites))).digest()

    @property
    def is_local(self) -> bool:
        """Whether the address is this machine's loopback."""
        host = self.address.rpartition(":")[0].strip("[]").lower()
        try:
            return ipaddress.ip_address(host).is_loopback or ipaddress.ip_address(host).is_unspecified
        except ValueError:
            return host == "localhost"

    def rank_of(self, identity: Identity) -> int:
        for rank, site in enumerate(self.sites):
            if site.public_key == identity.public_key:
                return rank
        whose = (
            "is the hub's key, not a site's" if identity.public_key == self.hub.public_key else "is not on the roster"
        )
        raise InputError(f"the key {identity.path} {whose}. The sites are {listed([s.name for s in self.sites])}.")

    def named(self, *ranks: int) -> str:
        """For a message: "site 'a'", or "sites 'a', 'b'"."""
        names = ", ".join(repr(self.sites[rank].name) for rank in sorted(ranks))
        return f"site{'s' * (len(ranks) > 1)} {names}"


def _entries(table: dict[str, Any]) -> tuple[str, list[str]]:
    """The address, and the certificates' files with the hub's first."""
    entries: dict[str, Any] = {}
    for spelt, value in table.items():
        key = spelt.strip().lower()
        if key not in _EXAMPLES:
            advice = suggestion(key, _EXAMPLES) or " It has address, hub and sites, under no heading."
            raise InputError(f"{spelt[:40]!r} does not belong in a roster.{advice}")
        if key in entries:
            raise InputError(f"{key} is set twice.")
        entries[key] = value
    for key, example in _EXAMPLES.items():
        if key not in entries:
            raise InputError(f"{key} is missing. Add a line such as {key} = {example}.")
        texts = entries[key] if key == "sites" else [entries[key]]
        if not isinstance(texts, list) or not all(isinstance(text, str) and text.strip() for text in texts):
            raise InputError(f"{key} must be written as in {key} = {example}.")
    address, sites = entries["address"].strip(), entries["sites"]
    if not (parts := _ADDRESS.fullmatch(address)) or not 0 < int(parts[2]) < 1 << 16:
        raise InputError(
            f'address must be a host and a port, as in {_EXAMPLES["address"]} or "[::1]:8443"; got {address[:80]!r}.'
        )
    if not 2 <= len(sites) <= MAX_SITES:
        raise InputError(f"a federation has from 2 to {MAX_SITES} sites; this one lists {len(sites):,}.")
    return address, [entries["hub"], *sites]


def _beside(roster: str, file: str) -> str:
    """A path as the roster spells it, which may have been written on Windows."""
    if not file.isprintable():
        raise InputError(f"{file[:80]!r} holds a control character. Put a path with backslashes in single quotes.")
    return os.path.join(os.path.dirname(roster), os.path.expanduser(file.strip().replace("\\", "/")))


def _require_distinct(files: list[str], members: list[Member]) -> None:
    keys: dict[bytes, int] = {}
    names: dict[str, int] = {}
    for place, member in enumerate(members):
        if (first := keys.setdefault(member.public_key, place)) != place:
            if first == 0:
                raise InputError(f"the hub is among the sites, as {files[place]}. It needs an identity of its own.")
            raise InputError(f"one key is listed twice, as {files[first]} and {files[place]}.")
        if (first := names.setdefault(member.name.casefold(), place)) != place:  # TLS finds them by name, in any case
            raise InputError(f"{files[first]} and {files[place]} are both named {member.name!r}.")
