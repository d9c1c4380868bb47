"""The fit from start to end, for every protocol: k-means, EM, restarts and the choice of J."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from math import inf, isnan
from typing import Any, NamedTuple, TypeVar

from flwr_vertical_gmm.errors import FederationError, TooFewRowsError
from flwr_vertical_gmm.mixture.gaussian import bic
from flwr_vertical_gmm.protocols.base import Coordinator, Dialogue, Estimate
from flwr_vertical_gmm.protocols.session import Pass, held_out_from
from flwr_vertical_gmm.settings.unchosen import is_chosen

T = TypeVar("T")

# Flower's phases: an M-step, an E-step, and whatever belongs to no round.
TRAIN, EVALUATE, QUERY = "train", "evaluate", "query"


@dataclass
class Attempt:
    """EM from one start.

    Attributes:
        rounds: The M-steps so far, those of k-means included.
        likelihoods: The mean log-likelihood of the start and of each iteration's estimate.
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

    @property
    def is_withheld(self) -> bool:
        """Nodes that do not trust the strategy fit one component, and tell it no likelihood."""
        return self.rounds > 0 and bool(self.likelihoods) and isnan(self.likelihoods[-1])

    def converged(self, tol: float) -> bool:
        """scikit-learn's rule, so that both stop at the same estimate."""
        if self.is_withheld:
            return True
        return len(self.likelihoods) > 2 and abs(self.lower_bound - self.likelihoods[-3]) < tol


class Task(NamedTuple):
    """A dialogue for the strategy to hold, in one of Flower's phases."""

    phase: str
    dialogue: Dialogue[Any]
    plan: Pass
    attempt: int


Tasks = Generator[Task, Any, T]


class EmLoop:
    """Yields the tasks of a fit, and takes their results.

    Args:
        smallest: The fewest rows that a released component may hold.
        attempts: Those of a checkpoint, to carry on from. New ones are added to the list.
        save: Called after each M-step.
    """

    def __init__(
        self,
        coordinator: Coordinator,
        rows: int,
        smallest: int,
        attempts: list[Attempt],
        save: Callable[[], None],
    ) -> None:
        self._coordinator, self._rows, self._smallest = coordinator, rows, smallest
        self._attempts, self._save = attempts, save
        self._model = coordinator.session.settings.model
        self.scores: dict[int, float] = {}

    def tasks(self) -> Tasks[Attempt]:
        """Returns the attempt to release."""
        self._require_rows()
        components = self._model.n_components
        if self._model.select:
            components = yield from self._choose_components()
        best = yield from self._best_of(Pass(components, 0, self._rows))
        if best is None and components > 1 and not is_chosen(self._model.n_components):
            best = yield from self._best_of(Pass(1, 0, self._rows))
        if best is None:
            raise FederationError(
                f"No model is released: a component holds fewer than {self._smallest} rows, and "
                "would expose them. Use fewer components, or more rows."
            )
        return best

    def _choose_components(self) -> Tasks[int]:
        """The least score wins: BIC, or the held-out rows' negative log-likelihood."""
        last = held_out_from(self._rows) if self._model.select == "heldout" else self._rows
        for components in range(1, self._model.n_components + 1):
            if best := (yield from self._best_of(Pass(components, 0, last))):
                width = self._coordinator.session.width
                self.scores[components] = (
                    bic(best.likelihoods[-1], last, components, width)
                    if best.held_out is None
                    else -best.held_out
                )
        return min(self.scores, key=self.scores.__getitem__, default=1)

    def _best_of(self, plan: Pass) -> Tasks[Attempt | None]:
        one_start = self._model.warm_start or plan.components == 1
        releasable = []
        for number in range(1 if one_start else self._model.n_init):
            attempt = self._attempt(plan, number)
            if not attempt.finished:
                yield from self._run(attempt)
            if attempt.estimate and attempt.estimate.counts.min() + 1e-6 >= self._smallest:
                releasable.append(attempt)
        return max(releasable, key=lambda attempt: attempt.lower_bound, default=None)

    def _run(self, attempt: Attempt) -> Tasks[None]:
        model, coordinator = self._model, self._coordinator
        if attempt.rounds or model.warm_start:
            yield from self._evaluate(attempt, QUERY)
        while len(attempt.likelihoods) <= model.max_iter and not attempt.converged(model.tol):
            plan = self._plan(attempt, attempt.rounds + 1)
            start = None if attempt.rounds or model.warm_start else attempt.number
            attempt.estimate = yield Task(
                TRAIN, coordinator.m_step(plan, start), plan, attempt.number
            )
            attempt.rounds += 1
            self._save()
            yield from self._evaluate(attempt, EVALUATE)
        if attempt.plan.last < self._rows:
            rest = Pass(attempt.plan.components, attempt.plan.last, self._rows)
            scoring = coordinator.e_step(rest, attempt.estimate)
            attempt.held_out = yield Task(QUERY, scoring, rest, attempt.number)
        attempt.finished = True

    def _evaluate(self, attempt: Attempt, phase: str) -> Tasks[None]:
        plan = self._plan(attempt, attempt.rounds)
        dialogue = self._coordinator.e_step(plan, attempt.estimate)
        likelihood = yield Task(phase, dialogue, plan, attempt.number)
        if not plan.kmeans:
            attempt.likelihoods.append(likelihood)

    def _plan(self, attempt: Attempt, round_number: int) -> Pass:
        searching = attempt.plan.components > 1 and not self._model.warm_start
        return attempt.plan._replace(kmeans=searching and round_number <= self._model.kmeans_rounds)

    def _attempt(self, plan: Pass, number: int) -> Attempt:
        for attempt in self._attempts:
            if (attempt.plan, attempt.number) == (plan, number):
                return attempt
        self._attempts.append(Attempt(plan, number))
        return self._attempts[-1]

    def _require_rows(self) -> None:
        model = self._model
        least = max(2, (1 if model.select else model.n_components) * max(self._smallest, 1))
        if model.select == "heldout":
            least = 5 * least  # The held-out fifth is opened as a sum too.
        if not self._rows and self._coordinator.session.fills_gaps:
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
