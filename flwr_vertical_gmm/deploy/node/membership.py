"""Taking the coordinator's roster bundle: who the members are, and where to connect."""

import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import tomli_w

from flwr_vertical_gmm.deploy import certificates
from flwr_vertical_gmm.deploy.documents import toml_text
from flwr_vertical_gmm.deploy.node.folder import CONFIG_FILE, NodeFolder
from flwr_vertical_gmm.deploy.roster import RosterBundle, federation_fingerprint
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.files import write_atomically
from flwr_vertical_gmm.secure.identity import Card, load_roster

FORMER_FOLDER = "former"
_CARDS = "[!.]*.json"
_ADDRESS_LINE = re.compile(r"^(?:# coordinator = |[ \t]*coordinator[ \t]*=)[^\r\n]*", re.MULTILINE)


class Change(NamedTuple):
    """What a bundle would change, in lines for the owner, and whether the node must restart."""

    lines: list[str]
    restart: bool


def fingerprint_of(node: NodeFolder) -> str:
    """Of the federation as this node has it. All owners must find the same."""
    authority = certificates.read_authority(node.authority)
    return federation_fingerprint(load_roster(node.roster).values(), authority)


def change_by(node: NodeFolder, bundle: RosterBundle) -> Change:
    """Refuses a bundle that is not for this node."""
    own = node.card
    if own not in bundle.cards:
        raise InputError(
            f"The bundle lacks this node's card. Send {own.path_in(node.roster)} to the "
            "coordinator, and ask for a new bundle once it is admitted."
        )
    known = {card.name: card for card in _cards_in(node.roster).values() if card}
    lines = [f"Coordinator: {bundle.address}", f"Members: {len(bundle.cards)}"]
    for card in (each.card for each in bundle.cards):
        earlier = known.pop(card.name, None)
        note = "" if earlier == card else " (NEW KEY)" if earlier else " (new)"
        lines.append(f"  {card.name}{' (this node)' if card == own.card else note}")
    if known:
        lines.append(f"Leaving: {', '.join(sorted(known))}")
    trusted = node.authority.read_bytes() if node.authority.exists() else None
    moved = node.config.coordinator != bundle.address or trusted != bundle.certificate
    if restart := moved and node.config.coordinator is not None:
        lines.append("The coordinator's address or certificate is new.")
    return Change(lines, restart)


def require_same(bundle: RosterBundle, compared: str) -> None:
    if "".join(compared.lower().split()) != "".join(bundle.fingerprint.split()):
        raise InputError(
            "The bundle's fingerprint is not the one that you gave, so nothing was changed. "
            "Check your typing. If the owners' fingerprints differ, they got different bundles: "
            "ask the coordinator for a new one, and compare again."
        )


def install(node: NodeFolder, bundle: RosterBundle) -> None:
    """Make the roster exactly the bundle's. Other cards move to its folder `former`."""
    config = _with_address(node.path / CONFIG_FILE, bundle.address)
    wanted = {each.path_in(node.roster): each.card for each in bundle.cards}
    for path, card in _cards_in(node.roster).items():
        if card is None or wanted.get(path) != card:
            write_atomically(node.roster / FORMER_FOLDER / path.name, path.read_bytes())
            path.unlink()
    for each in bundle.cards:
        each.save_in(node.roster)
    write_atomically(node.authority, bundle.certificate)
    if node.config.coordinator != bundle.address:
        write_atomically(node.path / CONFIG_FILE, config)


def _cards_in(roster: Path) -> dict[Path, Card | None]:
    """None is a damaged file, which a bundle mends."""
    cards: dict[Path, Card | None] = {}
    for path in roster.glob(_CARDS):
        try:
            cards[path] = Card.load(path)
        except InputError:
            cards[path] = None
    return cards


def _with_address(path: Path, address: str) -> str:
    """The file with that one line changed, so that the owner's comments stay."""
    text, line = toml_text(path), tomli_w.dumps({"coordinator": address}).strip()
    wanted = tomllib.loads(text) | {"coordinator": address}
    edits = [text[: at.start()] + line + text[at.end() :] for at in _ADDRESS_LINE.finditer(text)]
    for edited in (*edits, f"{line}\n{text}"):
        with suppress(tomllib.TOMLDecodeError):
            if tomllib.loads(edited) == wanted:
                return edited
    raise InputError(f"{path} has its address in an unusual form. Write it as {line}.")
