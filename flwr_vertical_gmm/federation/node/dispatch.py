"""A node's answer to one whole request: join a session, take a protocol's step, or commit."""

from collections.abc import Callable, Mapping
from hashlib import sha256

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.errors import InputError, RefusalError
from flwr_vertical_gmm.federation import handshake
from flwr_vertical_gmm.federation.handshake import ANNOUNCE, COMMIT, Announcement, HeldModel
from flwr_vertical_gmm.federation.node import admission
from flwr_vertical_gmm.federation.node.agreements import is_own
from flwr_vertical_gmm.federation.node.intake import Brought
from flwr_vertical_gmm.federation.node.resources import Resources
from flwr_vertical_gmm.federation.node.serving import DrillOwner, ForecastOwner
from flwr_vertical_gmm.federation.node.session_state import SessionState
from flwr_vertical_gmm.federation.node.sums import agreements_of
from flwr_vertical_gmm.federation.node.training import FitOwner
from flwr_vertical_gmm.model import Part
from flwr_vertical_gmm.portfolio import Consent
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.session import DRILL, FIT, Member, Session
from flwr_vertical_gmm.protocols.steps import Node, State, out_of_order, take_step
from flwr_vertical_gmm.secure import damage
from flwr_vertical_gmm.secure.channels import Channels, new_exchange_key, pair_secrets
from flwr_vertical_gmm.secure.identity import Card
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.settings.parsing import settings_from
from flwr_vertical_gmm.wire import Fields


class Dispatcher(State):
    """Its state is what the node has agreed to.

    Attributes:
        terms: The settings and the size of the federation, until the session is over.
        seen: The digest of those, of the run and of the session.
        announced: The node's own signed announcement.
        private_key: Its X25519 key, until the channels are made.
        serving: The fingerprint of the model that a forecast uses.
        waits: Whether a fit has ended with a model that waits for the word to serve.
        drills: Whether a forecast is of dummy values.
    """

    terms: Fields | None = None
    seen: bytes
    announced: Fields
    private_key: bytes
    channels: Channels
    members: tuple[Member, ...]
    wary: bool = False
    guests: tuple[str, ...] = ()
    agreed: tuple[tuple[Consent, ...], ...] = ()
    serving: str
    waits: bool = False
    drills: bool = False

    def __init__(
        self,
        own: Resources,
        roster: Callable[[], Mapping[str, Card]],
        state: SessionState,
        purpose: str,
    ) -> None:
        super().__init__(state)
        self._own, self._roster, self._state, self._purpose = own, roster, state, purpose

    def answer(self, request: Fields, run_id: int) -> Fields:
        return damage.stamped(self._reply(request, run_id))

    def _reply(self, request: Fields, run_id: int) -> Fields:
        name, state = request["name"], self._state
        if state.step == 0 and name == ANNOUNCE:
            return {"fields": self._announce(request["fields"], run_id)}
        if name == COMMIT and self.waits:
            self._own.models.promote()
            state.clear()
            return {}
        if self.terms is None or name == COMMIT:
            raise out_of_order(name)
        if state.step_name == ANNOUNCE:
            session = self._join(request["announced"], self.terms)
        else:
            settings, nodes = settings_in(self.terms), self.terms["nodes"]
            session = Session(
                self._purpose, settings, nodes, self.members, 0, self.wary, self.guests, self.agreed
            )
        if self._purpose != FIT and not self._own.guest:
            self._own.models.keep_to(self.serving)
        serving = DrillOwner if self.drills else ForecastOwner
        owner = (FitOwner if self._purpose == FIT else serving)(state, self._own, session)
        node = Node(
            owner, self.channels, state, state.step + 1, request["fields"], dict(request["mail"])
        )
        fields = take_step(protocol_named(session.asked.protocol.name).order, node, name)
        reply: Fields = {"fields": fields, "mail": list(node.outbox.items())}
        if isinstance(owner, FitOwner) and owner.kept:
            self.waits, fields["fingerprint"] = True, owner.kept
        if isinstance(owner, ForecastOwner) and owner.failed:
            reply["failed"] = owner.failed
        if isinstance(owner, ForecastOwner) and owner.delivered:
            reply["delivered"] = True
        return reply

    def _announce(self, terms: Fields, run_id: int) -> Fields:
        own, settings, left_out = self._own, settings_in(terms), dict[str, str]()
        held = [None, None] if own.guest else own.models.held()
        if own.guest:
            member = Member(own.identity.name)
        elif self._purpose == FIT:
            admission.screen(own, settings, terms["nodes"])
            member, left_out = Brought(self.memory).gather(own, settings, terms["nodes"])
        else:
            own.policy.check_protocol(settings.protocol, self._purpose)
            # With no whole model, `current` raises with the cause.
            if not any(
                each.parts[0].views for each in [*filter(None, held)] or [own.models.current]
            ):
                raise RefusalError(
                    "Its model is of plain arrays, which have no times to forecast for. Condition "
                    "the model's mixture yourself, or fit with a FarmHolding."
                )
            # Their columns are settled in `_join`, once it is known which model serves.
            member = Member(own.identity.name, tuple(Part(farm, 0, ()) for farm in own.holdings))
        self.terms, (self.private_key, public_key) = terms, new_exchange_key()
        seen = {"run": str(run_id), "session": self._state.session, "purpose": self._purpose}
        self.seen = sha256(wire.encode(seen | terms)).digest()
        model, pending = (HeldModel.of(each) if each else None for each in held)
        self.drills = bool(terms.get(DRILL))
        agreed = () if self._purpose == FIT or self.drills else agreements_of(own).values()
        shared = tuple(each.consent for each in agreed if not is_own(each.portfolio, own))
        stance = own.policy.trust_coordinator, own.guest, shared
        announcement = Announcement(
            member, self.seen, public_key, model, pending, left_out, *stance
        )
        self.announced = announcement.signed_by(own.identity)
        return self.announced

    def _join(self, signed: list[Fields], terms: Fields) -> Session:
        """Check everyone's announcement against the roster, and derive the pairs' secrets."""
        own, roster, nodes = self._own, self._roster(), terms["nodes"]
        announcements = handshake.verified(signed, roster, self.seen)
        names = [each.member.name for each in announcements if not each.guest]
        roster = {name: card for name, card in roster.items() if not card.guest}
        absent = [repr(name) for name in roster if name not in names]
        if self._purpose == FIT and (absent or nodes != len(roster)):
            raise RefusalError(
                f"Its roster has {len(roster)} nodes, and the run has {len(names)} of {nodes}. "
                f"Missing: {', '.join(absent) or 'none'}. Start them, or agree on a new roster."
            )
        session = handshake.session_of(self._purpose, settings_in(terms), nodes, announcements)
        if self.announced not in signed:
            raise RefusalError("Its own announcement was left out or replaced. Check the relay.")
        index = signed.index(self.announced)
        if (serving := announcements[index].serving(announcements)) is not announcements[
            index
        ].model:
            own.models.promote()
        if self._purpose == FIT:
            FitOwner(self.memory, own, session).admit()
        elif own.guest:
            self.terms = handshake.terms_of(session.asked, session.nodes)
        else:
            assert serving is not None
            self.serving = serving.fingerprint
            own.models.keep_to(self.serving)
            model = own.models.current
            # A model of version 1 does not say how many helpers it had.
            nodes = max(session.nodes, len(set(model.owners.values())), len(names))
            own.policy.check_terms(session.asked.protocol, nodes, self._purpose)
            own.policy.check_pins(session.asked, final=True, nodes=nodes, purpose=self._purpose)
            session = session.with_parts(model.parts, model.owners)
            self.terms = handshake.terms_of(session.asked, session.nodes)
        run, keys = handshake.run_digest(signed), [each.key for each in announcements]
        self.channels = Channels(index, run, pair_secrets(self.private_key, keys, run))
        self.members, self.wary = session.members, session.wary
        self.guests, self.agreed = session.guests, session.agreed
        del self.private_key, self.announced
        return session


def settings_in(terms: Fields) -> Settings:
    try:
        return settings_from(terms["settings"])
    except InputError as error:
        raise RefusalError(str(error)) from None  # It quotes only the coordinator's own settings.
