"""Taking the coordinator's roster bundle: who the members are, and where to connect."""

import re
import tomllib
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import tomli_w

from flwr_vertical_gmm.deploy import certificates
from flwr_vertical_gmm.deploy.documents import toml_text
from flwr_vertical_gmm.deploy.node.config_text import FORMAT_VERSION
from flwr_vertical_gmm.deploy.node.folder import CONFIG_FILE, NodeFolder
from flwr_vertical_gmm.deploy.roster import RosterBundle, doubts_about, federation_fingerprint
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.files import remove, write_atomically
from flwr_vertical_gmm.secure.identity import Card, load_roster, require_separate_owners

FORMER_FOLDER = "former"
_CARDS = "[!.]*.json"


class Change(NamedTuple):
    """What a bundle would change, whether the node must restart, and what to be wary of."""

    lines: list[str]
    restart: bool
    doubts: list[str]


def fingerprint_of(node: NodeFolder) -> str:
    """Of the federation as this node has it. All owners must find the same."""
    authority = certificates.read_authority(node.authority)
    return federation_fingerprint(load_roster(node.roster).values(), authority)


def change_by(node: NodeFolder, bundle: RosterBundle) -> Change:
    """Refuses a bundle that is not for this node."""
    own = node.card
    if own not in bundle.cards:
        raise InputError(
            "The bundle lacks this node's card as it is now. Send the file that `vgmm node card` "
            "writes to the coordinator, and ask for a new bundle once it is admitted."
        )
    require_own_farm_names(node, [each.card.name for each in bundle.cards])
    known = {card.name: card for card in _cards_in(node.roster).values() if card}
    lines = [f"Coordinator: {bundle.address}", f"Members: {len(bundle.cards)}"]
    for card in (each.card for each in bundle.cards):
        earlier = known.pop(card.name, None)
        note = "" if earlier == card else " (NEW KEY)" if earlier else " (new)"
        if not note and earlier and earlier.owner != card.owner:
            note = " (NEW OWNER)"
        if not note and earlier and earlier.guest != card.guest:
            note = " (NEW ROLE)"
        lines.append(f"  {card.label}{' (this node)' if card == own.card else note}")
    if known:
        lines.append(f"Leaving: {', '.join(sorted(known))}")
    trusted = node.authority.read_bytes() if node.authority.exists() else None
    moved = node.config.coordinator != bundle.address or trusted != bundle.certificate
    if restart := moved and node.config.coordinator is not None:
        lines.append("The coordinator's address or certificate is new.")
    model = None
    with suppress(InputError):  # A damaged model must not keep a node from joining.
        model = node.model()
    doubts = doubts_about([each.card for each in bundle.cards], model.owners if model else {})
    return Change(lines, restart, list(doubts))


def require_own_farm_names(node: NodeFolder, members: Collection[str]) -> None:
    if taken := sorted(node.farms.keys() & set(members) - {node.identity.name}):
        raise InputError(
            f"The farm {taken[0]!r} has the name of another member's node. Rename its table in "
            f"{CONFIG_FILE}, and keep its name in the data as read.farm."
        )


def require_same(bundle: RosterBundle, compared: str) -> None:
    if "".join(compared.lower().split()) != "".join(bundle.fingerprint.split()):
        raise InputError(
            "The bundle's fingerprint is not the one that you gave, so nothing was changed. "
            "Check your typing. If the owners' fingerprints differ, they got different bundles: "
            "ask the coordinator for a new one, and compare again."
        )


def install(node: NodeFolder, bundle: RosterBundle) -> None:
    """Make the roster exactly the bundle's. Other cards move to its folder `former`."""
    config = _edited(node.path / CONFIG_FILE, coordinator=bundle.address)
    wanted = {each.path_in(node.roster): each.card for each in bundle.cards}
    for path, card in _cards_in(node.roster).items():
        if card is None or wanted.get(path) != card:
            write_atomically(node.roster / FORMER_FOLDER / path.name, path.read_bytes())
            remove(path)
    for each in bundle.cards:
        each.save_in(node.roster)
    write_atomically(node.authority, bundle.certificate)
    if node.config.coordinator != bundle.address:
        write_atomically(node.path / CONFIG_FILE, config)


def write_card(node: NodeFolder, owner: str | None) -> NodeFolder:
    """Put the node's card into its roster. `owner` replaces the one in `node.toml`."""
    node = replace(node, config=replace(node.config, owner=owner)) if owner is not None else node
    own, cards = node.card.card, _cards_in(node.roster)
    require_separate_owners([own, *(card for card in cards.values() if card and card != own)])
    if owner is not None:
        path = node.path / CONFIG_FILE
        write_atomically(path, _edited(path, format_version=FORMAT_VERSION, owner=owner))
    for path, card in cards.items():
        if card == own and path != own.path_in(node.roster):
            remove(path)
    node.card.save_in(node.roster)
    return node


def _cards_in(roster: Path) -> dict[Path, Card | None]:
    """None is a damaged file, which a bundle mends."""
    cards: dict[Path, Card | None] = {}
    for path in roster.glob(_CARDS):
        try:
            cards[path] = Card.load(path)
        except InputError:
            cards[path] = None
    return cards


def _edited(path: Path, **values: str | int) -> str:
    """The file with those keys' lines changed, so that the owner's comments stay."""
    text = toml_text(path)
    for key, value in values.items():
        text = _with_key(text, key, value)
    return text


def _with_key(text: str, key: str, value: str | int) -> str:
    line = tomli_w.dumps({key: value}).strip()
    wanted = tomllib.loads(text) | {key: value}
    places = re.finditer(rf"^(?:# {key} = |[ \t]*{key}[ \t]*=)[^\r\n]*", text, re.MULTILINE)
    edits = [text[: at.start()] + line + text[at.end() :] for at in places]
    for edited in (*edits, f"{line}\n{text}"):
        with suppress(tomllib.TOMLDecodeError):
            if tomllib.loads(edited) == wanted:
                return edited
    raise InputError(f"{CONFIG_FILE} has its {key} in an unusual form. Write it as {line}.")
