"""The owner's side of a fit: its farms' tables, its limits, and what it writes in its ledger."""

from collections.abc import Mapping, Sequence
from hashlib import sha256
from itertools import takewhile
from math import ceil, isfinite

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.disclosure import history, row_sets
from flwr_vertical_gmm.disclosure.equations import Shape
from flwr_vertical_gmm.disclosure.history import OR_ASK, Period
from flwr_vertical_gmm.errors import Kind, RefusalError
from flwr_vertical_gmm.federation.node import admission
from flwr_vertical_gmm.federation.node.books import KIND, ROW_GAPS
from flwr_vertical_gmm.federation.node.intake import Brought, Intake
from flwr_vertical_gmm.federation.node.kept_draws import KeptDraws
from flwr_vertical_gmm.federation.node.ledger import Entry, coverage, row_digests
from flwr_vertical_gmm.federation.node.resources import Resources
from flwr_vertical_gmm.forecasting.layouts import row_seconds
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.model import FarmModel, Membership
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.session import Session
from flwr_vertical_gmm.protocols.steps import Memory
from flwr_vertical_gmm.secure.randomness import derive

_CHANGED_ROWS = (
    " A row also differs if a reading in it was corrected, or if its gap needs another draw "
    "because the layout has changed or the folder `draws` is lost."
)


class FitOwner(Brought):
    """It is the `Training` of `protocols/owner.py`.

    Attributes:
        job: The digest of the settings and of all farms' data. A repeat has the same.
        rows: How many training rows the node has approved.
        row_gaps: Their times, as differences.
        keys: What the ledger and the kept draws call each farm.

    `kept` is the fingerprint of the model, if this step stored one.
    """

    job: bytes
    rows: int = 0
    row_gaps: Integers | None = None
    keys: dict[str, str]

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
        books = self._own.books
        named = {farm: books.key_of(farm) for farm in self.tables}
        known = books.ledger.keys_of({named[k]: self._readings(k) for k in named}, shape.unit)
        self.keys = {farm: known[name] for farm, name in named.items()}
        # On an earlier fit's period, the farms' own corrections show already.
        entries, earlier = books.ledger.entries, books.ledger.before(self.proposal)
        for entry in [e for e in entries if (e.period, e.unit) == (self._period, shape.unit)][-1:]:
            times = row_sets.times_in(entry.edges, entry.unit)
            self._checked_versions(shape, times, self._digests(times, earlier))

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
        seen = not sisters and np.array_equal(slots, first.slots)  # By the intake, just so.
        result = rows if seen else self._intake.flattened(rows, slots)
        if entry := self._entry():
            together = slots[(result != rows).any(axis=1)]
            rare = {
                self.keys[farm]: self._intake.times(np.intersect1d(slots, [*own, *together]))
                for farm, own in self.rare.items()
            }
            if self._own.policy.values_per_equation and entry.flattens_anew(rare, self._earlier):
                raise RefusalError(
                    "It would flatten other rare rows than an earlier fit on the same rows did, "
                    "and comparing the fits would expose them. Use that fit's farms and layout, "
                    f"wait for more rows, {OR_ASK}.",
                    kind=Kind.TOO_EARLY,
                )
            entry.rare = rare
            self._own.books.ledger.save()
        return result

    def spent_rows(self, slots: Integers, farm: str) -> Integers:
        times, most = self._intake.times(slots), self._own.policy.max_draws or np.inf
        owners = self.session.owner_names
        # A farm of that owner which has gone may be this one, under another name.
        drawn = [
            row_sets.contains(entry.edges, times)
            for entry in self._earlier
            if farm in entry.filled
            or owners[farm] in (owner for k, owner in entry.filled.items() if k not in owners)
        ]
        return row_sets.edges_of(np.flatnonzero(sum(drawn) >= most), 1)

    def lasting_draws(self, farm: str, slots: Integers, draws: Floats, spent: Flags) -> Floats:
        kept, times = self._draws_of(farm), self._intake.times(slots)
        earlier, found = kept.recall([each.identity for each in self._earlier], times)
        reused = (found >= 0) & (spent | self._draws_once)
        kept.keep(self.job, times[~reused], draws[~reused])
        return np.where(reused[:, None], earlier, draws)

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
        components, wanted = len(model.mixture.weights), session.asked.model.n_components
        if (model.owners, model.parts, components) != (session.owner_names, session.parts, wanted):
            raise RefusalError(
                f"A warm start needs the same farms, columns and {components} "
                f"component{'s' * (components > 1)} as the model that it starts from. Use that "
                "model's settings, or fit from the start."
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
        edges, digests = row_sets.edges_of(times, shape.unit), self._digests(times, ledger.entries)
        versions = self._checked_versions(shape, times, digests)
        entry = Entry.of(shape, policy.demand(shape), self.session.nodes, self._period, edges)
        entry.proposal, entry.identity = self.proposal, self.job
        entry.versions = versions
        entry.filled = {farm: self.session.owner_names[farm] for farm in filled}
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
        ledger.add(entry, times, digests)
        ledger.save()

    def _checked_versions(
        self, shape: Shape, times: Integers, every: Mapping[str, Integers]
    ) -> dict[str, Integers]:
        """Each farm's rows, with corrected ones told apart. Too few may not differ from before."""
        policy, ledger, found = self._own.policy, self._own.books.ledger, {}
        for farm, digests in every.items():
            versions = found[farm] = ledger.versions_of(farm, times, digests, shape.unit)
            if earlier := [each.versions.get(farm, each.edges) for each in ledger.entries]:
                least = policy.demand(shape).difference
                objection = history.too_close(earlier, versions, shape.unit, least)
                if objection and not np.array_equal(versions, row_sets.edges_of(times, shape.unit)):
                    objection += _CHANGED_ROWS
                history.refuse(objection)
                if isfinite(changed := row_sets.smallest_difference(earlier, versions, shape.unit)):
                    policy.check_change(self.session, ceil(changed))
        return found

    def _readings(self, farm: str) -> tuple[Integers, Integers]:
        """The times of the farm's rows, and a digest of each one's reading."""
        table = self.tables[farm]
        return self._intake.times(table.slots), row_digests(np.asarray(table.readings))

    def _digests(self, times: Integers, earlier: Sequence[Entry]) -> dict[str, Integers]:
        """(n,) of what each farm brings at each time, by its key in the ledger."""
        found = {}
        for farm, key in self.keys.items():
            own_times, readings = self._readings(farm)
            digests = found[key] = np.zeros_like(times)
            _, places, own = np.intersect1d(times, own_times, True, True)
            digests[places] = readings[own]
            if (gaps := digests == 0).any():
                digests[gaps] = self._gap_digests(farm, times, gaps, earlier)
        return found

    def _gap_digests(
        self, farm: str, times: Integers, gaps: Flags, earlier: Sequence[Entry]
    ) -> Integers:
        """0 for a gap that has its first draw, and else the number of the fit that made its draw.

        Another draw changes a row as a correction does. The first may be lost, or of other columns.
        """
        kept, at = self._draws_of(farm), times[gaps]
        first = np.full(len(at), len(earlier))
        for place, entry in reversed([*enumerate(earlier)]):
            first[row_sets.contains(entry.edges, at)] = place
            if np.array_equal(entry.edges, row_sets.edges_of(times, entry.unit)):
                first[kept.were_rounded(entry.identity, at)] = -1
        source = kept.recall([each.identity for each in earlier], at)[1]
        source[(source < 0) | (not self._draws_once)] = len(earlier)
        return np.where(source == first, 0, source + 1)

    def _draws_of(self, farm: str) -> KeptDraws:
        width = self.tables[farm].values.shape[1]
        return self._own.books.draws_of(self.keys[farm], self.session.asked.layout, width)

    @property
    def _draws_once(self) -> bool:
        return self._own.policy.max_draws == 1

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
