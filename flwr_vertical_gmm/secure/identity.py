"""Who a node is: a lasting key, a public card for it, and a roster of the cards it trusts."""

import json
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import Any

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.files import file_name, write_atomically
from flwr_vertical_gmm.formats import require_version
from flwr_vertical_gmm.secure.randomness import KEY_BYTES, derive, new_key

FORMAT_VERSION = 1
_LARGEST_FILE = 1 << 16


@dataclass(frozen=True)
class Card:
    """What a node hands to its peers, by a route that they trust, before any run."""

    name: str
    public_key: bytes

    @property
    def fingerprint(self) -> str:
        """Short enough to compare over the telephone."""
        digits = sha256(self.public_key).hexdigest()
        return " ".join(digits[first : first + 4] for first in range(0, 32, 4))

    def signed(self, content: bytes, signature: Any) -> bool:
        try:
            Ed25519PublicKey.from_public_bytes(self.public_key).verify(signature, content)
        except (InvalidSignature, TypeError):
            return False
        return True

    def save_in(self, roster: Path) -> Path:
        path = roster / f"{file_name(self.name)}.json"
        write_atomically(path, _document(self.name, "public_key", self.public_key))
        return path

    @classmethod
    def load(cls, path: Path) -> "Card":
        return cls(*_read(path, "public_key", "card"))


@dataclass(frozen=True)
class Identity:
    """A node's name and the secret from which its lasting keys derive."""

    name: str
    secret: bytes = field(default_factory=new_key, repr=False)

    @property
    def card(self) -> Card:
        return Card(self.name, self._signer().public_key().public_bytes_raw())

    def sign(self, content: bytes) -> bytes:
        return self._signer().sign(content)

    def key(self, purpose: str) -> bytes:
        """A key that this node alone has, and has in every run."""
        return derive(self.secret, "own", purpose)

    def save(self, path: Path) -> None:
        write_atomically(path, _document(self.name, "secret", self.secret), private=True)

    @classmethod
    def load(cls, path: Path) -> "Identity":
        return cls(*_read(path, "secret", "identity file"))

    def _signer(self) -> Ed25519PrivateKey:
        return Ed25519PrivateKey.from_private_bytes(derive(self.secret, "signing"))


def load_roster(folder: Path) -> dict[str, Card]:
    """The cards in `folder` by name."""
    roster: dict[str, Card] = {}
    for path in sorted(folder.glob("[!.]*.json")):
        card = Card.load(path)
        for other in roster.values():
            if (card.name == other.name) != (card.public_key == other.public_key):
                raise InputError(
                    f"{path} and the card of {other.name!r} have the same name or the same key. "
                    "Remove the one that is out of date."
                )
        roster[card.name] = card
    return roster


def _document(name: str, label: str, key: bytes) -> str:
    fields = {"format_version": FORMAT_VERSION, "name": name, label: key.hex()}
    return json.dumps(fields, indent=2) + "\n"


def _read(path: Path, label: str, kind: str) -> tuple[str, bytes]:
    with path.open("rb") as file:
        content = file.read(_LARGEST_FILE)
    try:
        fields = json.loads(content)
        version = int(fields["format_version"])
        if version <= FORMAT_VERSION:
            name, key = fields["name"], bytes.fromhex(fields[label])
            if isinstance(name, str) and name and len(key) == KEY_BYTES:
                return name, key
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        version = FORMAT_VERSION
    require_version(path, version, FORMAT_VERSION)
    raise InputError(f"{path} is not a whole {kind}. Copy it again from its owner or a backup.")
