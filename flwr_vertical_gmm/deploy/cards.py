"""A node's public card. Peers read the identity on it, and the coordinator the SuperNode's key."""

import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.files import file_name, write_atomically
from flwr_vertical_gmm.formats import require_version
from flwr_vertical_gmm.secure.identity import FORMAT_VERSION, Card, Identity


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
    def of(cls, identity: Identity, key: ec.EllipticCurvePublicKey) -> "NodeCard":
        text = key.public_bytes(serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH)
        signature = identity.sign(_statement(identity.name, text.decode()))
        return cls(identity.card, text.decode(), signature)

    @property
    def key(self) -> ec.EllipticCurvePublicKey:
        key = serialization.load_ssh_public_key(self.supernode_key.encode())
        if not isinstance(key, ec.EllipticCurvePublicKey):
            raise ValueError("Flower takes only keys on a NIST curve.")
        return key

    def path_in(self, folder: Path) -> Path:
        return folder / f"{file_name(self.card.name)}.json"

    def document(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "name": self.card.name,
            "public_key": self.card.public_key.hex(),
            "supernode_key": self.supernode_key,
            "signature": self.signature.hex(),
        }

    def save_in(self, folder: Path) -> Path:
        write_atomically(self.path_in(folder), json.dumps(self.document(), indent=2) + "\n")
        return self.path_in(folder)

    @classmethod
    def load(cls, path: Path) -> "NodeCard":
        Card.load(path)  # It names what is wrong with a file that is no card at all.
        return cls.parse(json.loads(path.read_bytes()), str(path))

    @classmethod
    def parse(cls, fields: Any, source: str) -> "NodeCard":
        """The card in a `document`, if its owner signed it. `source` names it in an error."""
        name = fields.get("name") if isinstance(fields, dict) else None
        if not isinstance(name, str) or not name or type(fields.get("format_version")) is not int:
            raise InputError(f"{source} is not a whole card. Copy it again from its owner.")
        require_version(source, fields["format_version"], FORMAT_VERSION)
        with suppress(ValueError, KeyError, TypeError, AttributeError, UnsupportedAlgorithm):
            card = Card(name, bytes.fromhex(fields["public_key"]))
            parsed = cls(card, fields["supernode_key"], bytes.fromhex(fields["signature"]))
            if card.signed(_statement(name, parsed.supernode_key), parsed.signature) and parsed.key:
                return parsed
        raise InputError(
            f"{source} is not the card that {name!r} signed. "
            "Ask its owner for the file that `vgmm node init` wrote, and leave it unchanged."
        )


def _statement(name: str, supernode_key: str) -> bytes:
    """The identity signs this, so that one fingerprint vouches for the whole card."""
    return json.dumps(["vgmm node card", name, supernode_key]).encode()
