"""Who a node is: a lasting key, a public card for it, and a roster of the cards it trusts."""

import json
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from hashlib import sha256
from itertools import combinations
from pathlib import Path
from typing import Any

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from flwr_vertical_gmm.errors import InputError, RefusalError
from flwr_vertical_gmm.files import file_name
from flwr_vertical_gmm.formats import VERSION_KEY, Encoding, Format
from flwr_vertical_gmm.secure.randomness import KEY_BYTES, derive, new_key
from flwr_vertical_gmm.wire import Fields

_REMEDY = "Copy it again from its owner or a backup."
# Cards travel by mail, which ASCII survives.
_ASCII = Encoding(lambda fields: json.dumps(fields, indent=2).encode() + b"\n", json.loads)
CARD = Format("card", 2, _REMEDY, _ASCII, most_bytes=1 << 16)
_IDENTITY = Format("identity file", 1, _REMEDY, private=True)


class SameOwnerError(RefusalError, InputError):
    """Two nodes have one owner. The text has nothing but what their cards say."""


@dataclass(frozen=True)
class Card:
    """What a node hands to its peers, by a route that they trust, before any run.

    Attributes:
        owner: Who the node says runs it. It is the same node whatever it says.
        guest: Whether it only receives totals. It takes part in no fit, and holds no share.
    """

    name: str
    public_key: bytes
    owner: str | None = field(default=None, compare=False)
    guest: bool = field(default=False, compare=False)

    @property
    def label(self) -> str:
        owned = f"{self.name}, owned by {self.owner}" if self.owner else self.name
        return f"{owned}, a guest" if self.guest else owned

    @property
    def claims(self) -> list[str]:
        """What it says beyond its name and key, for signatures and fingerprints."""
        return [self.owner or "", "guest"] if self.guest else [self.owner] if self.owner else []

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

    def document(self) -> Fields:
        """A card with no `claims` stays in version 1."""
        fields = {VERSION_KEY: 1, "name": self.name, "public_key": self.public_key.hex()}
        claims = {key: value for key in ("owner", "guest") if (value := getattr(self, key))}
        return fields | {VERSION_KEY: 2} | claims if claims else fields

    def path_in(self, roster: Path) -> Path:
        return roster / f"{file_name(self.name)}.json"

    def save_in(self, roster: Path) -> Path:
        CARD.write(self.path_in(roster), self.document())
        return self.path_in(roster)

    @classmethod
    def parse(cls, fields: Fields) -> "Card":
        if (owner := fields.get("owner")) is not None and not is_name(owner):
            raise ValueError
        return cls(*_name_and_key(fields, "public_key"), owner, fields.get("guest") is True)

    @classmethod
    def load(cls, path: Path) -> "Card":
        with CARD.opened(path) as fields:
            return cls.parse(fields)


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
        _IDENTITY.write(path, {"name": self.name, "secret": self.secret.hex()})

    @classmethod
    def load(cls, path: Path) -> "Identity":
        with _IDENTITY.opened(path) as fields:
            return cls(*_name_and_key(fields, "secret"))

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
    if any(card.owner for card in roster.values()):
        require_separate_owners(roster.values())
    return roster


def require_separate_owners(cards: Iterable[Card]) -> None:
    """The threshold counts nodes, so an owner with two would hold the shares of two parties."""
    for one, other in combinations(cards, 2):
        if _owner_key(one) == _owner_key(other):
            raise SameOwnerError(
                f"The nodes {one.name!r} and {other.name!r} have one owner, "
                f"{one.owner or other.owner or one.name!r}, who would count as two parties and "
                "could learn the others' data. Put all of an owner's farms on one node, and have "
                "an independent party run each helper."
            )


def is_name(text: str) -> bool:
    """Whether a node, a farm or an owner may be called so."""
    return bool(text) and text == text.strip() and text.isprintable()


def _owner_key(card: Card) -> str:
    """The same in any case, Unicode form and spacing. A card that names none is its own owner."""
    folded = unicodedata.normalize("NFKC", card.owner or card.name).casefold()
    return "".join(unicodedata.normalize("NFKC", folded).split())


def _name_and_key(fields: Fields, label: str) -> tuple[str, bytes]:
    name, key = fields["name"], bytes.fromhex(fields[label])
    if not (isinstance(name, str) and name and len(key) == KEY_BYTES):
        raise ValueError
    return name, key
