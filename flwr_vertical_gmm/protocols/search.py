"""Which start is next, when it ends, and which model is released. It is the same for every path.

The strategy keeps this record, or on shares the nodes do.
"""

from dataclasses import dataclass, field
from math import inf, nan
from typing import NamedTuple

from flwr_vertical_gmm.errors import TooFewRowsError
from flwr_vertical_gmm.mixture.gaussian import bic
from flwr_vertical_gmm.protocols.base import Estimate
from flwr_vertical_gmm.protocols.session import Pass, Session, held_out_from
from flwr_vertical_gmm.wire import Fields


@dataclass
class Attempt:
    """EM from one start.

    Attributes:
        rounds: The M-steps so far, those of k-means included.
        likelihoods: The mean log-likelihood of the start and of each iteration's estimate.
            A strategy that a node does not trust has none.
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


class Fitted(NamedTuple):
    """What the strategy knows once every node has stored the model, with the nodes' `replies`."""

    plan: Pass
    n_iter: int
    converged: bool
    replies: list[Fields]
    lower_bound: float = nan
    log_likelihood: float = nan


@dataclass
class Search:
    """Every start and number of components that the settings ask for.

    Attributes:
        smallest: The fewest rows that a released component may hold.
        attempts: Those of a checkpoint, to carry on from. New ones are added to the list.
        scores: When choosing J, each candidate's BIC or held-out loss. The least wins.
    """

    session: Session
    smallest: float
    attempts: list[Attempt]
    scores: dict[int, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._model, self._rows = self.session.settings.model, self.session.rows

    def current(self) -> Attempt | None:
        """The attempt to work on. If that is finished, it is the one to release."""
        model, components = self._model, self._model.n_components
        if model.select:
            last = held_out_from(self._rows) if model.select == "heldout" else self._rows
            for candidate in range(1, components + 1):
                if (best := self._best_of(Pass(candidate, 0, last))) and not best.finished:
                    return best
                if best:
                    self.scores[candidate] = self._score(best)
            components = min(self.scores, key=self.scores.__getitem__, default=1)
        best = self._best_of(Pass(components, 0, self._rows))
        if best is None and components > 1 and self.session.is_open("n_components"):
            best = self._best_of(Pass(1, 0, self._rows))
        return best

    @property
    def why_no_model(self) -> str:
        return (
            f"No model is released: a component holds fewer than {self.smallest:g} rows, and "
            "would expose them. Use fewer components, or more rows."
        )

    def attempt(self, plan: Pass, number: int) -> Attempt:
        for attempt in self.attempts:
            if (attempt.plan, attempt.number) == (plan, number):
                return attempt
        self.attempts.append(Attempt(plan, number))
        return self.attempts[-1]

    def is_releasable(self, attempt: Attempt) -> bool:
        estimate = attempt.estimate
        return estimate is not None and bool(estimate.counts.min() + 1e-6 >= self.smallest)

    def has_ended(self, attempt: Attempt) -> bool:
        if attempt.rounds and not attempt.likelihoods and attempt.plan.components == 1:
            return True  # The nodes withhold the likelihood, and one component needs one round.
        return len(attempt.likelihoods) > self._model.max_iter or attempt.converged(self._model.tol)

    def pass_of(self, attempt: Attempt, round_number: int) -> Pass:
        searching = attempt.plan.components > 1 and not self._model.warm_start
        return attempt.plan._replace(kmeans=searching and round_number <= self._model.kmeans_rounds)

    def held_out_pass(self, attempt: Attempt) -> Pass:
        return Pass(attempt.plan.components, attempt.plan.last, self._rows)

    def forget_beaten(self) -> None:
        """Drop the estimates that can no longer be released, since tickets carry the others."""
        for plan in {attempt.plan for attempt in self.attempts}:
            finished = [each for each in self.attempts if each.plan == plan and each.finished]
            best = self._best_among(finished)
            for attempt in finished:
                attempt.estimate = attempt.estimate if attempt is best else None

    def require_rows(self) -> None:
        model = self._model
        least = max(2, (1 if model.select else model.n_components) * max(int(self.smallest), 1))
        if model.select == "heldout":
            least = 5 * least  # The held-out fifth is opened as a sum too.
        if not self._rows and self.session.fills_gaps:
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

    def _best_of(self, plan: Pass) -> Attempt | None:
        """The first start that is unfinished, or else the best."""
        one_start, starts = self._model.warm_start or plan.components == 1, []
        for number in range(1 if one_start else self._model.n_init):
            starts.append(self.attempt(plan, number))
            if not starts[-1].finished:
                return starts[-1]
        return self._best_among(starts)

    def _best_among(self, attempts: list[Attempt]) -> Attempt | None:
        releasable = filter(self.is_releasable, attempts)
        return max(releasable, key=lambda attempt: attempt.lower_bound, default=None)

    def _score(self, attempt: Attempt) -> float:
        if attempt.held_out is not None:
            return -attempt.held_out
        plan = attempt.plan
        return bic(attempt.likelihoods[-1], plan.rows, plan.components, self.session.width)
