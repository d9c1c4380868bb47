"""A node's limits during a fit: what it brings, and what it writes in its ledger."""

from collections.abc import MutableMapping, Sequence
from dataclasses import asdict, replace
from hashlib import sha256
from itertools import takewhile
from math import ceil, isfinite
from typing import Any

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.disclosure import equations, history, rare_rows, row_sets
from flwr_vertical_gmm.disclosure.equations import ARRAY, Shape
from flwr_vertical_gmm.disclosure.history import Period
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.farm_columns import Table
from flwr_vertical_gmm.federation.node import admission
from flwr_vertical_gmm.federation.node.ledger import Entry, coverage
from flwr_vertical_gmm.federation.node.resources import Resources
from flwr_vertical_gmm.forecasting.layouts import row_seconds
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.base import FitLimits
from flwr_vertical_gmm.protocols.session import Session
from flwr_vertical_gmm.secure.randomness import derive
from flwr_vertical_gmm.settings import Settings


class Intake:
    """What a farm lets into a fit. It adapts its table, since a refusal would give it away."""

    def __init__(self, own: Resources, settings: Settings, proposal: bytes, kind: str) -> None:
        self._policy, self._layout, self.kind = own.policy, settings.layout, kind
        self._protocol = protocol_named(settings.protocol.name)
        self._earlier = own.books.ledger.before(proposal)

    @staticmethod
    def kind_of(table: Table, settings: Settings) -> str:
        stage = str(table.local.get("stage", ""))
        return equations.kind_of(stage, settings.layout) if table.views else ARRAY

    def times(self, slots: Integers) -> Integers:
        if self.kind == ARRAY:
            return slots
        return self._layout.start_time + slots * row_seconds(self._layout)

    def brought(self, table: Table) -> Table:
        """Where gaps are filled, a farm with only a few rows brings none."""
        policy, kept = self._policy, np.ones(len(table.slots), dtype=np.bool_)
        fills = self._protocol.fills_gaps and self._layout.gaps == "fill" and self.kind != ARRAY
        if fills and policy.values_per_equation and len(kept) < 2 * policy.min_column_rows:
            kept[:] = False
        readings = table.values if table.readings is None else table.readings
        values, slots = table.values[kept], table.slots[kept]
        return replace(
            table, values=self.flattened(values, slots), slots=slots, readings=readings[kept]
        )

    def flattened(self, values: Floats, slots: Integers) -> Floats:
        """No direction points at a few rows: not of all, nor of those between two fits."""
        # Whoever lifts the other limits for plain numbers wants scikit-learn's model of them.
        wanted = self.kind != ARRAY or self._policy.values_per_equation
        if not (wanted and self._protocol.fills_gaps and len(values)):
            return values
        least, times = self._policy.min_column_rows, self.times(slots)
        if self._earlier:
            members = np.column_stack([row_sets.contains(e.edges, times) for e in self._earlier])
            regions, values = row_sets.patterns(members)[1], values.copy()
            for region in range(regions.max() + 1):
                rows = regions == region
                values[rows] = rare_rows.flattened(values[rows], least)
        return rare_rows.flattened(values, least)


class NodeFitLimits(FitLimits):
    def __init__(self, own: Resources, memory: MutableMapping[str, Any], session: Session) -> None:
        self._own, self._memory, self._session = own, memory, session
        self._accounts = admission.keeps_books(own, session.settings)
        self.trusts_coordinator = own.policy.trust_coordinator

    def admit(self) -> None:
        """Refuse what is ruled out now that all farms' columns are known."""
        if not self._accounts:
            return
        shape = replace(self._shape, components=admission.fewest_components(self._session.settings))
        proposal = self._memory["proposal"]
        admission.check_period(self._own, shape, proposal, self._period, len(shape.widths))
        # On an earlier fit's period, the farm's own corrections show already.
        entries = self._own.books.ledger.entries
        for entry in [e for e in entries if (e.period, e.unit) == (self._period, shape.unit)][-1:]:
            times = row_sets.times_in(entry.edges, entry.unit)
            self._check_regions(shape, self._versions(times))

    def open_job(self) -> bytes:
        if not self._accounts:
            return b""
        if self._period not in (ledger := self._own.books.ledger).counted:
            ledger.counted.append(self._period)
            ledger.save()
        table = {key: self._memory[f"table {key}"] for key in ("values", "slots")}
        digest = sha256(wire.encode(table)).digest()
        return derive(self._own.identity.key("job"), self._memory["proposal"], digest)

    def identify_job(self, tokens: Sequence[bytes]) -> None:
        names = [member.name for member in self._session.members]
        self._memory["job"] = sha256(wire.encode({"names": names, "tokens": tokens})).digest()

    def charge(self, slots: Integers, filled: Sequence[str]) -> None:
        """Enter the fit in the ledger, now that its rows are known, unless it is a repeat."""
        if not self._accounts:
            return
        policy, ledger, shape = self._own.policy, self._own.books.ledger, self._shape
        policy.check_shape(shape, len(slots))
        if ledger.find(self._memory["job"]):
            return
        times = self._intake.times(slots)
        edges, versions = row_sets.edges_of(times, shape.unit), self._versions(times)
        self._check_regions(shape, versions)
        demand, nodes = policy.demand(shape), self._session.nodes
        entry = Entry.of(shape, demand, nodes, self._period, edges, versions)
        entry.proposal, entry.identity = self._memory["proposal"], self._memory["job"]
        entry.filled = list(filled)
        if entry.cost:
            self._check_budget(entry)
        ledger.add(entry, times, self._digests(times))
        ledger.save()

    def flattened(self, rows: Floats, slots: Integers) -> Floats:
        if np.array_equal(slots, self._memory["table slots"]):
            return rows  # The intake has seen just these.
        return self._intake.flattened(rows, slots)

    def spent_rows(self, slots: Integers, farms: Sequence[str]) -> list[Integers]:
        earlier, times = self._earlier, self._intake.times(slots)
        most, spent = self._own.policy.max_draws or np.inf, []
        for farm in farms:
            draws = [
                row_sets.contains(each.edges, times) for each in earlier if farm in each.filled
            ]
            spent.append(row_sets.edges_of(np.flatnonzero(sum(draws) >= most), 1))
        return spent

    def lasting_draws(self, slots: Integers, draws: Floats, spent: Flags) -> Floats:
        kept, times = self._own.books.draws, self._intake.times(slots)
        layout = asdict(replace(self._session.settings.layout, start=None, end=None))
        columns = sha256(wire.encode({**layout, "width": draws.shape[1]})).digest()
        kept.keep(self._memory["job"], columns, times[~spent], draws[~spent])
        jobs = [each.identity for each in self._earlier]
        draws[spent] = kept.recall(jobs, columns, times[spent], draws[spent])
        return draws

    def note_round(self, start: str, number: int) -> None:
        if (entry := self._entry()) and entry.rounds.get(start, 0) < number:
            entry.rounds[start] = number
            self._own.books.ledger.save()

    def note_model(self) -> None:
        if entry := self._entry():
            entry.released = True
            self._own.books.ledger.save()

    def smallest_component(self) -> int:
        return self._own.policy.smallest_group(self._session)

    def _entry(self) -> Entry | None:
        return self._own.books.ledger.find(self._memory["job"]) if self._accounts else None

    def _check_budget(self, new: Entry) -> None:
        entries = [*self._own.books.ledger.entries, new]
        fits, farms = [each.public for each in entries], len(new.widths)
        alike = [e.edges for e in entries if new.components > 1 and e.public.clustered == farms]
        objection = history.reclustered(alike, new.edges)
        if objection := objection or history.overdrawn(fits, new.unit, coverage(entries)):
            raise RefusalError(objection)

    def _check_regions(self, shape: Shape, versions: Integers) -> None:
        policy = self._own.policy
        if earlier := [each.versions for each in self._own.books.ledger.entries]:
            least = policy.demand(shape).difference
            if objection := history.too_close(earlier, versions, shape.unit, least):
                raise RefusalError(objection)
            if isfinite(changed := row_sets.smallest_difference(earlier, versions, shape.unit)):
                policy.check_change(self._session, ceil(changed))

    def _versions(self, times: Integers) -> Integers:
        return self._own.books.ledger.versions_of(times, self._digests(times), self._shape.unit)

    def _digests(self, times: Integers) -> Integers:
        """(n,) of the farm's reading at each time. 0 is a gap."""
        own_times, digests = self._intake.times(self._memory["table slots"]), np.zeros_like(times)
        has = np.isin(times, own_times)
        digests[has] = self._memory["table digests"][np.searchsorted(own_times, times[has])]
        return digests

    @property
    def _earlier(self) -> list[Entry]:
        """The fits before this one, as they were when it first ran."""
        entries = self._own.books.ledger.entries
        return list(takewhile(lambda each: each.identity != self._memory["job"], entries))

    @property
    def _intake(self) -> Intake:
        memory = self._memory
        return Intake(self._own, self._session.settings, memory["proposal"], memory["kind"])

    @property
    def _shape(self) -> Shape:
        return self._session.shape(self._memory["kind"])

    @property
    def _period(self) -> Period:
        start, end = self._intake.times(np.array([0, self._session.grid_size])).tolist()
        return Period(start, end)


def row_digests(values: Floats) -> Integers:
    """(n,) a number from 1 to 2^31 - 1 for each row. It passes over a float's last digits."""
    rows = values.reshape(len(values), -1 if len(values) else 0)
    mantissas, exponents = np.frexp(rows + 0.0)
    digests = np.zeros(len(rows), dtype=np.int64)
    for column in (np.rint(mantissas * 2**24).astype(np.int64) * 4096 + exponents).T:
        digests = (digests * 48_271 + column) % (2**31 - 1)
    return np.maximum(digests, 1)
