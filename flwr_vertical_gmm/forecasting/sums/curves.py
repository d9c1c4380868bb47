"""A forecast as a curve: its output in MW at each standard normal score.

Totals and scenarios need nothing else of a farm, whatever its stage and its tracking.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data.columns.units import in_megawatts
from flwr_vertical_gmm.forecasting import layouts
from flwr_vertical_gmm.forecasting.forecast import Forecast
from flwr_vertical_gmm.forecasting.forecast_file import Quantiles
from flwr_vertical_gmm.settings import LayoutSettings

SCORES = np.linspace(-4, 4, 33)
_WEIGHTS = np.exp(-np.square(SCORES) / 2) / np.exp(-np.square(SCORES) / 2).sum()


@dataclass(frozen=True, eq=False)
class Curves:
    """For n increasing issue times and the K horizons of the first view. NaN is no forecast.

    Attributes:
        outputs: (n, K, G) at `SCORES`.
        capacities, available: (n, K) without the known outages, and with them.
        missing: The farms that had no current values, by issue time.
    """

    times: Integers
    outputs: Floats = field(repr=False)
    capacities: Floats = field(repr=False)
    available: Floats = field(repr=False)
    missing: Mapping[int, tuple[str, ...]]

    @classmethod
    def of(cls, forecast: Forecast, layout: LayoutSettings, times: Integers) -> "Curves":
        """`times` has all of the forecast's issue times, and may have others."""
        from scipy.special import ndtr

        horizons = layouts.horizons_of(layout, 0)
        rows = np.vstack([forecast.quantile(ndtr(SCORES)), forecast.capacities, forecast.available])
        found = np.full((len(times), len(horizons), len(rows)), np.nan)
        at = (
            np.searchsorted(times, forecast.issue_times),
            np.searchsorted(horizons, forecast.horizons),
        )
        found[at] = in_megawatts(forecast.unit) * rows.T
        return cls(times, found[..., :-2], found[..., -2], found[..., -1], forecast.missing)

    def cases(self, layout: LayoutSettings) -> Iterator[tuple[Integers, int, tuple[str, ...]]]:
        """The places of the times that have forecasts, by their view and their missing farms."""
        groups: dict[tuple[int, tuple[str, ...]], list[int]] = {}
        views = layouts.views_at(layout, self.times)
        for place in np.flatnonzero(~np.isnan(self.capacities).all(axis=1)).tolist():
            key = int(views[place]), self.missing.get(int(self.times[place]), ())
            groups.setdefault(key, []).append(place)
        return ((np.array(places), *key) for key, places in groups.items())

    def moments(self) -> Floats:
        """(5, n, K) the mean, two Hermite coefficients, the variance and the third moment."""
        mean = self.outputs @ _WEIGHTS
        centred = self.outputs - mean[..., None]
        slope, bend = (centred @ (_WEIGHTS * each) for each in (SCORES, (SCORES**2 - 1) / 2))
        squares = np.square(centred)
        return np.stack([mean, slope, bend, squares @ _WEIGHTS, (squares * centred) @ _WEIGHTS])

    def at(self, places: Integers, scores: Floats) -> Floats:
        """The outputs at scores (m, k, S), for those times and the first k horizons."""
        along = (np.clip(scores, SCORES[0], SCORES[-1]) - SCORES[0]) / (SCORES[1] - SCORES[0])
        lower = np.minimum(along.astype(np.int64), len(SCORES) - 2)
        outputs = self.outputs[places, : scores.shape[1]]
        low, high = (np.take_along_axis(outputs, lower + step, axis=2) for step in (0, 1))
        return np.asarray(low + (along - lower) * (high - low))


def as_rows(layout: LayoutSettings, times: Integers, values: Floats) -> Quantiles:
    """The rows of `values` (n, K, L) that have any."""
    at, ahead = np.nonzero(~np.isnan(values[..., 0]))
    horizons = layouts.horizons_of(layout, 0)[ahead]
    return Quantiles(
        times[at], times[at] + layout.step_seconds * horizons, horizons, values[at, ahead]
    )
