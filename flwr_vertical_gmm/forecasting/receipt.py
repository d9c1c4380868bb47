"""What a live farm got from one batch of issue times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from flwr_vertical_gmm.forecasting.forecast_file import Quantiles


@dataclass(frozen=True, eq=False)
class Receipt:
    """It stays on the farm's node.

    Attributes:
        rows: The rows that were added to the forecast file.
        issued: The issue times that got a forecast, which the file may have had already.
        stale: Those among them at which the farm had no current value of its own.
        declined: For each other issue time that was asked, why it got none.
        gain: The share of its pinball loss that the farm has lately saved by joining.
        coverage: The share of recent outcomes between the quantiles of 5 and 95 %. Both are None
            until an outcome is known, and without tracking.
    """

    rows: Quantiles = field(repr=False)
    issued: Sequence[int]
    stale: Sequence[int]
    declined: Mapping[int, str]
    gain: float | None = None
    coverage: float | None = None
