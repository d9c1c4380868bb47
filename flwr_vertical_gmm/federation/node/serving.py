"""The owner's side of a forecast: its farms' values and answers, and how often it gives them."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.disclosure.equations import ARRAY, DAY
from flwr_vertical_gmm.disclosure.guard import Guard
from flwr_vertical_gmm.disclosure.history import OR_ASK
from flwr_vertical_gmm.errors import InputError, Kind, RefusalError
from flwr_vertical_gmm.farm_columns import Answer
from flwr_vertical_gmm.federation.node.admission import keeps_books
from flwr_vertical_gmm.federation.node.agreements import Agreement
from flwr_vertical_gmm.federation.node.ledger import row_digests
from flwr_vertical_gmm.federation.node.resources import Resources
from flwr_vertical_gmm.federation.node.sums import Sums, agreements_of, write_total
from flwr_vertical_gmm.forecasting.forecast import Forecast
from flwr_vertical_gmm.forecasting.stale import LEVEL_LINE
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.portfolio import Consent, Portfolio
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.owner import Opened
from flwr_vertical_gmm.protocols.queries import overall_scaling
from flwr_vertical_gmm.protocols.session import Session
from flwr_vertical_gmm.protocols.steps import Memory, State
from flwr_vertical_gmm.secure.randomness import new_key
from flwr_vertical_gmm.settings.layout import iso


class ForecastOwner(State):
    """It is the `Serving` of `protocols/owner.py`.

    Attributes:
        readings: For the times at which some farm has values, their digests and revisions.
        working: The farms that have given their values, and so get answers.

    `failed` says why each farm failed in this step, and `delivered` whether the others got their
    answers in it. The strategy is told.
    """

    readings: tuple[Integers, Integers]
    working: tuple[str, ...] = ()
    times: Integers

    def __init__(self, memory: Memory, own: Resources, session: Session) -> None:
        super().__init__(memory)
        self._own, self.session, self.failed = own, session, dict[str, str]()
        self.delivered = False

    @property
    def model(self) -> FarmModel:
        return self._own.models.current

    @property
    def guard(self) -> Guard | None:
        own = self._own
        holds = own.identity.name in self.model.owners.values()
        return own.policy.guard(self.model) if holds and own.policy.min_error_left else None

    def key(self, purpose: str) -> bytes:
        return self._own.identity.key(purpose)

    def check(self, times: Integers, noise: float) -> None:
        policy, model = self._own.policy, self.model
        # A fit on an older period must not open the gaps of a later one.
        ends = [
            e.edges[-1] for e in self._own.books.ledger.entries if e.released and e.kind != ARRAY
        ]
        earliest = max([model.layout.end_time, *ends]) - policy.backfill_days * DAY
        if len(times) and times[0] < earliest:
            raise RefusalError(
                f"The issue time {iso(times[0])} lies in a fit's training period, and its "
                f"limit backfill_days allows none before {iso(int(earliest))}. Start there, "
                f"{OR_ASK}.",
                kind=Kind.TOO_LATE,
            )
        first = self._own.books.answers.noise_of(model.fingerprint, noise)
        if policy.max_answers and noise != first:
            raise RefusalError(
                f"The forecast noise is {noise!r}, and this model's is fixed at {first!r} by its "
                f"limit max_answers. Use that, fit again, {OR_ASK}."
            )

    def current(self, times: Integers) -> dict[str, Floats]:
        """A farm that fails, or that the owner has dropped since the fit, has no values.

        Nor has any at a time whose answers a restore may have lost. The others go on without it.
        """
        own, parts = self._own, self.model.parts
        widths = {e.name: e.width for e in parts if self.model.owners[e.name] == own.identity.name}
        if widths and not own.holdings:
            raise RefusalError("It is a farm in the model, but has no data now. Give it its data.")

        limited = widths and own.policy.max_answers and keeps_books(own, self.session.asked)
        lost = own.books.answers.lost_until() if limited else None
        withheld = times[:, None] <= (-np.inf if lost is None else lost)

        def values(farm: str) -> Floats:
            found = own.holdings[farm].current(own.models.of_farm(farm), times)
            if np.shape(found) != (shape := (len(times), widths[farm])):
                raise InputError(f"Farm {farm!r}: `current` must give values of shape {shape}.")
            return np.where(withheld, np.nan, np.asarray(found, dtype=np.float64))

        found, self.failed = own.with_each_farm((e for e in widths if e in own.holdings), values)
        self.working, self.times = tuple(found), times
        return {
            k: found.get(k, np.full((len(times), width), np.nan)) for k, width in widths.items()
        }

    @property
    def levels(self) -> list[str]:
        return [farm for farm in self.working if LEVEL_LINE in self._own.models.of_farm(farm).local]

    def revisions(self, times: Integers, values: Floats) -> Integers:
        # Rounded, since a batch of another length may give other last digits.
        digests = row_digests(np.rint(np.ldexp(values, 20)))
        self.readings = digests, self._own.books.answers.revisions(times, digests)
        return self.readings[1]

    def record(self, times: Integers, questions: Integers) -> tuple[Flags, Flags]:
        rows = np.column_stack([times, questions, *self.readings])
        most = self._own.policy.max_answers
        declined, further = self._own.books.answers.record(
            rows, self.model.layout.step_seconds, most
        )
        return declined, further & bool(most)

    def deliver(self, answers: Mapping[str, Sequence[Answer]]) -> None:
        own = self._own
        received, self.failed = own.with_each_farm(
            self.working,
            lambda farm: own.holdings[farm].receive(own.models.of_farm(farm), answers[farm]),
        )
        forecasts = {k: each for k, each in received.items() if isinstance(each, Forecast)}
        self._sums = Sums(own, self.times, forecasts)
        self._sums.write_own()
        self.delivered = True

    def objection(self, portfolio: Portfolio) -> str | None:
        name, session = self._own.identity.name, self.session
        if portfolio.receiver == name:
            return None
        announced = Consent(portfolio, session.portfolios_of(session.names.index(name))[portfolio])
        agreement = self._agreements.get(portfolio.name)
        if agreement is None or agreement.consent != announced:
            return f"{name!r} has just changed its agreement."
        owners = self.model.owners
        if moved := [k for k, owner in agreement.owners.items() if owners.get(k, owner) != owner]:
            return f"the farm {moved[0]!r} has changed hands, so {name!r} must agree again."
        return None

    def agreed_after(self, portfolio: Portfolio) -> int:
        agreement = self._agreements.get(portfolio.name)
        return agreement.after if agreement else int(self.times[-1])

    def parts(self, farms: Sequence[str], times: Integers) -> Floats:
        protocol = self.session.settings.protocol
        level = protocol_named(protocol.name).forecast_noise(protocol)
        return self._sums.parts(farms, max(level, self._own.policy.total_noise))

    def contributed(self, portfolio: Portfolio, times: Integers, gaps: Mapping[int, str]) -> None:
        declined = {int(times[place]): reason for place, reason in gaps.items()}
        given = Opened(self.model.layout, np.delete(times, list(gaps)), None, np.empty(0), declined)
        write_total(self._own, portfolio, given)

    def deliver_total(self, portfolio: Portfolio, opened: Opened) -> None:
        write_total(self._own, portfolio, opened)

    @cached_property
    def _agreements(self) -> dict[str, Agreement]:
        return agreements_of(self._own)


class DrillOwner(ForecastOwner):
    """A forecast that only tries the nodes' arithmetic. Every value is the model's mean.

    It reads no farm, draws on no lasting secret and writes nothing, so it needs no ledger.
    """

    @property
    def guard(self) -> None:
        return None

    def key(self, purpose: str) -> bytes:
        return new_key()

    def check(self, times: Integers, noise: float) -> None: ...

    def current(self, times: Integers) -> dict[str, Floats]:
        centres = overall_scaling(self.model.mixture).centres
        own = (farm for farm, its in self.model.owners.items() if its == self._own.identity.name)
        return {farm: np.tile(centres[self.model.columns(farm)], (len(times), 1)) for farm in own}

    def revisions(self, times: Integers, values: Floats) -> Integers:
        return np.ones_like(times)

    def record(self, times: Integers, questions: Integers) -> tuple[Flags, Flags]:
        never = np.zeros(len(times), np.bool_)
        return never, never

    def deliver(self, answers: Mapping[str, Sequence[Answer]]) -> None: ...
