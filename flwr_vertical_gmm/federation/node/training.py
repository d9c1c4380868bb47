"""The owner's side of a fit: its farms' tables, its limits, and what it writes in its ledger."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from hashlib import sha256
from itertools import takewhile

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.disclosure import blur, history, row_sets
from flwr_vertical_gmm.disclosure.equations import ARRAY
from flwr_vertical_gmm.disclosure.guard import Guard, Reader, column_noise
from flwr_vertical_gmm.disclosure.history import Period
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.farm_columns import Table
from flwr_vertical_gmm.federation.node import admission
from flwr_vertical_gmm.federation.node.books import KIND, ROW_GAPS
from flwr_vertical_gmm.federation.node.differences import Differences, require_same_columns
from flwr_vertical_gmm.federation.node.intake import Brought, Intake
from flwr_vertical_gmm.federation.node.kept_draws import KeptDraws
from flwr_vertical_gmm.federation.node.ledger import Entry, coverage, row_digests
from flwr_vertical_gmm.federation.node.model_check import require_sound
from flwr_vertical_gmm.federation.node.resources import Resources
from flwr_vertical_gmm.federation.policy import Policy
from flwr_vertical_gmm.forecasting.layouts import row_seconds
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.mixture.moments import estimate
from flwr_vertical_gmm.model import LIKELIHOODS, FarmModel, Membership
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.session import Session
from flwr_vertical_gmm.protocols.start import table_secret
from flwr_vertical_gmm.protocols.steps import Memory
from flwr_vertical_gmm.secure.randomness import derive

# So many repeats of the last fit may overdraw the budget, since it may have broken down.
RETRIES = 2


class FitOwner(Brought):
    """It is the `Training` of `protocols/owner.py`.

    Attributes:
        job: The digest of the settings and of all owners' data and policies. A repeat has the same.
            Derive the key of any noise in a fit from it and from the node's own secret.
        rows: How many training rows the node has approved.
        row_gaps: Their times, as differences.
        keys: What the ledger and the kept draws call each farm.
        redraws: The most farms of one owner that have had draws for a row where it now gets more.
        dealt: The mean and covariance of the columns that the node has dealt.

    `kept` is the fingerprint of the model, if this step stored one.
    """

    job: bytes
    rows: int = 0
    row_gaps: Integers | None = None
    keys: dict[str, str]
    redraws: int = 0
    dealt: Mixture | None = None

    def __init__(self, memory: Memory, own: Resources, session: Session) -> None:
        super().__init__(memory)
        self._own, self.session, self.kept = own, session.for_rows(self.rows), ""
        self._accounts = admission.keeps_books(own, session.asked)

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
        named = {farm: books.key_of(farm) for farm in self.exact}
        known = books.ledger.keys_of({named[k]: self._readings(k) for k in named}, shape.unit)
        self.keys = {farm: known[name] for farm, name in named.items()}
        # On an earlier fit's period, the farms' own corrections show already.
        entries, earlier = books.ledger.entries, books.ledger.before(self.proposal)
        for entry in [e for e in entries if (e.period, e.unit) == (self._period, shape.unit)][-1:]:
            times, differences = row_sets.times_in(entry.edges, entry.unit), self._differences
            if not differences.are_hidden(times):
                differences.checked_versions(times, differences.digests(times, earlier))

    def token(self) -> bytes:
        if not self.exact:
            return b""
        tables = (_digest(values=e.values, slots=e.slots) for e in self.exact.values())
        # Defaults are left out, so that a later release's new keys keep a fit the same.
        usual = vars(Policy())
        policy = {key: each for key, each in vars(self._own.policy).items() if each != usual[key]}
        return derive(self.key("job"), self.proposal, repr(policy), *tables)

    def open_job(self, tokens: Sequence[bytes]) -> None:
        self.job = _digest(
            members=wire.plain(self.session.members), tokens=tokens, own=self.token()
        )
        if self._accounts and self._period not in (ledger := self._own.books.ledger).counted:
            ledger.counted.append(self._period)
            ledger.save()

    @cached_property
    def tables(self) -> dict[str, Table]:
        """The only way from the exact values to a protocol. Only a repeat gets the same noise."""
        tables, variances = {}, self._by_farm(self.blur)
        for farm, table in self.exact.items():
            key = derive(self.key("blur"), self.job, farm, variances[farm].tobytes())
            values = blur.blurred(table.values, variances[farm], key)
            tables[farm] = Table(values, table.slots, table.grid_size, table.views)
        return tables

    @cached_property
    def blur(self) -> Floats:
        if not self.exact:
            return np.empty(0)
        has_rows = [np.full(e.values.shape[1], len(e.slots) > 0) for e in self.exact.values()]
        return blur.variances(self.variation.spreads * np.hstack(has_rows), self._blur_level)

    def secret(self, farm: str) -> bytes:
        if self._own.policy.repeatable or self.kind == ARRAY:  # An array has no draws.
            return table_secret(self.tables[farm].values, self.tables[farm].slots)
        return derive(self.key("table"), self.job, farm)

    def draws_guard(self) -> dict[str, Floats]:
        """An owner can claim any gaps and weigh them as it likes, so it may see all that is dealt.

        Each further draw for a row gets eight times the noise, so that it adds little.
        """
        noise, copies = np.zeros_like(self.blur), self.session.shape(self.kind).distant_copies
        if least := self._own.policy.min_error_left:
            variation = self.variation
            noise += (
                column_noise(Guard(variation, least), Reader.exact(len(noise)))
                * variation.spreads**2
            )
        return self._by_farm(np.maximum(noise * copies * 8.0**self.redraws - self.blur, 0))

    def approve(
        self,
        rows: int,
        slots: Integers | None = None,
        filled: Sequence[str] = (),
        agreed: bytes = b"",
        *,
        binding: bool = True,
    ) -> None:
        self.session, self.rows = self.session.for_rows(rows), rows
        self._own.policy.check_pins(self.session.settings, final=True, nodes=self.session.nodes)
        self._own.policy.check_rows(rows)
        if slots is not None:
            layout = self.session.asked.layout
            self.row_gaps = np.diff(layout.start_time + slots * row_seconds(layout), prepend=0)
            if self._accounts:
                times = self._intake.times(slots)
                self._charge(times, filled, _digest(slots=slots, agreed=agreed), binding)
                self.redraws = max((self._draws_had(farm, times)[1] for farm in filled), default=0)

    def to_deal(self, rows: Floats, slots: Integers) -> Floats:
        times = self._intake.times(slots)
        entry = self._entry()
        first, *sisters = self.exact.values()
        nearly_exact = entry is not None and self._is_nearly_exact(times)
        compared = [each.edges for each in self._earlier] if nearly_exact else []
        seen = not (sisters or compared) and np.array_equal(slots, first.slots)  # By the intake.
        result = rows if seen else self._intake.flattened(rows, times, compared)
        if entry:
            if nearly_exact and self._own.policy.values_per_equation:
                flattened = slots[(result != rows).any(axis=1)]
                entry.columns = {
                    self.keys[farm]: _digest(own=e.values[np.isin(e.slots, slots)], at=flattened)
                    for farm, e in self.exact.items()
                }
                require_same_columns(entry, self._earlier)
            _require_repeat(entry.dealt, digest := _digest(rows=result))
            entry.dealt = digest
            self._own.books.ledger.save()
        self.dealt = estimate(result, np.ones((len(result), 1)), self._reg_covar)
        return result

    def spent_rows(self, slots: Integers, farm: str) -> Integers:
        spent = self._draws_had(farm, self._intake.times(slots))[0]
        return row_sets.edges_of(np.flatnonzero(spent), 1)

    def lasting_draws(self, farm: str, slots: Integers, draws: Floats, spent: Flags) -> Floats:
        kept, times = self._draws_of(farm), self._intake.times(slots)
        earlier, found = kept.recall([each.identity for each in self._earlier], times)
        reused = (found >= 0) & (spent | (self._own.policy.max_draws == 1))
        kept.keep(self.job, times[~reused], draws[~reused])
        return np.where(reused[:, None], earlier, draws)

    def note_round(self, start: str, number: int) -> None:
        if (entry := self._entry()) and entry.rounds.get(start, 0) < number:
            entry.rounds[start] = number
            self._own.books.ledger.save()

    def smallest_component(self) -> int:
        return self._own.policy.smallest_group(self.session)

    def keep(self, mixture: Mixture, blurs: Floats, likelihoods: Sequence[float] = ()) -> None:
        own, session, protocol = self._own, self.session, self.session.asked.protocol
        names = tuple(member.name for member in session.members)
        # A millionth of a row spares a component that is exactly as large as it must be.
        own.policy.check_components(session, mixture.weights.min() * self.rows + 1e-6)
        if self.dealt is not None:
            require_sound(
                mixture, blurs, session.columns(names.index(own.identity.name)), self.dealt
            )
        mixture = blur.taken_off(mixture, blurs, self.rows, self._reg_covar)
        membership = Membership(
            names,
            protocol_named(protocol.name).threshold(protocol, session.nodes),
            own.identity.card.public_key.hex(),
            tuple(session.owner_names.values()),
        )
        # From the first two a lost ledger is rebuilt.
        shared = {KIND: np.array(self.kind)}
        if self.row_gaps is not None:
            shared[ROW_GAPS] = self.row_gaps
        if likelihoods and not session.trusted:  # No summary has them.
            shared[LIKELIHOODS] = np.array(likelihoods)
        if self.exact and session.holds_series:
            shared |= self.variation.stored()
        stages = {farm: table.local for farm, table in self.exact.items()}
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

    def _charge(self, times: Integers, filled: Sequence[str], agreed: bytes, binding: bool) -> None:
        """Hold the fit to the ledger, now that its rows are known, and enter it if that is binding.

        A repeat pays too: the node cannot check that the others bring the same columns again.
        """
        policy, ledger, differences = self._own.policy, self._own.books.ledger, self._differences
        policy.check_shape(shape := differences.shape, len(times))
        if entry := ledger.find(self.job):
            _require_repeat(entry.agreed, agreed)
            may_be_spent = ledger.may_lack(entry.edges[-1:]).any()
            if entry is not ledger.entries[-1] or entry.repeats >= RETRIES or may_be_spent:
                self._require_budget(replace(entry, repeats=0))
            if binding:
                entry.repeats += 1
                ledger.save()
            return
        edges = row_sets.edges_of(times, shape.unit)
        entry = Entry.of(shape, policy.demand(shape), self.session.nodes, self._period, edges)
        entry.proposal, entry.identity, entry.agreed = self.proposal, self.job, agreed
        entry.blur, entry.hidden = self._blur_level, differences.are_hidden(times)
        entry.filled = {farm: self.session.owner_names[farm] for farm in filled}
        digests = differences.digests(times, ledger.entries)
        if not entry.hidden:
            entry.versions = differences.checked_versions(times, digests)
        if entry.cost and entry.components > 1 and not entry.hidden:
            exposed = (each for each in ledger.entries if not each.hidden)
            alike = [e.edges for e in exposed if e.public.clustered == shape.owner_count]
            history.refuse(history.reclustered(alike, edges))
        self._require_budget(entry)
        if binding:
            ledger.add(entry, times, digests)
            ledger.save()

    def _require_budget(self, entry: Entry) -> None:
        if entry.cost:
            entries = [*self._own.books.ledger.charged, entry]
            fits = [each.public for each in entries]
            history.refuse(history.overdrawn(fits, entry.unit, coverage(entries)))

    def _draws_had(self, farm: str, times: Integers) -> tuple[Flags, int]:
        """(n,) where the farm may get no new draws, and the most draws that a row may have had."""
        owners, own = self.session.owner_names, np.zeros(len(times), dtype=np.int64)
        sisters = {k: np.zeros(len(times), np.bool_) for k in owners if owners[k] == owners[farm]}
        for entry in self._earlier:
            rows = row_sets.contains(entry.edges, times)
            # A farm of that owner which has gone may be this one, under another name.
            gone = [owner for k, owner in entry.filled.items() if k not in owners]
            own += rows * (farm in entry.filled or owners[farm] in gone)
            for sister in sisters.keys() & entry.filled.keys() - {farm}:
                sisters[sister] |= rows
        if not (most := self._own.policy.max_draws):
            return np.zeros(len(times), dtype=np.bool_), 0
        had = own + sum(sisters.values()) + self._own.books.ledger.may_lack(times)
        return own >= most, int(had[own < most].max(initial=0))

    @cached_property
    def _blur_level(self) -> float:
        """The policy's, or more where this one fit could show a row exactly."""
        policy, session = self._own.policy, self.session
        if not (self._accounts and policy.values_per_equation):
            return policy.blur_of(self.kind)
        # It is needed before the rows are counted, so it goes by the most that there may be.
        shape = session.for_rows(session.grid_size).shape(self.kind)
        rows = min(filter(None, (len(each.slots) for each in self.exact.values())), default=1)
        if not session.fills_gaps:  # The others' gaps may leave as few as it accepts.
            rows = min(rows, policy.demand(session.shape(self.kind, 1)).rows)
        return max(policy.blur_of(self.kind), shape.least_blur(rows))

    def _is_nearly_exact(self, times: Integers) -> bool:
        differences = self._differences
        return self._blur_level < differences.shape.blur_for_few_rows(differences.measured(times))

    def _by_farm(self, columns: Floats) -> dict[str, Floats]:
        ends = np.cumsum([table.values.shape[1] for table in self.exact.values()], dtype=np.int64)
        return dict(zip(self.exact, np.split(columns, ends[:-1]), strict=False))

    def _readings(self, farm: str) -> tuple[Integers, Integers]:
        """The times of the farm's rows, and a digest of each one's reading."""
        table = self.exact[farm]
        return self._intake.times(table.slots), row_digests(np.asarray(table.readings))

    def _draws_of(self, farm: str) -> KeptDraws:
        width = self.exact[farm].values.shape[1]
        return self._own.books.draws_of(self.keys[farm], self.session.asked.layout, width)

    def _entry(self) -> Entry | None:
        return self._own.books.ledger.find(self.job) if self._accounts else None

    @property
    def _differences(self) -> Differences:
        own, keys = self._own, self.keys.items()
        return Differences(
            own.policy,
            own.books.ledger,
            self.session,
            self.session.shape(self.kind),
            {key: self._readings(farm) for farm, key in keys},
            {key: self._draws_of(farm) for farm, key in keys},
        )

    @property
    def _earlier(self) -> list[Entry]:
        """The fits before this one, as they were when it first ran."""
        entries = self._own.books.ledger.entries
        return list(takewhile(lambda each: each.identity != self.job, entries))

    @property
    def _reg_covar(self) -> float:
        return self.session.settings.model.reg_covar

    @property
    def _intake(self) -> Intake:
        return Intake(self._own, self.session.asked, self.kind)

    @property
    def _period(self) -> Period:
        return Period(*self._intake.times(np.array([0, self.session.grid_size])).tolist())


def _require_repeat(before: bytes, now: bytes) -> None:
    """A repeat has the first fit's noise, which would cancel around any difference."""
    if before not in (b"", now):
        raise RefusalError(
            "It has taken part in this very job before, and would now share other rows: its folder "
            "`draws` is lost, or another node has changed. Fit afresh, with another seed."
        )


def _digest(**fields: object) -> bytes:
    return sha256(wire.encode(fields)).digest()
