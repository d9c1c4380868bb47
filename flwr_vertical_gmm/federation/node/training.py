"""The owner's side of a fit: its farms' tables, its limits, and what it writes in its ledger."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from hashlib import sha256
from itertools import takewhile
from math import ceil, isfinite

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.disclosure import history, row_sets
from flwr_vertical_gmm.disclosure.equations import FORECASTER, Shape, strictest
from flwr_vertical_gmm.disclosure.history import Period
from flwr_vertical_gmm.errors import Kind, RefusalError
from flwr_vertical_gmm.farm_columns import Table
from flwr_vertical_gmm.federation.node import admission, intake
from flwr_vertical_gmm.federation.node.books import KIND, ROW_GAPS
from flwr_vertical_gmm.federation.node.intake import Intake
from flwr_vertical_gmm.federation.node.ledger import Entry, coverage, row_digests
from flwr_vertical_gmm.federation.node.resources import Resources
from flwr_vertical_gmm.forecasting.layouts import row_seconds
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.model import FarmModel, Membership, Part
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.session import Member, Session
from flwr_vertical_gmm.protocols.steps import Memory, State
from flwr_vertical_gmm.secure.randomness import derive
from flwr_vertical_gmm.settings import Settings


class Brought(State):
    """What the node's farms bring to the fit. It is made before the other nodes are known.

    Attributes:
        proposal: The digest of the settings.
        kind: That of the node's columns, by the strictest of its farms.
    """

    tables: dict[str, Table]
    proposal: bytes = b""
    kind: str = FORECASTER

    def gather(
        self, own: Resources, settings: Settings, nodes: int
    ) -> tuple[Member, dict[str, str]]:
        """The node as it announces itself, and why each farm that it leaves out is left out.

        A warm start leaves none out: the model that serves all of them then goes on serving.
        """
        tables, left_out = own.with_each_farm(
            own.holdings,
            lambda farm: intake.usable(farm, own.holdings[farm].table(settings.layout)),
            all_or_none=settings.model.warm_start,
        )
        if len({(table.grid_size, len(table.views)) for table in tables.values()}) > 1:
            raise RefusalError(
                "Its farms do not lay out their rows alike. Give all the same kind of data, and "
                "arrays the same number of rows."
            )
        if tables:
            self.proposal = admission.proposal_of(own, settings, nodes)
            self.kind = strictest(intake.kind_of(table, settings) for table in tables.values())
        taken = Intake(own, settings, self.proposal, self.kind)
        self.tables = {farm: taken.brought(table) for farm, table in tables.items()}
        parts = tuple(Part(k, table.values.shape[1], table.views) for k, table in tables.items())
        grid_size = max((table.grid_size for table in tables.values()), default=0)
        return Member(own.identity.name, parts, grid_size), left_out


class FitOwner(Brought):
    """It is the `Training` of `protocols/owner.py`.

    Attributes:
        job: The digest of the settings and of all farms' data. A repeat has the same.
        rows: How many training rows the node has approved.
        row_gaps: Their times, as differences.

    `kept` is the fingerprint of the model, if this step stored one.
    """

    job: bytes
    rows: int = 0
    row_gaps: Integers | None = None

    def __init__(self, memory: Memory, own: Resources, session: Session) -> None:
        super().__init__(memory)
        self._own, self.session, self.kept = own, session.for_rows(self.rows), ""
        self._accounts = admission.keeps_books(own, session.asked)
        self.trusts_coordinator = own.policy.trust_coordinator

    @property
    def model(self) -> FarmModel:
        return self._own.models.current

    def key(self, purpose: str) -> bytes:
        return self._own.identity.key(purpose)

    def admit(self) -> None:
        """Refuse what is ruled out now that all farms' columns are known."""
        settings = self.session.asked
        if settings.model.warm_start:
            self._require_same_shape()
        if not self._accounts:
            return
        shape = self.session.shape(self.kind, admission.fewest_components(settings))
        admission.check_period(self._own, shape, self.proposal, self._period, shape.owner_count)
        # On an earlier fit's period, the farms' own corrections show already.
        entries = self._own.books.ledger.entries
        for entry in [e for e in entries if (e.period, e.unit) == (self._period, shape.unit)][-1:]:
            self._checked_versions(shape, row_sets.times_in(entry.edges, entry.unit))

    def open_job(self) -> bytes:
        if not self._accounts:
            return b""
        if self._period not in (ledger := self._own.books.ledger).counted:
            ledger.counted.append(self._period)
            ledger.save()
        tables = (wire.encode({"values": e.values, "slots": e.slots}) for e in self.tables.values())
        return derive(self.key("job"), self.proposal, *(sha256(each).digest() for each in tables))

    def identify_job(self, tokens: Sequence[bytes]) -> None:
        names = [member.name for member in self.session.members]
        names += [farm.name for farm in self.session.farms if farm.name not in names]
        self.job = sha256(wire.encode({"names": names, "tokens": tokens})).digest()

    def approve(self, rows: int, slots: Integers | None = None, filled: Sequence[str] = ()) -> None:
        self.session, self.rows = self.session.for_rows(rows), rows
        self._own.policy.check_pins(self.session.settings, final=True, nodes=self.session.nodes)
        self._own.policy.check_rows(rows)
        if slots is not None:
            layout = self.session.asked.layout
            self.row_gaps = np.diff(layout.start_time + slots * row_seconds(layout), prepend=0)
            if self._accounts:
                self._charge(self._intake.times(slots), filled)

    def flattened(self, rows: Floats, slots: Integers) -> Floats:
        first, *sisters = self.tables.values()
        if not sisters and np.array_equal(slots, first.slots):
            return rows  # The intake has seen just these.
        return self._intake.flattened(rows, slots)

    def spent_rows(self, slots: Integers, owner: str) -> Integers:
        times, most = self._intake.times(slots), self._own.policy.max_draws or np.inf
        draws = [row_sets.contains(e.edges, times) for e in self._earlier if owner in e.filled]
        return row_sets.edges_of(np.flatnonzero(sum(draws) >= most), 1)

    def lasting_draws(self, farm: str, slots: Integers, draws: Floats, spent: Flags) -> Floats:
        kept, times = self._own.books.draws_of(farm), self._intake.times(slots)
        layout = asdict(replace(self.session.asked.layout, start=None, end=None))
        columns = sha256(wire.encode({**layout, "width": draws.shape[1]})).digest()
        kept.keep(self.job, columns, times[~spent], draws[~spent])
        jobs = [each.identity for each in self._earlier]
        draws[spent] = kept.recall(jobs, columns, times[spent], draws[spent])
        return draws

    def note_round(self, start: str, number: int) -> None:
        if (entry := self._entry()) and entry.rounds.get(start, 0) < number:
            entry.rounds[start] = number
            self._own.books.ledger.save()

    def smallest_component(self) -> int:
        return self._own.policy.smallest_group(self.session)

    def keep(self, mixture: Mixture) -> None:
        own, session, protocol = self._own, self.session, self.session.asked.protocol
        # A millionth of a row spares a component that is exactly as large as it must be.
        own.policy.check_components(session, mixture.weights.min() * self.rows + 1e-6)
        membership = Membership(
            tuple(member.name for member in session.members),
            protocol_named(protocol.name).threshold(protocol, session.nodes),
            own.identity.card.public_key.hex(),
            tuple(session.owner_names.values()),
        )
        # From these a lost ledger is rebuilt.
        shared = {KIND: np.array(self.kind)}
        if self.row_gaps is not None:
            shared[ROW_GAPS] = self.row_gaps
        stages = {farm: table.local for farm, table in self.tables.items()}
        stages.setdefault(own.identity.name, {})
        copies = [
            FarmModel(
                name, mixture, session.parts, session.asked.layout, {**local, **shared}, membership
            )
            for name, local in stages.items()
        ]
        if entry := self._entry():
            entry.released = True
            own.books.ledger.save()
        own.models.put_aside(copies)
        self.kept = copies[0].fingerprint

    def _require_same_shape(self) -> None:
        model, session = self.model, self.session
        components, same = len(model.mixture.weights), model.owners == session.owner_names
        if not same or (model.parts, components) != (
            session.parts,
            session.asked.model.n_components,
        ):
            raise RefusalError(
                f"A warm start needs the same farms, columns and {components} components as the "
                "model that it starts from. Use that model's settings, or fit from the start.",
                kind=Kind.OTHER if same else Kind.OTHER_FARMS,
            )

    def _charge(self, times: Integers, filled: Sequence[str]) -> None:
        """Enter the fit in the ledger, now that its rows are known, unless it is a repeat."""
        policy, ledger, shape = (
            self._own.policy,
            self._own.books.ledger,
            self.session.shape(self.kind),
        )
        policy.check_shape(shape, len(times))
        if ledger.find(self.job):
            return
        edges, versions = row_sets.edges_of(times, shape.unit), self._checked_versions(shape, times)
        entry = Entry.of(shape, policy.demand(shape), self.session.nodes, self._period, edges)
        entry.proposal, entry.identity = self.proposal, self.job
        entry.versions, entry.filled = versions, list(filled)
        if entry.cost:
            entries, owners = [*ledger.entries, entry], shape.owner_count
            alike = [
                e.edges for e in entries if entry.components > 1 and e.public.clustered == owners
            ]
            fits = [each.public for each in entries]
            history.refuse(
                history.reclustered(alike, edges)
                or history.overdrawn(fits, entry.unit, coverage(entries))
            )
        ledger.add(entry, times, self._digests(times))
        ledger.save()

    def _checked_versions(self, shape: Shape, times: Integers) -> dict[str, Integers]:
        """Each farm's rows, with corrected ones told apart. Too few may not differ from before."""
        policy, ledger, found = self._own.policy, self._own.books.ledger, {}
        for farm, digests in self._digests(times).items():
            versions = found[farm] = ledger.versions_of(farm, times, digests, shape.unit)
            if earlier := [each.versions.get(farm, each.edges) for each in ledger.entries]:
                least = policy.demand(shape).difference
                history.refuse(history.too_close(earlier, versions, shape.unit, least))
                if isfinite(changed := row_sets.smallest_difference(earlier, versions, shape.unit)):
                    policy.check_change(self.session, ceil(changed))
        return found

    def _digests(self, times: Integers) -> dict[str, Integers]:
        """(n,) of each farm's reading at each time, by its key in the ledger. 0 is a gap."""
        found = {}
        for farm, table in self.tables.items():
            digests = found[self._own.books.key_of(farm)] = np.zeros_like(times)
            _, places, own = np.intersect1d(times, self._intake.times(table.slots), True, True)
            digests[places] = row_digests(np.asarray(table.readings))[own]
        return found

    def _entry(self) -> Entry | None:
        return self._own.books.ledger.find(self.job) if self._accounts else None

    @property
    def _earlier(self) -> list[Entry]:
        """The fits before this one, as they were when it first ran."""
        entries = self._own.books.ledger.entries
        return list(takewhile(lambda each: each.identity != self.job, entries))

    @property
    def _intake(self) -> Intake:
        return Intake(self._own, self.session.asked, self.proposal, self.kind)

    @property
    def _period(self) -> Period:
        return Period(*self._intake.times(np.array([0, self.session.grid_size])).tolist())
