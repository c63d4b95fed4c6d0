"""Identities and rosters, as people make, save and get them wrong."""

import gzip
import os
import stat
import subprocess
import sys
from datetime import timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import serialization

from tests.commands import torchadmm
from tests.hubs import write_roster
from torchadmm.errors import InputError
from torchadmm.transport.federation import identity
from torchadmm.transport.federation.identity import Identity, Member
from torchadmm.transport.federation.roster import Roster

GOOD = 'address = "127.0.0.1:8443"\nhub = "hub.pem"\nsites = ["a.pem", "b.pem"]\n'


@pytest.fixture
def roster(tmp_path):
    return write_roster(tmp_path, "ab", address="127.0.0.1:8443")


@pytest.mark.parametrize("name", ["a", "St. Mary's", "Zürich-2", "दिल्ली", "hub.example.org"])
def test_identity_writes_a_private_key_and_a_certificate_that_signs_no_other(tmp_path, name):
    stem, before = tmp_path / "new" / name, os.umask(0)
    try:
        assert torchadmm("identity", stem).code == 0
    finally:
        os.umask(before)
    assert stat.S_IMODE(os.stat(f"{stem}.key").st_mode) == 0o600
    member, key = Member.read(f"{stem}.pem"), Identity.read(f"{stem}.key")
    certificate = x509.load_pem_x509_certificate(member.certificate)
    assert member.name == name and not certificate.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    assert member.verify(key.sign(b"this"), b"this")
    assert not member.verify(key.sign(b"this"), b"that") and not member.verify(b"", b"this")


@pytest.mark.parametrize("kept", ["a.key", "a.pem"])
def test_identity_replaces_nothing(tmp_path, kept):
    (tmp_path / kept).write_text("mine")
    torchadmm("identity", tmp_path / "a").refuses(f"{kept} exists already")
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {kept: "mine"}


@pytest.mark.parametrize("name", ["a/", "..", ".a", "a ", "a  b", "a*", "a\u202eb", "é" * 33, "\udcff", "a.key"])
def test_odd_names_are_refused(tmp_path, name):
    torchadmm("identity", f"{tmp_path}/{name}").refuses("without .key" if name == "a.key" else "cannot be a name")
    assert not list(tmp_path.iterdir())


def test_keys_that_cannot_or_should_not_be_used(roster):
    key = roster.parent / "a.key"
    with pytest.raises(InputError, match="is a certificate, not the"):
        Identity.read(key.with_suffix(".pem"))
    with pytest.raises(InputError, match="holds no private key"):
        Identity.read(roster)
    with pytest.raises(InputError, match="is the hub's key"):
        Roster.read(roster).rank_of(Identity.read(roster.parent / "hub.key"))
    with pytest.raises(InputError, match=r"x\.key is not on the roster. The sites are 'a', 'b'"):
        Roster.read(roster).rank_of(Identity.create(roster.parent / "x"))
    torchadmm("hub", roster, "--key", key).refuses("is not that of the roster's hub")
    torchadmm("hub", roster).refuses("--key")
    key.chmod(0o640)
    with pytest.warns(UserWarning, match="other users can read"):
        Identity.read(key)
    locked = serialization.BestAvailableEncryption(b"word")
    private = serialization.load_pem_private_key(key.read_bytes(), None)
    key.write_bytes(private.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, locked))
    with pytest.raises(InputError, match="passphrase"):
        Identity.read(key)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_the_digest_is_of_the_certificates_and_their_order_alone(roster, encoding):
    folder, original = roster.parent, Roster.read(roster)
    (folder / "mail").mkdir()
    quoted = "Ours:\r\n" + "".join(f"  {line} \r\n\r\n" for line in (folder / "a.pem").read_text().splitlines())
    (folder / "mail/first.txt").write_bytes(quoted.encode(encoding))
    text = f"Address = '[::1]:1'\r\nhub = '{folder}/hub.pem'\r\nsites = ['first.txt', '..\\b.pem']"
    (folder / "mail/r.toml").write_bytes(text.encode(encoding))
    copy = Roster.read(folder / "mail/r.toml")
    assert (copy.digest, copy.sites, copy.is_local) == (original.digest, original.sites, True)
    others = write_roster(folder, "ba", file="1"), write_roster(folder, "ab", hub="h", file="2")
    assert len({original.digest, *(Roster.read(other).digest for other in others)}) == 3


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("sites", "site", "Did you mean 'sites'"),
        ("address", "[federation]\naddress", "under no heading"),
        ("hub =", "HUB = 'a.pem'\nhub =", "hub is set twice"),
        ('hub = "hub.pem"', "", "hub is missing"),
        ('"hub.pem"', 'hub.pem"', 'Put text in quotes, as in hub = "hub.pem"'),
        ('["a.pem", "b.pem"]', '"a.pem, b.pem"', "sites must be written as"),
        ('"b.pem"', "2", "sites must be written as"),
        (":8443", "", "a host and a port"),
        (":8443", ":65536", "a host and a port"),
        ("127.0.0.1", "https://example.invalid", "a host and a port"),
        (', "b.pem"', "", "this one lists 1"),
        ("b.pem", "./a.pem", "one key is listed twice"),
        ("b.pem", "hub.pem", "the hub is among the sites"),
        ("b.pem", "other/A.pem", "are both named"),
        ("b.pem", "certs\\b.pem", "single quotes"),
        ("b.pem", "c.pem", "c.pem does not exist"),
        ("b.pem", "other", "not a regular file"),
        ("b.pem", "b.key", "holds a private key"),
        ("b.pem", "both.pem", "one whole certificate"),
        ("b.pem", "bomb.pem", "over the limit of 64 KiB"),
    ],
)
def test_a_bad_roster_is_refused_with_its_cause(roster, old, new, cause):
    folder = roster.parent
    Identity.create(folder / "other/A")
    (folder / "both.pem").write_text((folder / "a.pem").read_text() + (folder / "b.pem").read_text())
    (folder / "bomb.pem").write_bytes(gzip.compress(b"\n" * 100_000))
    roster.write_text(new.join(GOOD.rsplit(old, 1)))
    with pytest.raises(InputError) as refusal:
        Roster.read(roster)
    assert cause in str(refusal.value) and str(roster) in str(refusal.value)


@pytest.mark.parametrize(
    ("owner", "name", "value", "cause"),
    [
        (identity, "_LIFETIME", timedelta(hours=-1), "expired on"),
        (identity, "_SKEW", timedelta(days=-2), "check this machine's clock"),
        (identity, "TLS_NAME", "other.invalid", "was not made by"),
        (x509, "KeyUsage", lambda *_, real=x509.KeyUsage: real(*[True] * 9), "was not made by"),
    ],
)
def test_certificates_that_tls_would_refuse_or_not_pin(tmp_path, monkeypatch, owner, name, value, cause):
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, value)
        Identity.create(tmp_path / "b")
    with pytest.raises(InputError, match=rf"b\.pem.*{cause}"):
        Roster.read(write_roster(tmp_path, "ab"))


def test_the_commands_need_the_extra_but_not_torch(tmp_path):
    program = f"""if True:
        import sys
        from torchadmm.cli import main
        sys.modules["grpc"] = sys.modules["torch"] = None
        print(main(["identity", {str(tmp_path / "a")!r}]), main(["hub", "roster.toml", "--key", "a.key"]))
        del sys.modules["grpc"]
        import torchadmm.cli.hub
    """
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert done.stdout.endswith("0 2\n") and "pip install 'torchadmm[federation]'" in done.stderr
