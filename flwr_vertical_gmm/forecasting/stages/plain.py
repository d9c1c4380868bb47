"""The stages `none` and `arcsine`: the columns are the output, or its angle."""

from dataclasses import dataclass

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.forecasting.scale import Scale, angle
from flwr_vertical_gmm.forecasting.series import Series
from flwr_vertical_gmm.forecasting.stages.extras import fit_extras, standard_extras
from flwr_vertical_gmm.settings import LayoutSettings
from flwr_vertical_gmm.tables import Arrays


@dataclass(frozen=True)
class PlainStage:
    """Each extra becomes a given column for every target time."""

    name: str
    angular: bool

    def fit(self, training: Series, times: Integers, layout: LayoutSettings) -> Arrays:
        return fit_extras(training)

    def given(
        self, fitted: Arrays, series: Series, times: Integers, layout: LayoutSettings
    ) -> Floats:
        if layout.periods is not None:
            return standard_extras(fitted, series, times, range(layout.periods))
        lags = self.targets(fitted, series, times, np.arange(1 - layout.lags, 1))
        return np.hstack([lags, standard_extras(fitted, series, times, layout.horizons)])

    def targets(self, fitted: Arrays, series: Series, times: Integers, steps: Integers) -> Floats:
        values = series.output(times, steps)
        return angle(values) if self.angular else values

    def scale(self, fitted: Arrays, series: Series, times: Integers, horizons: Integers) -> Scale:
        return Scale.fixed(len(times), len(horizons), angular=self.angular)
