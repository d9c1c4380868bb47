"""The fit from start to end where the strategy leads it: k-means, EM, and the release."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

from flwr_vertical_gmm.errors import FederationError
from flwr_vertical_gmm.protocols.base import Coordinator, Dialogue, Estimate
from flwr_vertical_gmm.protocols.search import Attempt, Fitted, Search
from flwr_vertical_gmm.protocols.session import Pass

T = TypeVar("T")
Found = TypeVar("Found", Estimate, None)


class Host(Protocol):
    """The strategy, which holds each dialogue in one of Flower's phases."""

    def train(self, dialogue: Dialogue[Found]) -> Found: ...

    def evaluate(self, dialogue: Dialogue[float | None]) -> float | None: ...

    def query(self, dialogue: Dialogue[T]) -> T: ...


@dataclass
class EmLoop:
    """Takes each of the search's attempts to its end.

    Attributes:
        on_estimate: Called after each M-step.
        on_round: Called after each E-step of an estimate, with its pass, start and likelihood.
    """

    coordinator: Coordinator
    search: Search
    host: Host
    on_estimate: Callable[[], None]
    on_round: Callable[[Pass, int, float | None], None]

    def fit(self) -> Fitted:
        """Have every node store the best model."""
        search = self.search
        search.require_rows()
        while (best := search.current()) and not best.finished:
            self._run(best)
        if best is None or best.estimate is None:
            raise FederationError(search.why_no_model)
        replies = self.host.query(self.coordinator.release(best.plan, best.estimate))
        if not (told := best.likelihoods):  # Only that of one component is withheld.
            return Fitted(best.plan, 1, True, replies)
        converged = best.converged(search.session.settings.model.tol)
        return Fitted(best.plan, len(told) - 1, converged, replies, best.lower_bound, told[-1])

    def _run(self, attempt: Attempt) -> None:
        search, coordinator, host = self.search, self.coordinator, self.host
        warm = search.session.settings.model.warm_start
        if attempt.rounds or warm:
            self._evaluate(attempt, host.query)
        while not search.has_ended(attempt):
            start = None if attempt.rounds or warm else attempt.number
            plan = search.pass_of(attempt, attempt.rounds + 1)
            attempt.estimate = host.train(coordinator.m_step(plan, start))
            attempt.rounds += 1
            self.on_estimate()
            self._evaluate(attempt, host.evaluate)
        if (rest := search.held_out_pass(attempt)).rows:
            attempt.held_out = host.query(coordinator.e_step(rest, attempt.estimate))
        attempt.finished = True

    def _evaluate(
        self, attempt: Attempt, hold: Callable[[Dialogue[float | None]], float | None]
    ) -> None:
        plan = self.search.pass_of(attempt, attempt.rounds)
        if (likelihood := hold(self.coordinator.e_step(plan, attempt.estimate))) is not None:
            attempt.likelihoods.append(likelihood)
        if attempt.rounds:
            self.on_round(plan, attempt.number, likelihood)
