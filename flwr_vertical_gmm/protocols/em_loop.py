"""The fit from start to end, for every protocol: k-means, EM, restarts and the choice of J."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf
from typing import Protocol, TypeVar

from flwr_vertical_gmm.errors import FederationError, TooFewRowsError
from flwr_vertical_gmm.mixture.gaussian import bic
from flwr_vertical_gmm.protocols.base import Coordinator, Dialogue, Estimate
from flwr_vertical_gmm.protocols.session import Pass, held_out_from

T = TypeVar("T")


@dataclass
class Attempt:
    """EM from one start.

    Attributes:
        rounds: The M-steps so far, those of k-means included.
        likelihoods: The mean log-likelihood of the start and of each iteration's estimate.
            There are none if a node does not trust the coordinator.
        held_out: That of the last estimate on the held-out rows.
    """

    plan: Pass
    number: int
    rounds: int = 0
    estimate: Estimate | None = None
    likelihoods: list[float] = field(default_factory=list)
    held_out: float | None = None
    finished: bool = False

    @property
    def lower_bound(self) -> float:
        """As in scikit-learn, the likelihood that the last iteration began with."""
        return self.likelihoods[-2] if len(self.likelihoods) > 1 else -inf

    def converged(self, tol: float) -> bool:
        """scikit-learn's rule, so that both stop at the same estimate."""
        return len(self.likelihoods) > 2 and abs(self.lower_bound - self.likelihoods[-3]) < tol


class Host(Protocol):
    """The strategy, which holds each dialogue in one of Flower's phases."""

    def train(self, dialogue: Dialogue[Estimate]) -> Estimate: ...

    def evaluate(self, dialogue: Dialogue[float | None]) -> float | None: ...

    def query(self, dialogue: Dialogue[T]) -> T: ...


@dataclass
class EmLoop:
    """Fits with every start and number of components that the settings ask for.

    Attributes:
        smallest: The fewest rows that a released component may hold.
        attempts: Those of a checkpoint, to carry on from. New ones are added to the list.
        on_estimate: Called after each M-step.
        on_round: Called after each E-step of an estimate, with its pass, start and likelihood.
        scores: When choosing J, each candidate's. The least wins.
    """

    coordinator: Coordinator
    host: Host
    smallest: int
    attempts: list[Attempt]
    on_estimate: Callable[[], None]
    on_round: Callable[[Pass, int, float | None], None]
    scores: dict[int, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        session = self.coordinator.session
        self._model, self._rows = session.settings.model, session.rows

    def best(self) -> Attempt:
        """The attempt to release."""
        self._require_rows()
        components = self._choose_components() if self._model.select else self._model.n_components
        best = self._best_of(Pass(components, 0, self._rows))
        if best is None and components > 1 and self.coordinator.session.is_open("n_components"):
            best = self._best_of(Pass(1, 0, self._rows))
        if best is None:
            raise FederationError(
                f"No model is released: a component holds fewer than {self.smallest} rows, and "
                "would expose them. Use fewer components, or more rows."
            )
        return best

    def _choose_components(self) -> int:
        """By BIC, or by the held-out rows' negative log-likelihood."""
        last = held_out_from(self._rows) if self._model.select == "heldout" else self._rows
        for components in range(1, self._model.n_components + 1):
            if best := self._best_of(Pass(components, 0, last)):
                self.scores[components] = (
                    bic(best.likelihoods[-1], last, components, self.coordinator.session.width)
                    if best.held_out is None
                    else -best.held_out
                )
        return min(self.scores, key=self.scores.__getitem__, default=1)

    def _best_of(self, plan: Pass) -> Attempt | None:
        one_start = self._model.warm_start or plan.components == 1
        releasable = []
        for number in range(1 if one_start else self._model.n_init):
            attempt = self._attempt(plan, number)
            if not attempt.finished:
                self._run(attempt)
            if attempt.estimate and attempt.estimate.counts.min() + 1e-6 >= self.smallest:
                releasable.append(attempt)
        return max(releasable, key=lambda attempt: attempt.lower_bound, default=None)

    def _run(self, attempt: Attempt) -> None:
        model, coordinator, host = self._model, self.coordinator, self.host
        if attempt.rounds or model.warm_start:
            self._evaluate(attempt, host.query)
        while not self._has_ended(attempt):
            start = None if attempt.rounds or model.warm_start else attempt.number
            plan = self._plan(attempt, attempt.rounds + 1)
            attempt.estimate = host.train(coordinator.m_step(plan, start))
            attempt.rounds += 1
            self.on_estimate()
            self._evaluate(attempt, host.evaluate)
        if attempt.plan.last < self._rows:
            rest = Pass(attempt.plan.components, attempt.plan.last, self._rows)
            attempt.held_out = host.query(coordinator.e_step(rest, attempt.estimate))
        attempt.finished = True

    def _has_ended(self, attempt: Attempt) -> bool:
        if attempt.rounds and not attempt.likelihoods and attempt.plan.components == 1:
            return True  # The nodes withhold the likelihood, and one component needs one round.
        return len(attempt.likelihoods) > self._model.max_iter or attempt.converged(self._model.tol)

    def _evaluate(
        self, attempt: Attempt, hold: Callable[[Dialogue[float | None]], float | None]
    ) -> None:
        plan = self._plan(attempt, attempt.rounds)
        if (likelihood := hold(self.coordinator.e_step(plan, attempt.estimate))) is not None:
            attempt.likelihoods.append(likelihood)
        if attempt.rounds:
            self.on_round(plan, attempt.number, likelihood)

    def _plan(self, attempt: Attempt, round_number: int) -> Pass:
        searching = attempt.plan.components > 1 and not self._model.warm_start
        return attempt.plan._replace(kmeans=searching and round_number <= self._model.kmeans_rounds)

    def _attempt(self, plan: Pass, number: int) -> Attempt:
        for attempt in self.attempts:
            if (attempt.plan, attempt.number) == (plan, number):
                return attempt
        self.attempts.append(Attempt(plan, number))
        return self.attempts[-1]

    def _require_rows(self) -> None:
        model = self._model
        least = max(2, (1 if model.select else model.n_components) * max(self.smallest, 1))
        if model.select == "heldout":
            least = 5 * least  # The held-out fifth is opened as a sum too.
        if not self._rows and self.coordinator.session.fills_gaps:
            raise TooFewRowsError(
                "No farm has enough rows in the training period. Check its dates, and each farm's "
                "dates and time zone."
            )
        if not self._rows:
            raise TooFewRowsError(
                "The farms have no training rows in common: a row needs every lag and horizon of "
                "every farm. Fill scattered gaps with --gaps fill, or check each farm's dates and "
                "time zone."
            )
        if self._rows < least:
            raise TooFewRowsError(
                f"The farms have {self._rows} training rows in common, and this model needs "
                f"{least}. Use a longer period, fewer components or a shorter window."
            )
