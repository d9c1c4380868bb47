"""The roster bundle: one file with all that a node must know of its federation.

The coordinator hands it out, but need not be trusted for it: the owners compare its fingerprint
among themselves.
"""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from hashlib import sha256
from itertools import combinations
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes

from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.deploy import certificates
from flwr_vertical_gmm.deploy.address import Address
from flwr_vertical_gmm.deploy.cards import NodeCard
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.formats import VERSION_KEY, Format
from flwr_vertical_gmm.secure.identity import CARD, Card, require_separate_owners

_REMEDY = "Ask the coordinator for the file that `vgmm coordinator roster` writes."
_FORMAT = Format("roster bundle", 2, _REMEDY, CARD.encoding, most_bytes=1 << 20)
_LEGAL_FORMS = re.compile(
    r"( (ltd|limited|plc|llc|llp|lp|inc|incorporated|corp|corporation|co|company|pty|gmbh|ag|kg|se"
    r"|sa|sas|sarl|spa|srl|sl|bv|nv|ab|as|asa|aps|oy|oyj))+$"
)


@dataclass(frozen=True)
class RosterBundle:
    """The coordinator's address and certificate (its `ca.crt`), and every member's card."""

    address: str
    certificate: bytes
    cards: tuple[NodeCard, ...]

    @property
    def fingerprint(self) -> str:
        return federation_fingerprint((each.card for each in self.cards), self.certificate)

    def save(self, path: Path) -> None:
        """The bundle has the version of its newest card."""
        cards = [card.document() for card in self.cards]
        version = {VERSION_KEY: max((card[VERSION_KEY] for card in cards), default=1)}
        coordinator = {"address": self.address, "certificate": self.certificate.decode()}
        _FORMAT.write(path, version | coordinator | {"cards": cards})

    @classmethod
    def load(cls, path: Path) -> "RosterBundle":
        """Each card is signed by its own key, and no two have a name, key or owner in common."""
        with _FORMAT.opened(path) as fields:
            address = str(Address.of(fields["address"]))
            certificate = certificates.plain_pem(fields["certificate"].encode())
            offered = list(map(NodeCard.parse, fields["cards"]))
        cards = tuple(each.verified(f"A card in {path}") for each in offered)
        for one, other in combinations(cards, 2):
            if collide(one, other):
                raise InputError(
                    f"In {path}, {one.card.name!r} and {other.card.name!r} have the same name or "
                    "the same key. Ask the coordinator for a new bundle."
                )
        require_separate_owners(each.card for each in cards)
        return cls(address, certificate, cards)


def federation_fingerprint(cards: Iterable[Card], authority: bytes) -> str:
    """The same for two owners only if they know the same members and trust the same coordinator.

    It is a whole digest. Whoever makes the bundles could search for two that share a short one.
    """
    members = sorted((card.name, card.public_key.hex(), *card.claims) for card in cards)
    trusted = [
        each.fingerprint(hashes.SHA256()).hex()
        for each in x509.load_pem_x509_certificates(authority)
    ]
    digits = sha256(json.dumps(["vgmm federation", members, trusted]).encode()).hexdigest()
    return " ".join(digits[first : first + 4] for first in range(0, len(digits), 4))


def collide(one: NodeCard, other: NodeCard) -> bool:
    """Whether two cards cannot be in one federation."""
    return (
        one.card.name.casefold() == other.card.name.casefold()
        or one.card.public_key == other.card.public_key
        or one.supernode_key == other.supernode_key
    )


def doubts_about(cards: Sequence[Card], served: Mapping[str, str]) -> Iterator[str]:
    """Signs that one party has two nodes. `served` has each farm's node in the current model."""
    for one, other in combinations(cards, 2):
        owners = one.owner or one.name, other.owner or other.name
        short, long = sorted(map(_plain_words, owners), key=len)
        if short and (long[: len(short)] == short or "".join(short) == "".join(long)):
            yield (
                f"The nodes {one.name!r} and {other.name!r} have owners with similar names, "
                f"{owners[0]!r} and {owners[1]!r}. Make sure that they are independent: one "
                "company with two nodes could learn the others' data."
            )
    for card in cards:
        for farm, node in served.items():
            if node != card.name and names.folded(farm) == names.folded(card.name):
                yield (
                    f"The node {card.name!r} has the name of a farm that the current model has "
                    f"from {node!r}. Make sure that the farm has changed hands, and that this is "
                    "no second node of that owner."
                )


def _plain_words(owner: str) -> list[str]:
    """Without punctuation or a company's legal form, such as `Ltd.` or `A/S`."""
    words = re.findall(r"[^\W_]+", re.sub(r"[./'\u2019]", "", names.folded(owner)))
    return _LEGAL_FORMS.sub("", " ".join(words)).split()
