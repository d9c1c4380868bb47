"""How a session begins: each node signs an announcement, and checks everyone else's."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from hashlib import sha256

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.model import part_from
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.session import FIT, Member, Session
from flwr_vertical_gmm.secure.identity import Card, Identity
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.wire import Fields

ANNOUNCE, COMMIT, CLOSE = "announce", "commit", "close"
OTHER_MODEL = "It lacks the federation's model. Restore its model file, or fit from the start."


def terms_of(settings: Settings, nodes: int) -> Fields:
    """What the strategy proposes. Its data paths and time-outs are no node's business."""
    groups = {name: asdict(getattr(settings, name)) for name in ("layout", "model", "protocol")}
    return {"settings": groups, "nodes": nodes}


@dataclass(frozen=True)
class Announcement:
    """What a node signs at the start of a session.

    Attributes:
        terms: The digest of the run, the session and the settings, as this node saw them.
        key: Its X25519 key for this session.
        model: The fingerprint of the model that it serves, if any.
        pending: The fingerprint of a model that waits for the other nodes, if any.
        layouts: The layouts of those two.
    """

    member: Member
    terms: bytes
    key: bytes
    model: str | None
    pending: str | None
    layouts: Sequence[Fields | None]

    def signed_by(self, identity: Identity) -> Fields:
        content = wire.encode(vars(self))
        return {"content": content, "signature": identity.sign(content)}

    @classmethod
    def of(cls, signed: Fields) -> "Announcement":
        fields = wire.decode(signed["content"])
        name, width, views, grid_size = fields.pop("member")
        return cls(Member(*part_from(name, width, views), grid_size), **fields)

    def model_among(self, everyone: Sequence["Announcement"]) -> str | None:
        """Once any node serves a new model, all have stored it, so this node can serve it too."""
        promoted = self.pending is not None and any(self.pending == each.model for each in everyone)
        return self.pending if promoted else self.model


def verified(
    signed: Sequence[Fields], roster: Mapping[str, Card], terms: bytes
) -> list[Announcement]:
    """The announcements, if each is signed by the roster's key for its name, on the same terms."""
    announcements = [Announcement.of(each) for each in signed]
    for announcement, each in zip(announcements, signed, strict=True):
        name = announcement.member.name
        if name not in roster:
            raise RefusalError(
                f"{name!r} is not in its roster. Give its owner that node's card, or run without."
            )
        if not roster[name].signed(each["content"], each["signature"]):
            raise RefusalError(
                f"The key announced for {name!r} is not the one in its roster. Compare the card's "
                "fingerprint with that node's owner: the relay may have swapped it."
            )
        if announcement.terms != terms:
            raise RefusalError(
                f"{name!r} was shown other settings or another run. Start the run again."
            )
    return announcements


def run_digest(signed: Sequence[Fields]) -> bytes:
    """Names the session in every peer payload. Nodes that saw different lists cannot talk."""
    return sha256(wire.encode({"announced": [each["content"] for each in signed]})).digest()


def session_of(
    purpose: str, settings: Settings, nodes: int, announcements: Sequence[Announcement]
) -> Session:
    """The session, if these members can hold one."""
    session = Session(purpose, settings, nodes, tuple(each.member for each in announcements))
    names = [member.name for member in session.members]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise RefusalError(f"Two nodes are named {twice[0]!r}. Stop one, or rename it.")
    if names != sorted(names):
        raise wire.wrong_shape()
    require_enough(settings, nodes, purpose, len(names))
    if len(session.farms) < (2 if purpose == FIT else 1):
        raise RefusalError("Too few of the nodes hold data. A fit needs two farms or more.")
    first = session.members[session.farms[0]]
    for member in (session.members[farm] for farm in session.farms):
        if (member.grid_size, len(member.views)) != (first.grid_size, len(first.views)):
            raise RefusalError(
                f"{member.name!r} and {first.name!r} do not lay out their rows alike. "
                "Give all nodes the same kind of data, and arrays the same number of rows."
            )
    needs_model = purpose != FIT or settings.model.warm_start
    if needs_model and (others := without_common_model(announcements)):
        raise RefusalError(f"{', '.join(map(repr, others))}: {OTHER_MODEL}")
    return session


def require_enough(settings: Settings, nodes: int, purpose: str, present: int) -> None:
    protocol = protocol_named(settings.protocol.name)
    if present < (least := protocol.least_nodes(settings.protocol, nodes, purpose)):
        remedy = (
            "Bring the others back" if present < nodes else "Add helper nodes, which need no data"
        )
        raise RefusalError(
            f"A {purpose} with threshold {protocol.threshold(settings.protocol, nodes)} needs "
            f"{least} nodes, and has {present}. {remedy}."
        )


def without_common_model(announcements: Sequence[Announcement]) -> list[str]:
    """The nodes that do not hold the model that most nodes hold."""
    models = {each.member.name: each.model_among(announcements) for each in announcements}
    usual = Counter(filter(None, models.values())).most_common(1)
    return [name for name, model in models.items() if not usual or model != usual[0][0]]
