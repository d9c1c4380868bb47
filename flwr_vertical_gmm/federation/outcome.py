"""What the strategy can tell of a run. None of it is a farm's value or a part of the model."""

from dataclasses import dataclass
from typing import NamedTuple


class Round(NamedTuple):
    """One Flower round: an M-step and its E-step.

    Attributes:
        kind: `k-means` or `em`.
        attempt: Which of the `n_init` starts it belongs to.
        log_likelihood: The mean over the rows. k-means has none.
    """

    round: int
    kind: str
    components: int
    attempt: int
    log_likelihood: float | None


@dataclass(frozen=True)
class FitOutcome:
    """A finished fit.

    Attributes:
        lower_bound: As in scikit-learn, the mean log-likelihood before the last iteration.
        log_likelihood: That of the released model.
        scores: When choosing J, each releasable candidate's BIC or held-out loss. The least wins.
    """

    farms: list[str]
    helpers: list[str]
    threshold: int
    rows: int
    columns: int
    n_components: int
    n_iter: int
    converged: bool
    lower_bound: float
    log_likelihood: float
    bic: float
    aic: float
    scores: dict[int, float]
    rounds: list[Round]
    warnings: list[str]


@dataclass(frozen=True)
class ForecastOutcome:
    """A finished batch of forecasts.

    Attributes:
        times: The issue times, in seconds since 1970.
        present: The nodes that took part.
        absent: Why each node that was asked did not.
    """

    times: list[int]
    present: list[str]
    absent: dict[str, str]
