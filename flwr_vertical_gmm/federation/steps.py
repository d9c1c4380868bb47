"""A node's answer to one whole request: join a session, take a protocol's step, or commit."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from hashlib import sha256

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.errors import InputError, RefusalError
from flwr_vertical_gmm.federation import handshake
from flwr_vertical_gmm.federation.handshake import ANNOUNCE, COMMIT, Announcement
from flwr_vertical_gmm.federation.seat import LOCAL, Belongings, NodeSeat
from flwr_vertical_gmm.federation.store import Store
from flwr_vertical_gmm.model import FarmModel, part_from
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.session import FIT, Member, Session
from flwr_vertical_gmm.secure.channels import new_exchange_key, pair_secrets
from flwr_vertical_gmm.secure.identity import Card
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.settings.parsing import settings_from
from flwr_vertical_gmm.tables import Table
from flwr_vertical_gmm.wire import Fields

# 150 years of 5-minute rows. Finding the common rows takes memory for every slot.
MOST_SLOTS = 1 << 24
# Sums of squares over all rows must stay finite.
_LARGEST_VALUE = 1e100


class Steps:
    def __init__(
        self, own: Belongings, roster: Callable[[], Mapping[str, Card]], store: Store, purpose: str
    ) -> None:
        self._own, self._roster, self._store, self._purpose = own, roster, store, purpose

    def answer(self, request: Fields, run_id: int) -> Fields:
        stage, store = request["stage"], self._store
        if store.step == 0:
            _require_order(stage, stage == ANNOUNCE)
            return self._announce(request["fields"], run_id)
        if stage == COMMIT:
            _require_order(stage, "kept model" in store)
            self._own.shelf.promote()
            store.clear()
            return {}
        _require_order(stage, "session terms" in store)
        session = self._join(request["announced"]) if store.stage == ANNOUNCE else self._session()
        node = protocol_named(session.settings.protocol.name).node
        previous = self._purpose if store.stage == ANNOUNCE else store.stage
        _require_order(stage, previous in node.FOLLOWS.get(stage, ()))

        seat = NodeSeat(self._own, store, session, request["mail"])
        fields = getattr(node(seat), stage)(request["fields"])
        if not any(stage in earlier for earlier in node.FOLLOWS.values()):
            store.clear()  # The session is over: its shares and keys go.
        if seat.kept:
            store["kept model"] = fields["fingerprint"] = seat.kept
        return {"fields": fields, "mail": list(seat.outbox.items())}

    def _announce(self, terms: Fields, run_id: int) -> Fields:
        store, settings = self._store, _settings(terms)
        self._own.policy.check_terms(settings.protocol, terms["nodes"], self._purpose)
        held = self._own.shelf.held()
        member = self._trainee(settings) if self._purpose == FIT else self._forecaster(held)
        store["session terms"] = terms
        store["private key"], public_key = new_exchange_key()
        seen = {"run": str(run_id), "session": store.session, "purpose": self._purpose, **terms}
        store["terms digest"] = digest = sha256(wire.encode(seen)).digest()
        model, pending = (each.fingerprint if each else None for each in held)
        layouts = [asdict(each.layout) if each else None for each in held]
        announcement = Announcement(member, digest, public_key, model, pending, layouts)
        store["own announcement"] = signed = announcement.signed_by(self._own.identity)
        return {"fields": signed}

    def _trainee(self, settings: Settings) -> Member:
        name = self._own.identity.name
        if self._own.holding is None:
            return Member(name, 0, (), 0)
        table = _checked(name, self._own.holding.table(settings.layout))
        self._store["table values"] = np.asarray(table.values, dtype=np.float64)
        self._store["table slots"] = np.asarray(table.slots, dtype=np.int64)
        self._store.update({LOCAL + key: np.asarray(each) for key, each in table.local.items()})
        return Member(name, table.values.shape[1], table.views, table.grid_size)

    def _forecaster(self, held: list[FarmModel | None]) -> Member:
        """Its columns are settled in `_join`, once it is known which model serves."""
        if not any(held):
            self._own.shelf.current  # noqa: B018 (raises with the cause)
        return Member(self._own.identity.name, int(self._own.holding is not None), (), 0)

    def _join(self, signed: list[Fields]) -> Session:
        """Check everyone's announcement against the roster, and derive the pairs' secrets."""
        store, roster = self._store, self._roster()
        announcements = handshake.verified(signed, roster, store["terms digest"])
        names, nodes = [each.member.name for each in announcements], store["session terms"]["nodes"]
        absent = [repr(name) for name in roster if name not in names]
        if nodes != len(roster) or (absent and self._purpose == FIT):
            raise RefusalError(
                f"Its roster has {len(roster)} nodes, and the run has {len(names)} of {nodes}. "
                f"Missing: {', '.join(absent) or 'none'}. Start them, or agree on a new roster."
            )
        session = handshake.session_of(
            self._purpose, _settings(store["session terms"]), nodes, announcements
        )
        if store["own announcement"] not in signed:
            raise RefusalError("Its own announcement was left out or replaced. Check the relay.")
        index = signed.index(store["own announcement"])
        if announcements[index].model_among(announcements) != announcements[index].model:
            self._own.shelf.promote()
        if self._purpose != FIT:
            store["serving model"] = announcements[index].model_among(announcements)
            self._own.shelf.keep_to(store["serving model"])
            session = session.with_parts(self._own.shelf.current.parts)
        elif session.settings.model.warm_start:
            self._require_same_shape(session)
        run, keys = handshake.run_digest(signed), [each.key for each in announcements]
        store["channels"] = [index, run, pair_secrets(store.pop("private key"), keys, run)]
        store["session members"] = session.members
        return session

    def _session(self) -> Session:
        if self._purpose != FIT:
            self._own.shelf.keep_to(self._store["serving model"])
        terms = self._store["session terms"]
        members = tuple(
            Member(*part_from(*each[:3]), each[3]) for each in self._store["session members"]
        )
        return Session(self._purpose, _settings(terms), terms["nodes"], members)

    def _require_same_shape(self, session: Session) -> None:
        model = self._own.shelf.current
        components = len(model.mixture.weights)
        if model.parts != session.parts or components != session.settings.model.n_components:
            raise RefusalError(
                f"A warm start needs the same farms, columns and {components} components as the "
                "model that it starts from. Use that model's settings, or fit from the start."
            )


def _settings(terms: Fields) -> Settings:
    try:
        return settings_from(terms["settings"])
    except InputError as error:
        raise RefusalError(str(error)) from None  # It quotes only the coordinator's own settings.


def _require_order(stage: str, allowed: bool) -> None:
    if not allowed:
        raise RefusalError(f"The stage {stage!r:.40} is out of order. Start the run again.")


def _checked(name: str, table: Table) -> Table:
    values, slots = table.values, table.slots
    if table.grid_size > MOST_SLOTS:
        raise RefusalError(
            f"The training period has more than {MOST_SLOTS:,} steps. Give it a later start."
        )
    if values.ndim != 2 or not values.size or slots.shape != (len(values),):
        problem = "its table is not rows by columns, with at least one of each."
    elif not (np.abs(values) < _LARGEST_VALUE).all():
        problem = "its table holds NaN or infinity. Leave those rows out."
    elif slots[0] < 0 or slots[-1] >= table.grid_size or (np.diff(slots) <= 0).any():
        problem = "its rows do not lie in order on the grid. Sort them and remove duplicates."
    else:
        return table
    raise InputError(f"Farm {name!r}: {problem}")
