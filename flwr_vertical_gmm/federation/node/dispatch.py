"""A node's answer to one whole request: join a session, take a protocol's step, or commit."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from hashlib import sha256

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.errors import InputError, RefusalError
from flwr_vertical_gmm.farm_columns import Table
from flwr_vertical_gmm.federation import handshake
from flwr_vertical_gmm.federation.handshake import ANNOUNCE, COMMIT, Announcement
from flwr_vertical_gmm.federation.node import admission
from flwr_vertical_gmm.federation.node.context import LOCAL, NodeContext
from flwr_vertical_gmm.federation.node.fit_limits import Intake, NodeFitLimits, row_digests
from flwr_vertical_gmm.federation.node.resources import Resources
from flwr_vertical_gmm.federation.node.session_state import SessionState
from flwr_vertical_gmm.model import FarmModel, part_from
from flwr_vertical_gmm.protocols import protocol_named, state_keys
from flwr_vertical_gmm.protocols.base import out_of_order
from flwr_vertical_gmm.protocols.session import FIT, Member, Session
from flwr_vertical_gmm.secure.channels import new_exchange_key, pair_secrets
from flwr_vertical_gmm.secure.identity import Card
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.settings.parsing import settings_from
from flwr_vertical_gmm.wire import Fields

# 150 years of 5-minute rows. Finding the common rows takes memory for every slot.
MOST_SLOTS = 1 << 24
# Sums of squares over all rows must stay finite.
_LARGEST_VALUE = 1e100


class Dispatcher:
    def __init__(
        self,
        own: Resources,
        roster: Callable[[], Mapping[str, Card]],
        state: SessionState,
        purpose: str,
    ) -> None:
        self._own, self._roster, self._state, self._purpose = own, roster, state, purpose

    def answer(self, request: Fields, run_id: int) -> Fields:
        step_name, state = request["name"], self._state
        if state.step == 0:
            _require_order(step_name, step_name == ANNOUNCE)
            return self._announce(request["fields"], run_id)
        if step_name == COMMIT:
            _require_order(step_name, "kept model" in state)
            self._own.models.promote()
            state.clear()
            return {}
        _require_order(step_name, "session terms" in state)
        session = (
            self._join(request["announced"]) if state.step_name == ANNOUNCE else self._session()
        )
        node = protocol_named(session.settings.protocol.name).node
        previous = self._purpose if state.step_name == ANNOUNCE else state.step_name
        _require_order(step_name, previous in node.FOLLOWS.get(step_name, ()))

        context = NodeContext(self._own, state, session, request["mail"])
        fields = getattr(node(context), step_name)(request["fields"])
        if not any(step_name in earlier for earlier in node.FOLLOWS.values()):
            state.clear()  # The session is over: its shares and keys go.
        if context.kept:
            state["kept model"] = fields["fingerprint"] = context.kept
        return {"fields": fields, "mail": list(context.outbox.items())}

    def _announce(self, terms: Fields, run_id: int) -> Fields:
        state, settings = self._state, settings_in(terms)
        held = self._own.models.held()
        if self._purpose == FIT:
            admission.screen(self._own, settings, terms["nodes"])
            member = self._trainee(settings, terms["nodes"])
        else:
            self._own.policy.check_protocol(settings.protocol, self._purpose)
            member = self._forecaster(held)
        state["session terms"] = terms
        state["private key"], public_key = new_exchange_key()
        seen = {"run": str(run_id), "session": state.session, "purpose": self._purpose, **terms}
        state["terms digest"] = digest = sha256(wire.encode(seen)).digest()
        model, pending = (each.fingerprint if each else None for each in held)
        layouts = [asdict(each.layout) if each else None for each in held]
        fitted = [each.membership if each else None for each in held]
        fitted_by = [(each.threshold, len(each.nodes)) if each else None for each in fitted]
        announcement = Announcement(member, digest, public_key, model, pending, layouts, fitted_by)
        state["own announcement"] = signed = announcement.signed_by(self._own.identity)
        return {"fields": signed}

    def _trainee(self, settings: Settings, nodes: int) -> Member:
        name = self._own.identity.name
        if self._own.holding is None:
            return Member(name, 0, (), 0)
        table = _checked(name, self._own.holding.table(settings.layout))
        proposal = self._state["proposal"] = admission.proposal_of(self._own, settings, nodes)
        kind = self._state["kind"] = Intake.kind_of(table, settings)
        table = Intake(self._own, settings, proposal, kind).brought(table)
        self._state["table digests"] = row_digests(np.asarray(table.readings))
        self._state["table values"] = np.asarray(table.values, dtype=np.float64)
        self._state["table slots"] = np.asarray(table.slots, dtype=np.int64)
        self._state.update({LOCAL + key: np.asarray(each) for key, each in table.local.items()})
        return Member(name, table.values.shape[1], table.views, table.grid_size)

    def _forecaster(self, held: list[FarmModel | None]) -> Member:
        """Its columns are settled in `_join`, once it is known which model serves."""
        if not any(held):
            self._own.models.current  # noqa: B018 (raises with the cause)
        return Member(self._own.identity.name, int(self._own.holding is not None), (), 0)

    def _join(self, signed: list[Fields]) -> Session:
        """Check everyone's announcement against the roster, and derive the pairs' secrets."""
        state, roster = self._state, self._roster()
        announcements = handshake.verified(signed, roster, state["terms digest"])
        names, nodes = [each.member.name for each in announcements], state["session terms"]["nodes"]
        absent = [repr(name) for name in roster if name not in names]
        if self._purpose == FIT and (absent or nodes != len(roster)):
            raise RefusalError(
                f"Its roster has {len(roster)} nodes, and the run has {len(names)} of {nodes}. "
                f"Missing: {', '.join(absent) or 'none'}. Start them, or agree on a new roster."
            )
        session = handshake.session_of(
            self._purpose, settings_in(state["session terms"]), nodes, announcements
        )
        if state["own announcement"] not in signed:
            raise RefusalError("Its own announcement was left out or replaced. Check the relay.")
        index = signed.index(state["own announcement"])
        if announcements[index].model_among(announcements) != announcements[index].model:
            self._own.models.promote()
        if self._purpose != FIT:
            state["serving model"] = announcements[index].model_among(announcements)
            self._own.models.keep_to(state["serving model"])
            parts = self._own.models.current.parts
            # A model of version 1 does not say how many helpers it had.
            nodes = max(session.nodes, len(parts), len(names))
            self._own.policy.check_terms(session.settings.protocol, nodes, self._purpose)
            session = session.with_parts(parts)
            state["session terms"] = handshake.terms_of(session.settings, session.nodes)
        else:
            if session.settings.model.warm_start:
                self._require_same_shape(session)
            NodeFitLimits(self._own, state, session).admit()
        run, keys = handshake.run_digest(signed), [each.key for each in announcements]
        state[state_keys.CHANNELS] = [index, run, pair_secrets(state.pop("private key"), keys, run)]
        state["session members"] = session.members
        return session

    def _session(self) -> Session:
        if self._purpose != FIT:
            self._own.models.keep_to(self._state["serving model"])
        terms = self._state["session terms"]
        members = tuple(
            Member(*part_from(*each[:3]), each[3]) for each in self._state["session members"]
        )
        return Session(self._purpose, settings_in(terms), terms["nodes"], members)

    def _require_same_shape(self, session: Session) -> None:
        model = self._own.models.current
        components = len(model.mixture.weights)
        if model.parts != session.parts or components != session.settings.model.n_components:
            raise RefusalError(
                f"A warm start needs the same farms, columns and {components} components as the "
                "model that it starts from. Use that model's settings, or fit from the start."
            )


def settings_in(terms: Fields) -> Settings:
    try:
        return settings_from(terms["settings"])
    except InputError as error:
        raise RefusalError(str(error)) from None  # It quotes only the coordinator's own settings.


def _require_order(step_name: str, allowed: bool) -> None:
    if not allowed:
        raise out_of_order(step_name)


def _checked(name: str, table: Table) -> Table:
    values, slots = table.values, table.slots
    if table.grid_size > MOST_SLOTS:
        raise RefusalError(
            f"The training period has more than {MOST_SLOTS:,} steps. Give it a later start."
        )
    # A farm with no rows goes on as one with gaps: to refuse would tell when it was down.
    if values.ndim != 2 or not values.shape[1] * table.grid_size or slots.shape != (len(values),):
        problem = "its table is not rows by columns, with at least one of each."
    elif not (np.abs(values) < _LARGEST_VALUE).all():
        problem = "its table holds NaN or infinity. Leave those rows out."
    elif (np.diff(slots, prepend=-1, append=table.grid_size) <= 0).any():
        problem = "its rows do not lie in order on the grid. Sort them and remove duplicates."
    else:
        return table
    raise InputError(f"Farm {name!r}: {problem}")
