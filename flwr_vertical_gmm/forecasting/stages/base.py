"""What every local stage offers."""

from typing import Protocol

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.forecasting.scale import Scale
from flwr_vertical_gmm.forecasting.series import Series
from flwr_vertical_gmm.settings import LayoutSettings
from flwr_vertical_gmm.tables import Arrays


class Stage(Protocol):
    """A stage holds no state: `fit` returns plain arrays, and the other methods take them back."""

    @property
    def name(self) -> str: ...

    def fit(self, training: Series, times: Integers, layout: LayoutSettings) -> Arrays:
        """Learn from the rows at `times`, which have no gaps."""

    def given(
        self, fitted: Arrays, series: Series, times: Integers, layout: LayoutSettings
    ) -> Floats:
        """(n, g) the columns of the rows at `times` that are never targets, NaN if unknown."""

    def targets(self, fitted: Arrays, series: Series, times: Integers, steps: Integers) -> Floats:
        """(n, K) the columns that stand for the output that many steps after each time."""

    def scale(self, fitted: Arrays, series: Series, times: Integers, horizons: Integers) -> Scale:
        """What the target columns stand for at these issue times."""
