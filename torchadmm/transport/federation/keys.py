"""The secrets of one run: masks for sums (Bonawitz et al., 2017), and sealed messages between the sites.

Each site offers a fresh X25519 key, signed by its identity. All the offers together name the run, and HKDF binds every
key to that name. Each site also draws a seed, which reaches the others inside its first sealed message. A site seals
under its own seed, and the first site's seed gives the mask that hides a sum from the hub.

A key meets each round's number once, as its nonce. The caller counts the rounds.
"""

import secrets
from collections.abc import Sequence
from hashlib import sha256

import numpy as np

from torchadmm.errors import PeerError
from torchadmm.transport.federation import extra
from torchadmm.transport.federation.identity import Identity
from torchadmm.transport.federation.roster import Roster

with extra.required():
    from cryptography.exceptions import InvalidTag
    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM
    from cryptography.hazmat.primitives.hashes import SHA256
    from cryptography.hazmat.primitives.kdf.hkdf import HKDF

_KEY, _TAG = 32, 16  # bytes


class Offer:
    """A site's fresh key, for one run."""

    def __init__(self, roster: Roster, identity: Identity) -> None:
        self.rank, self.private = roster.rank_of(identity), X25519PrivateKey.generate()
        public = self.private.public_key().public_bytes_raw()
        self.signed = public + identity.sign(_claim(roster, self.rank, public))


class Keys:
    def __init__(self, roster: Roster, own: Offer, offers: Sequence[bytes]) -> None:
        """`offers` must hold this site's own, so the run's name is new even if the hub replays the others."""
        self._rank, self._roster = own.rank, roster
        publics = [offer[:_KEY] for offer in offers]
        for k, (site, offer) in enumerate(zip(roster.sites, offers, strict=True)):
            if not site.verify(offer[_KEY:], _claim(roster, k, publics[k])) or (k == own.rank and offer != own.signed):
                raise self._forged(k, "key")
        self._run = sha256(b"".join(_claim(roster, k, each) for k, each in enumerate(publics))).digest()
        shared = {k: self._exchange(own.private, k, each) for k, each in enumerate(publics) if k != own.rank}
        self._masks = {k: self._derive(secret, b"mask") for k, secret in shared.items()}
        self._envelopes = {k: AESGCM(self._derive(secret, b"envelope")) for k, secret in shared.items()}
        self._seed = secrets.token_bytes(_KEY)
        self._seals = [AESGCM(self._derive(self._seed, b"seal"))] * len(publics)  # the others' come with their seeds
        self._veil = b""

    @property
    def introduced(self) -> bool:
        """Whether the seeds have gone round, as they must before a sum."""
        return bool(self._veil)

    def seal(self, message: bytes, turn: int) -> bytes:
        nonce = _nonce(self._rank, turn)
        envelopes = () if self.introduced else self._envelopes.values()
        seeds = b"".join(envelope.encrypt(nonce, self._seed, self._run) for envelope in envelopes)
        return seeds + self._seals[self._rank].encrypt(nonce, message, self._run)

    def open(self, sealed: Sequence[bytes], turn: int) -> list[bytes]:
        """Every site's message."""
        if not self.introduced:
            seeds = [self._seed_of(k, each, turn) for k, each in enumerate(sealed)]
            self._seals = [AESGCM(self._derive(seed, b"seal")) for seed in seeds]
            self._veil = self._derive(seeds[0], b"veil")
            sealed = [each[len(self._envelopes) * (_KEY + _TAG) :] for each in sealed]
        return [self._opened(seal, k, sealed[k], turn) for k, seal in enumerate(self._seals)]

    def masks(self, turn: int) -> "Masks":
        """Of each pair of sites, one adds what the other takes away. So only the veil is left in the hub's total."""
        added = [key for k, key in self._masks.items() if k > self._rank] + [self._veil] * (self._rank == 0)
        return Masks(added, [key for k, key in self._masks.items() if k < self._rank], turn)

    def unveiling(self, turn: int) -> "Masks":
        return Masks([], [self._veil], turn)

    def _seed_of(self, sender: int, sealed: bytes, turn: int) -> bytes:
        if sender == self._rank:
            return self._seed
        start = (self._rank - (sender < self._rank)) * (_KEY + _TAG)  # a sender has no envelope for itself
        return self._opened(self._envelopes[sender], sender, sealed[start : start + _KEY + _TAG], turn)

    def _opened(self, cipher: AESGCM, sender: int, sealed: bytes, turn: int) -> bytes:
        try:
            return cipher.decrypt(_nonce(sender, turn), sealed, self._run)
        except InvalidTag:
            raise self._forged(sender, "message") from None

    def _exchange(self, private: X25519PrivateKey, peer: int, public: bytes) -> bytes:
        try:
            return private.exchange(X25519PublicKey.from_public_bytes(public))
        except ValueError:  # a point of small order, which would make the secret public
            raise PeerError(f"{self._roster.named(peer)} signed a key that cannot be used.") from None

    def _derive(self, secret: bytes, purpose: bytes) -> bytes:
        return HKDF(SHA256(), _KEY, salt=self._run, info=purpose).derive(secret)

    def _forged(self, sender: int, what: str) -> PeerError:
        return PeerError(f"the hub passed on a {what} that {self._roster.named(sender)} did not send in this round.")


class Masks:
    """Streams of uniform digits for one round, from AES in counter mode."""

    def __init__(self, added: list[bytes], subtracted: list[bytes], turn: int) -> None:
        start = modes.CTR(turn.to_bytes(8, "big") + bytes(8))
        signed = [(np.add, key) for key in added] + [(np.subtract, key) for key in subtracted]
        self._streams = [(sign, Cipher(algorithms.AES(key), start).encryptor()) for sign, key in signed]

    def apply(self, digits: np.ndarray) -> np.ndarray:
        """In place, with the next digits of each stream."""
        zeros, buffer = bytes(4 * digits.size), bytearray(4 * digits.size + 15)  # the library wants a block to spare
        mask = np.frombuffer(buffer, "<u4", digits.size).reshape(digits.shape)
        for sign, stream in self._streams:
            stream.update_into(zeros, buffer)
            sign(digits, mask, out=digits)
        return digits


def _claim(roster: Roster, rank: int, public: bytes) -> bytes:
    return b"torchadmm run key 1\0" + roster.digest + rank.to_bytes(4, "big") + public


def _nonce(sender: int, turn: int) -> bytes:
    return sender.to_bytes(4, "big") + turn.to_bytes(8, "big")
