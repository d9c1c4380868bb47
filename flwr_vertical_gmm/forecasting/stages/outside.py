"""A forecast that the farm makes or buys elsewhere, as quantiles or as points."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.wording import FLAG_OR_KEY, worded
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.forecasting.scale import FULL_ANGLE, Scale, angle
from flwr_vertical_gmm.forecasting.series import Series

if TYPE_CHECKING:
    from flwr_vertical_gmm.forecasting.forecast_table import ForecastTable

# Equal quantiles are parted by this angle per unit of score, so that the scale can be inverted.
_LEAST_SLOPE = 1e-6


@runtime_checkable
class OutsideForecast(Protocol):
    """A farm's own forecaster. It is already fitted, and vgmm never stores it."""

    @property
    def levels(self) -> Sequence[float] | None:
        """The increasing levels of its quantiles, between 0 and 1. None for a point forecast."""

    def predict(self, issue_times: Integers, target_times: Integers) -> ArrayLike:
        """(n, K, L) quantiles or (n, K) points in the farm's unit, NaN where there is none.

        Times are UTC seconds since 1970, (n,) and (n, K). Use nothing later than the issue time.
        """


class Outlook(NamedTuple):
    """`values` (n, K, L) per unit of capacity at `levels` (L,). A point is a lone quantile."""

    levels: Floats
    values: Floats

    @property
    def has_points(self) -> bool:
        return len(self.levels) == 1

    @property
    def has_quantiles(self) -> bool:
        return len(self.levels) > 1

    @property
    def medians(self) -> Floats:
        """(n, K) the points, or what the quantiles give at one half."""
        weights = [np.interp(0.5, self.levels, each) for each in np.eye(len(self.levels))]
        return self.values @ np.array(weights)

    def check_size(self, training: Series, outcomes: Floats) -> None:
        """Refuse forecasts in MW for data in kW, or in shares of capacity."""
        if len(self.levels) and (known := ~np.isnan(self.values[..., -1] + outcomes)).any():
            usual = outcomes[known].mean()
            if usual > 0.01 and self.values[..., -1][known].mean() < usual / 5:
                raise training.error(
                    "its outside forecast lies far below its output. "
                    f"Give it in {training.farm.unit}."
                )

    def scale(self, basic: Scale) -> Scale:
        """The quantiles as they are, with tails as wide as they suggest or as `basic` has them."""
        from scipy.special import ndtri

        scores, knots = ndtri(self.levels), np.sort(angle(self.values), axis=-1)
        slope = (knots[..., -1] - knots[..., 0]) / (scores[-1] - scores[0])
        slope = np.maximum(slope, 0.1 * np.nan_to_num(np.diff(basic.knots).mean(axis=-1)))
        scores = np.concatenate([scores[:1] - 1, scores, scores[-1:] + 1])
        knots = np.dstack([knots[..., 0] - slope, knots, knots[..., -1] + slope])
        # Quantiles at a bound move beyond it, so that they make a point mass.
        highest_zero = np.where(knots <= 0, scores, scores[0]).max(axis=-1, keepdims=True)
        lowest_full = np.where(knots >= FULL_ANGLE, scores, scores[-1]).min(axis=-1, keepdims=True)
        beyond = np.minimum(scores - highest_zero, 0) + np.maximum(scores - lowest_full, 0)
        between = (knots > 0) & (knots < FULL_ANGLE)
        knots = np.where(between, knots, knots + np.maximum(slope[..., None], 0.01) * beyond)
        least = _LEAST_SLOPE * scores
        return Scale(scores, np.maximum.accumulate(knots - least, axis=-1) + least)


def outlook(
    source: OutsideForecast | None, series: Series, times: Integers, horizons: Integers
) -> Outlook:
    """Ask the source, and check what it gives."""
    shape: tuple[int, ...] = (len(times), len(horizons))
    if source is None:
        return Outlook(np.empty(0), np.empty((*shape, 0)))
    levels = np.array([0.5] if source.levels is None else source.levels, dtype=np.float64)
    if levels.ndim != 1 or not len(levels) or not (np.diff([0, *levels, 1]) > 0).all():
        raise series.error(
            "the levels of its outside forecast do not increase between 0 and 1. "
            "Write 5 % as 0.05, or give None for a point forecast."
        )
    targets = times[:, None] + series.farm.step * horizons
    values = np.asarray(source.predict(times.copy(), targets), dtype=np.float64)
    wanted = shape if source.levels is None else (*shape, len(levels))
    if values.shape != wanted:
        raise series.error(
            f"its outside forecast has the shape {values.shape}. Return the shape {wanted}."
        )
    values = values.reshape(*shape, len(levels)) / series.capacity_ahead(times, horizons)[..., None]
    middles = values[..., (len(levels) - 1) // 2]
    if np.isinf(values).any() or np.count_nonzero(middles > 2) > 0.01 * middles.size:
        raise series.error(
            f"its outside forecast lies far above its capacity. Give it in {series.farm.unit}, "
            "and mark a missing value with NaN or an empty cell."
        )
    return Outlook(levels, values)


@dataclass(frozen=True)
class OutsideFile:
    """Bought forecasts. For each target time it gives the latest one that was issued in time."""

    farm: str
    path: Path
    unit: str
    options: ReadOptions = field(default_factory=ReadOptions)

    @property
    def levels(self) -> Sequence[float]:
        return list(self.table.levels)

    def predict(self, issue_times: Integers, target_times: Integers) -> Floats:
        table = self.table
        whole = ~np.isnan(table.values).any(axis=1)
        # Complex numbers sort by their real part first: by target time, then by issue time.
        keys = np.append(-np.inf, (table.target_times + 1j * table.issue_times)[whole])
        rows = np.searchsorted(keys, target_times + 1j * issue_times[:, None], side="right") - 1
        values = np.vstack([np.full(len(table.levels), np.nan), table.values[whole]])
        found: Floats = values[np.where(keys[rows].real == target_times, rows, 0)]
        return found

    @cached_property
    def table(self) -> "ForecastTable":
        from flwr_vertical_gmm.forecasting.forecast_table import read_bought_forecasts

        try:
            with worded(FLAG_OR_KEY):
                return read_bought_forecasts(self.path, self.farm, self.unit, self.options)
        except InputError as error:
            raise InputError(f"Farm {self.farm!r}, outside forecast: {error}") from None
