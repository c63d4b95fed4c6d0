"""A party's private key, and the self-signed certificate by which the others know it."""

import os
import re
import unicodedata
import warnings
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from torchadmm import storage
from torchadmm.errors import InputError
from torchadmm.storage import FilePath
from torchadmm.text import read_small_text
from torchadmm.transport.federation import extra

with extra.required():
    from cryptography import x509
    from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec
    from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes

TLS_NAME = "torchadmm.invalid"  # the host name in every certificate: a party is known by its key, at any address
_CURVE = ec.SECP256R1  # gRPC's TLS does not offer Ed25519
_LIFETIME = timedelta(days=3653)  # a study may run for years, and a key is revoked by taking it off the roster
_SKEW = timedelta(days=1)  # by which another party's clock may lag
_MAX_BYTES = 1 << 16  # of a key or certificate file; ours are under 1 KiB
_NAME = re.compile(r"\w+(?:(?:[ .'-]|\. )\w+)*")
_MAX_NAME = 64  # bytes, X.509's limit
_SIGNED = b"torchadmm federation\0"  # starts all that we sign, so that no signature can serve in a TLS handshake


@dataclass(frozen=True)
class Member:
    """A site or the hub, as the others know it."""

    name: str
    certificate: bytes  # in PEM, laid out in one way however its file was
    public_key: bytes

    @classmethod
    def read(cls, path: FilePath) -> "Member":
        text = _pem(path)
        if b"PRIVATE KEY" in text:
            raise InputError(f"{path} holds a private key, which must stay with its owner. A roster lists .pem files.")
        try:
            (certificate,) = x509.load_pem_x509_certificates(text)
            member, ours = cls.of(certificate), _is_ours(certificate)
        except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion, x509.DuplicateExtension) as error:
            raise InputError(f"{path} does not hold one whole certificate in PEM form.") from error
        if not ours or not _is_name(member.name):
            raise InputError(f"{path} was not made by `torchadmm identity`, or has been altered.")
        start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
        if datetime.now(UTC) > end:
            raise InputError(f"{path} expired on {end:%Y-%m-%d}: {member.name!r} needs a new `torchadmm identity`.")
        if datetime.now(UTC) < start:
            raise InputError(f"{path} is not valid until {start:%Y-%m-%d}: check this machine's clock.")
        return member

    @classmethod
    def of(cls, certificate: x509.Certificate) -> "Member":
        names = certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
        name = str(names[0].value) if names else ""
        return cls(name, certificate.public_bytes(serialization.Encoding.PEM), _der(certificate.public_key()))

    def verify(self, signature: bytes, message: bytes) -> bool:
        """Whether this member signed the message."""
        key = serialization.load_der_public_key(self.public_key)
        assert isinstance(key, ec.EllipticCurvePublicKey)
        try:
            key.verify(signature, _SIGNED + message, ec.ECDSA(hashes.SHA256()))
        except InvalidSignature:
            return False
        return True


class Identity:
    """A private key. The roster has its certificate."""

    def __init__(self, key: ec.EllipticCurvePrivateKey, path: FilePath) -> None:
        self.path = os.fspath(path)
        self.public_key = _der(key.public_key())
        self._key = key

    @classmethod
    def read(cls, path: FilePath) -> "Identity":
        text = _pem(path)
        try:
            key = serialization.load_pem_private_key(text, password=None)
        except TypeError as error:
            raise InputError(f"{path} is locked by a passphrase, which torchadmm cannot ask for.") from error
        except (ValueError, UnsupportedAlgorithm) as error:
            what = "is a certificate, not the .key file beside it" if b"CERTIFICATE" in text else "holds no private key"
            raise InputError(f"{path} {what}.") from error
        if not isinstance(key, ec.EllipticCurvePrivateKey) or not isinstance(key.curve, _CURVE):
            raise InputError(f"{path} was not made by `torchadmm identity`: it is not a P-256 key.")
        if os.name == "posix" and os.stat(path).st_mode & 0o044:
            warnings.warn(f"other users can read the private key {path}: chmod 600 it.", stacklevel=2)
        return cls(key, path)

    @classmethod
    def create(cls, stem: FilePath) -> "Identity":
        """Write `stem`.key and `stem`.pem, both or neither. The last part of `stem` is the party's name."""
        stem = os.fspath(stem)
        name = unicodedata.normalize("NFC", os.path.basename(stem))
        if name.lower().endswith((".key", ".pem")):
            raise InputError(f"give the name without {name[-4:]}: both {stem[:-4]}.key and .pem are written.")
        if not _is_name(name):
            raise InputError(
                f"{name[:80]!r} cannot be a name. Use letters and digits, joined by single spaces, dots, hyphens, "
                f"apostrophes or underscores, in at most {_MAX_NAME} bytes."
            )
        key = ec.generate_private_key(_CURVE())
        identity = cls(key, f"{stem}.key")
        storage.create(identity.path, identity.private_pem(), mode=0o600)
        try:
            storage.create(f"{stem}.pem", _certificate(key, name), mode=0o644)
        except BaseException:
            Path(identity.path).unlink()
            raise
        return identity

    def sign(self, message: bytes) -> bytes:
        """A signature of up to 72 bytes, for `Member.verify`."""
        return self._key.sign(_SIGNED + message, ec.ECDSA(hashes.SHA256()))

    def private_pem(self) -> bytes:
        form = serialization.PrivateFormat.PKCS8
        return self._key.private_bytes(serialization.Encoding.PEM, form, serialization.NoEncryption())


def _certificate(key: ec.EllipticCurvePrivateKey, name: str) -> bytes:
    subject, now = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)]), datetime.now(UTC)
    return (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - _SKEW)
        .not_valid_after(now + _LIFETIME)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(x509.KeyUsage(True, *[False] * 8), critical=True)  # digital signatures alone
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(TLS_NAME)]), critical=False)
        .sign(key, hashes.SHA256())
        .public_bytes(serialization.Encoding.PEM)
    )


def _is_ours(certificate: x509.Certificate) -> bool:
    """Whether it is self-signed and can sign no other. To trust such a certificate in TLS is to pin it.

    The key's usage decides that: gRPC lets a trusted certificate sign others even if it says that it is no authority.
    """
    key = certificate.public_key()
    try:
        certificate.verify_directly_issued_by(certificate)
        signs = certificate.extensions.get_extension_for_class(x509.KeyUsage).value.key_cert_sign
        hosts = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (ValueError, TypeError, InvalidSignature, x509.ExtensionNotFound):
        return False
    p256 = isinstance(key, ec.EllipticCurvePublicKey) and isinstance(key.curve, _CURVE)
    return p256 and not signs and x509.DNSName(TLS_NAME) in hosts


def _is_name(name: str) -> bool:
    letters = "".join(letter for letter in name if not unicodedata.category(letter).startswith("M"))  # not accents
    return bool(_NAME.fullmatch(letters)) and len(name.encode()) <= _MAX_NAME


def _der(key: CertificatePublicKeyTypes) -> bytes:
    return key.public_bytes(serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo)


def _pem(path: FilePath) -> bytes:
    """A file's text, without what e-mail and editors add."""
    text = read_small_text(path, _MAX_BYTES, "a key or certificate")
    return "\n".join(" ".join(line.split()) for line in text.split("\n") if line.strip()).encode()
