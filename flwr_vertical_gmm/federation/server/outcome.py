"""What the strategy can tell of a run. None of it is a farm's value or a part of the model."""

from dataclasses import dataclass, field
from typing import NamedTuple


class Round(NamedTuple):
    """One Flower round: an M-step and its E-step.

    Attributes:
        kind: `k-means` or `em`.
        attempt: Which of the `n_init` starts it belongs to.
        log_likelihood: The mean over the rows. k-means has none, and nor has a fit in which the
            coordinator is not trusted.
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
        log_likelihood: That of the released model. It is NaN, as are `lower_bound`, `bic` and
            `aic`, if the coordinator is not trusted. There are then no `scores` either.
        scores: When choosing J, each releasable candidate's BIC or held-out loss. The least wins.
        notes: What was chosen because the user had left it open.
        owners: Each farm's node.
        left_out: Why each farm that its node could not bring is not in the model.
        on_shares: Whether the nodes ran EM among themselves.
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
    notes: list[str] = field(default_factory=list)
    owners: dict[str, str] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    on_shares: bool = False


@dataclass(frozen=True)
class ForecastOutcome:
    """A finished batch of forecasts.

    Attributes:
        times: The issue times, in seconds since 1970.
        present: The nodes that took part.
        absent: Why each node that was asked did not.
        unserved: The issue times at which no farm had values, so that none got a forecast.
        declined: Those that were passed over, since a node has answered often enough for them.
        served: The farms that got their answers.
        failed: Why each farm that failed on a node that took part did. That includes a
            farm whose node rejected its answer.
        totals: The portfolios whose receivers got a total for some of the times.
        unreached: Why each receiver that is to be asked again went without its totals.
        withheld: Why each portfolio of any other receiver got no total at all.
        mended: The damage that stopped a first try, if a second was sound.
        without_model: The absent nodes that lack the model that serves.
    """

    times: list[int]
    present: list[str]
    absent: dict[str, str]
    unserved: list[int] = field(default_factory=list)
    declined: list[int] = field(default_factory=list)
    served: list[str] = field(default_factory=list)
    failed: dict[str, str] = field(default_factory=dict)
    totals: list[str] = field(default_factory=list)
    unreached: dict[str, str] = field(default_factory=dict)
    withheld: dict[str, str] = field(default_factory=dict)
    mended: str = ""
    without_model: list[str] = field(default_factory=list)
