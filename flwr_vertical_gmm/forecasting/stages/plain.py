"""The stages `none` and `arcsine`: the columns are the output, or its angle."""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.farm_columns import Arrays
from flwr_vertical_gmm.forecasting.layouts import anchors
from flwr_vertical_gmm.forecasting.scale import Scale, angle
from flwr_vertical_gmm.forecasting.series import Series
from flwr_vertical_gmm.settings import LayoutSettings

_LOG = logging.getLogger(__name__)


@dataclass(frozen=True)
class PlainStage:
    """Each extra becomes a given column for every target column, if the farm shares them."""

    name: str
    angular: bool

    def width(self, farm: FarmData, layout: LayoutSettings) -> int:
        if layout.periods is not None:
            return len(_shared_extras(farm)) * layout.periods
        return layout.lags + len(_shared_extras(farm)) * len(anchors(layout))

    def fit(self, training: Series, times: Integers, layout: LayoutSettings) -> Arrays:
        if training.farm.weather is not None:
            _LOG.warning(
                "Farm %r has weather runs, but the stage %s does not use them. Choose quantile.",
                training.farm.name,
                self.name,
            )
        return _fit_extras(training)

    def usual_spreads(self, fitted: Arrays, layout: LayoutSettings) -> Floats:
        targets = layout.periods or len(fitted.get("anchors", layout.horizons))
        output, extras = 0.4 if self.angular else 0.3, [1.0] * len(fitted["extra_names"]) * targets
        if layout.periods is not None:
            return np.array([output] * targets + extras)
        return np.array([output] * layout.lags + extras + [output] * targets)

    def given(
        self, fitted: Arrays, series: Series, times: Integers, layout: LayoutSettings
    ) -> Floats:
        if layout.periods is not None:
            return _extras(fitted, series, times, range(layout.periods))
        lags = series.past(times, layout.lags)
        for lag in range(layout.lags - 2, -1, -1) if series.bridge else ():
            # After a long gap a change is not known, and counts as none.
            lags[:, lag] = np.where(np.isnan(lags[:, lag]), lags[:, lag + 1], lags[:, lag])
        extras = _extras(fitted, series, times, fitted.get("anchors", layout.horizons))
        return np.hstack([angle(lags) if self.angular else lags, extras])

    def targets(self, fitted: Arrays, series: Series, times: Integers, steps: Integers) -> Floats:
        values = series.output(times, steps)
        return angle(values) if self.angular else values

    def scale(self, fitted: Arrays, series: Series, times: Integers, horizons: Integers) -> Scale:
        return Scale.fixed(len(times), len(horizons), angular=self.angular)

    def implied_now(self, fitted: Arrays, series: Series, times: Integers) -> Floats:
        return np.full(len(times), np.nan)

    def notes(
        self, fitted: Arrays, series: Series, times: Integers, horizons: Integers
    ) -> list[str]:
        return []


def _shared_extras(farm: FarmData) -> list[str]:
    """The coordinator can choose a plain stage, and must not get by it what the owner withholds."""
    return sorted(farm.extras) if farm.share_implied else []


def _extras(fitted: Arrays, series: Series, times: Integers, steps: ArrayLike) -> Floats:
    """Those that a model has and the farm no longer shares stand at their means."""
    if series.farm.share_implied:
        return standard_extras(fitted, series, times, steps)
    return np.zeros((len(times), np.size(steps) * len(fitted["extra_names"])))


def _fit_extras(training: Series) -> Arrays:
    """What brings the extra columns to order 1."""
    names = _shared_extras(training.farm)
    columns = training.extras(names, training.farm.times, [0])[:, 0]
    empty = np.isnan(columns).all(axis=0)
    for name in np.array(names)[empty].tolist():
        _LOG.warning(
            "Farm %r: its extra column %r is empty in the training period. "
            "Fill it, or leave it out of %s.",
            training.farm.name,
            name,
            option("extras"),
        )
    columns = np.where(empty, 0.0, columns)
    spreads = np.nanstd(columns, axis=0)
    return {
        "extra_names": np.array(names, dtype=np.str_),
        "extra_means": np.nanmean(columns, axis=0),
        "extra_spreads": np.where(spreads > 1e-9, spreads, 1.0),
    }


def standard_extras(fitted: Arrays, series: Series, times: Integers, steps: ArrayLike) -> Floats:
    """(n, len(steps) * E) standardised extras, that many steps after each time."""
    values = series.extras(fitted["extra_names"].tolist(), times, steps)
    standard: Floats = (values - fitted["extra_means"]) / fitted["extra_spreads"]
    return standard.reshape(len(times), values.shape[1] * values.shape[2])
