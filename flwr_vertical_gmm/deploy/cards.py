"""A node's public card. Peers read the identity on it, and the coordinator the SuperNode's key."""

import json
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.secure.identity import CARD, Card, Identity
from flwr_vertical_gmm.wire import Fields


@dataclass(frozen=True)
class NodeCard:
    """Its file is also a `Card`'s, so the same file goes into every roster.

    Attributes:
        supernode_key: In OpenSSH's form, as `flwr supernode register` takes it.
    """

    card: Card
    supernode_key: str
    signature: bytes

    @classmethod
    def of(
        cls,
        identity: Identity,
        key: ec.EllipticCurvePublicKey,
        owner: str | None = None,
        guest: bool = False,
    ) -> "NodeCard":
        text = key.public_bytes(serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH)
        card = replace(identity.card, owner=owner, guest=guest)
        return cls(card, text.decode(), identity.sign(_statement(card, text.decode())))

    @property
    def key(self) -> ec.EllipticCurvePublicKey:
        key = serialization.load_ssh_public_key(self.supernode_key.encode())
        if not isinstance(key, ec.EllipticCurvePublicKey):
            raise ValueError("Flower takes only keys on a NIST curve.")
        return key

    @property
    def flower_key(self) -> bytes:
        """As a SuperLink lists it."""
        return self.key.public_bytes(
            serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
        )

    def path_in(self, folder: Path) -> Path:
        return self.card.path_in(folder)

    def document(self) -> Fields:
        signed = {"supernode_key": self.supernode_key, "signature": self.signature.hex()}
        return self.card.document() | signed

    def save_in(self, folder: Path) -> Path:
        CARD.write(self.path_in(folder), self.document())
        return self.path_in(folder)

    @classmethod
    def parse(cls, fields: Fields) -> "NodeCard":
        """The card in a `document`. Nothing on it counts until it is `verified`."""
        signature = bytes.fromhex(fields.get("signature", ""))
        return cls(Card.parse(fields), str(fields.get("supernode_key")), signature)

    @classmethod
    def load(cls, path: Path) -> "NodeCard":
        with CARD.opened(path) as fields:
            card = cls.parse(fields)
        return card.verified(str(path))

    def verified(self, source: str) -> "NodeCard":
        """This card, if its node signed it. `source` names it in an error."""
        statement = _statement(self.card, self.supernode_key)
        with suppress(ValueError, UnsupportedAlgorithm):
            if self.card.signed(statement, self.signature) and self.key:
                return self
        raise InputError(
            f"{source} is not the card that {self.card.name!r} signed. "
            "Ask its owner for the file that `vgmm node init` wrote, and leave it unchanged."
        )


def _statement(card: Card, supernode_key: str) -> bytes:
    """The identity signs this, so that one fingerprint vouches for the whole card."""
    return json.dumps(["vgmm node card", card.name, supernode_key, *card.claims]).encode()
