"""A node's private channels to its peers, over a relay that nobody trusts.

Each pair agrees on a secret by X25519. A peer payload is AES-256-GCM ciphertext whose associated
data names the run, the step, the sender and the receiver, so it opens nowhere else.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.secure.randomness import derive

_NONCE_BYTES = 12


class BrokenSealError(Exception):
    """A sealed payload was altered, or was made for another place."""


def seal(key: bytes, fields: wire.Fields, place: bytes) -> bytes:
    # A random nonce needs no counter that a crash could set back.
    nonce = os.urandom(_NONCE_BYTES)
    return nonce + AESGCM(key).encrypt(nonce, wire.encode(fields), place)


def unseal(key: bytes, sealed: Any, place: bytes) -> wire.Fields:
    try:
        view = memoryview(sealed)
        return wire.decode(AESGCM(key).decrypt(view[:_NONCE_BYTES], view[_NONCE_BYTES:], place))
    except (InvalidTag, TypeError, ValueError):
        raise BrokenSealError from None


def new_exchange_key() -> tuple[bytes, bytes]:
    """A fresh X25519 key: its private half, and the public half to announce."""
    key = X25519PrivateKey.generate()
    return key.private_bytes_raw(), key.public_key().public_bytes_raw()


def pair_secrets(private: bytes, announced: Sequence[bytes], run: bytes) -> list[bytes]:
    """The secret that this node shares with each announced key, its own included."""
    key = X25519PrivateKey.from_private_bytes(private)
    return [
        derive(key.exchange(X25519PublicKey.from_public_bytes(each)), run) for each in announced
    ]


@dataclass(frozen=True)
class Channels:
    """The channels of node `index` in the run whose announcements hash to `run`."""

    index: int
    run: bytes
    secrets: Sequence[bytes] = field(repr=False)

    def key(self, peer: int, *purpose: str | int) -> bytes:
        """A key that only this node and `peer` can derive."""
        return derive(self.secrets[peer], *purpose)

    def seal(self, receiver: int, step: int, fields: wire.Fields) -> bytes:
        return seal(self.key(receiver, "mail"), fields, self._place(step, self.index, receiver))

    def open(self, sender: int, step: int, sealed: Any) -> wire.Fields:
        return unseal(self.key(sender, "mail"), sealed, self._place(step, sender, self.index))

    def _place(self, step: int, sender: int, receiver: int) -> bytes:
        return wire.encode({"run": self.run, "step": step, "from": sender, "to": receiver})
