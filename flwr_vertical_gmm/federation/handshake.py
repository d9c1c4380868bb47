"""How a session begins: each node signs an announcement, and checks everyone else's."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from hashlib import sha256
from typing import NamedTuple

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.disclosure.equations import Demand
from flwr_vertical_gmm.disclosure.history import History, period_of
from flwr_vertical_gmm.errors import InputError, RefusalError
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.portfolio import Consent
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.session import ARRAY_RIDGE, FIT, JOB_GROUPS, Member, Session
from flwr_vertical_gmm.secure.identity import Card, Identity
from flwr_vertical_gmm.settings import LayoutSettings, Settings
from flwr_vertical_gmm.settings.parsing import groups_of
from flwr_vertical_gmm.wire import Fields

CONSULT, ANNOUNCE, COMMIT, CLOSE = "consult", "announce", "commit", "close"
OTHER_MODEL = (
    "It lacks the federation's model. Restore that file, or fit without a warm start, as "
    "`vgmm coordinator refit` then does."
)


def terms_of(settings: Settings, nodes: int) -> Fields:
    """What the strategy proposes."""
    return {"settings": groups_of(settings, *JOB_GROUPS), "nodes": nodes}


def proposal_digest(
    settings: Settings, nodes: int, start: str | None, *, timed: bool = True
) -> bytes:
    """The same for two fits that must give the same model from the same data.

    It takes every setting that a node is sent, so a new one cannot be forgotten. It leaves out
    those at their defaults, so a new one does not change the digests of earlier fits either.

    Args:
        start: The fingerprint of the model from which a warm start begins.
        timed: Whether the layout matters, as it does not to plain arrays.
    """
    groups = groups_of(settings, *(each for each in JOB_GROUPS if timed or each != "layout"))
    if timed:
        groups["layout"]["start"], groups["layout"]["end"] = period_of(settings.layout)
    else:
        groups["model"].setdefault("reg_covar", ARRAY_RIDGE)
    for name, usual in groups_of(Settings(), *groups).items():
        groups[name] = {k: v for k, v in groups[name].items() if (k, v) not in usual.items()}
    return sha256(wire.encode({**groups, "nodes": nodes, "start": start})).digest()


class Advice(NamedTuple):
    """A node's answer when it is consulted before a fit. The strategy could know all of it.

    Attributes:
        model: The fingerprint of the model that it serves, which has `components`.
        farms: The names of those that it holds now.
        demands: What it would ask of a fit with one component, and with several. There are none
            if its ledger is empty.
        owners: How many owners it expects the fit to have.
    """

    trusts: bool
    model: str | None
    components: int
    farms: tuple[str, ...] = ()
    history: History = History((), ())
    demands: Sequence[Demand] = ()
    owners: int = 0


class HeldModel(NamedTuple):
    """What a node says of a model that it holds.

    Attributes:
        fitted_by: Its threshold and its number of nodes. A model of version 1 names neither.
        farms: The node's own farms in it.
    """

    fingerprint: str
    layout: LayoutSettings
    fitted_by: tuple[int, int] | None
    farms: list[str]

    @classmethod
    def of(cls, model: FarmModel) -> "HeldModel":
        fitted_by = model.membership and (model.membership.threshold, len(model.membership.nodes))
        farms = [farm for farm, owner in model.owners.items() if owner == model.name]
        return cls(model.fingerprint, model.layout, fitted_by, farms)


@dataclass(frozen=True)
class Announcement:
    """What a node signs at the start of a session.

    Attributes:
        terms: The digest of the run, the session and the settings, as this node saw them.
        key: Its X25519 key for this session.
        model: The one that it serves.
        pending: One that waits for the other nodes.
        left_out: Why each farm of its own that it does not bring to a fit is left out.
        trusts: Whether it trusts the coordinator. It is signed, so no relay can change the path.
        guest: Whether it only receives totals.
        portfolios: Those that it has agreed to, and that involve other nodes.
    """

    member: Member
    terms: bytes
    key: bytes
    model: HeldModel | None
    pending: HeldModel | None
    left_out: dict[str, str]
    trusts: bool
    guest: bool = False
    portfolios: tuple[Consent, ...] = ()

    @property
    def rank(self) -> tuple[bool, str]:
        """Its place in a session: the members by name, and then the guests in any order."""
        return self.guest, "" if self.guest else self.member.name

    def signed_by(self, identity: Identity) -> Fields:
        content = wire.encode(wire.plain(self))
        return {"content": content, "signature": identity.sign(content)}

    @classmethod
    def of(cls, signed: Fields) -> "Announcement":
        try:
            return wire.restored(cls, wire.decode(signed["content"]))
        except InputError:  # A layout or a portfolio that no honest node would have.
            raise wire.wrong_shape() from None

    def serving(self, everyone: Sequence["Announcement"]) -> HeldModel | None:
        """Once any node serves a new model, all have stored it, so this node can serve it too."""
        served = {each.model.fingerprint for each in everyone if each.model}
        return self.pending if self.pending and self.pending.fingerprint in served else self.model


def verified(
    signed: Sequence[Fields], roster: Mapping[str, Card], terms: bytes
) -> list[Announcement]:
    """The announcements, if each member's is signed by the roster's key, on the same terms.

    Forecasts must not wait until every owner has a new guest's card. So a guest that fails the
    check keeps its place, with no name and no portfolio, and nothing is sent to it.
    """
    announcements = [Announcement.of(each) for each in signed]
    for place, (announcement, each) in enumerate(zip(announcements, signed, strict=True)):
        try:
            _require_genuine(announcement, each, roster, terms)
        except RefusalError:
            if not announcement.guest:
                raise
            announcements[place] = replace(announcement, member=Member(""), portfolios=())
    return announcements


def _require_genuine(
    announcement: Announcement, signed: Fields, roster: Mapping[str, Card], terms: bytes
) -> None:
    name = announcement.member.name
    if name not in roster:
        raise RefusalError(
            f"{name!r} is not in its roster. Give its owner that node's card, or run without."
        )
    if not roster[name].signed(signed["content"], signed["signature"]):
        raise RefusalError(
            f"The key announced for {name!r} is not the one in its roster. Compare the card's "
            "fingerprint with that node's owner: the relay may have swapped it."
        )
    if announcement.guest != roster[name].guest:
        raise RefusalError(
            f"{name!r} is a guest by its card or by its own word, and not by both. Compare the "
            "federation's fingerprint with its owner."
        )
    if announcement.terms != terms:
        raise RefusalError(
            f"{name!r} was shown other settings or another run. Start the run again."
        )


def run_digest(signed: Sequence[Fields]) -> bytes:
    """Names the session in every peer payload. Nodes that saw different lists cannot talk."""
    return sha256(wire.encode({"announced": [each["content"] for each in signed]})).digest()


def session_of(
    purpose: str, settings: Settings, nodes: int, announcements: Sequence[Announcement]
) -> Session:
    """The session, if these members can hold one.

    A model serves at its own threshold, whatever has become of the roster since its fit.
    """
    everyone, announcements = announcements, [each for each in announcements if not each.guest]
    models = [each.serving(announcements) for each in announcements]
    if purpose != FIT and (
        fitted := [each.fitted_by for each in models if each and each.fitted_by]
    ):
        threshold, nodes = max(fitted)
        protocol = replace(settings.protocol, threshold=threshold or settings.protocol.threshold)
        settings = replace(settings, protocol=protocol)
    wary = not all(each.trusts for each in announcements)
    session = Session(purpose, settings, nodes, tuple(e.member for e in announcements), wary=wary)
    if takes_guests(purpose, settings):
        guests = tuple(each.member.name for each in everyone if each.guest)
        session = replace(session, guests=guests, agreed=tuple(e.portfolios for e in everyone))
    if twice := [name for name, count in Counter(session.names).items() if name and count > 1]:
        raise RefusalError(f"Two nodes are named {twice[0]!r}. Stop one, or rename it.")
    ranks = [each.rank for each in everyone]
    if ranks != sorted(ranks) or len(ranks) != len(session.names):
        raise wire.wrong_shape()
    require_enough(settings, nodes, purpose, len(session.members))
    if len(session.owners) < (2 if purpose == FIT else 1):
        raise RefusalError("Too few of the nodes hold data. A fit needs two owners' farms or more.")
    if purpose == FIT:
        _require_one_table(session)
    needs_model = purpose != FIT or settings.model.warm_start
    if needs_model and (others := without_common_model(announcements)):
        raise RefusalError(f"{', '.join(map(repr, others))}: {OTHER_MODEL}")
    return session


def takes_guests(purpose: str, settings: Settings) -> bool:
    return purpose != FIT and protocol_named(settings.protocol.name).totals is not None


def _require_one_table(session: Session) -> None:
    """Every farm has a name of its own, and all lay out their rows alike."""
    taken = {member.name: member for member in session.members}
    first = session.members[session.owners[0]]
    for member in session.members:
        names = [farm.name for farm in member.farms]
        if names != sorted(set(names)):
            raise wire.wrong_shape()
        for farm in member.farms:
            if (other := taken.setdefault(farm.name, member)) is not member:
                raise RefusalError(
                    f"{member.name!r} holds a farm named {farm.name!r}, and {other.name!r} uses "
                    "that name too. Rename one of them."
                )
            if (member.grid_size, len(farm.views)) != (first.grid_size, len(first.farms[0].views)):
                raise RefusalError(
                    f"{member.name!r} and {first.name!r} do not lay out their rows alike. "
                    "Give all nodes the same kind of data, and arrays the same number of rows."
                )


def require_enough(settings: Settings, nodes: int, purpose: str, present: int) -> None:
    protocol = protocol_named(settings.protocol.name)
    if present < (least := protocol.least_nodes(settings.protocol, nodes, purpose)):
        remedy = "Add helper nodes, which need no data and which independent parties must run"
        remedy = "Bring the others back" if present < nodes else remedy
        raise RefusalError(
            f"A {purpose} with threshold {protocol.threshold(settings.protocol, nodes)} needs "
            f"{least} nodes, and has {present}. {remedy}."
        )


def without_common_model(announcements: Sequence[Announcement]) -> list[str]:
    """The nodes that do not hold the model that most nodes hold."""
    serving = {
        each.member.name: each.serving(announcements) for each in announcements if not each.guest
    }
    models = {name: model and model.fingerprint for name, model in serving.items()}
    usual = Counter(filter(None, models.values())).most_common(1)
    return [name for name, model in models.items() if not usual or model != usual[0][0]]
