"""What every local stage offers."""

from typing import Protocol

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.farm_columns import Arrays
from flwr_vertical_gmm.forecasting.scale import Scale
from flwr_vertical_gmm.forecasting.series import Series
from flwr_vertical_gmm.settings import LayoutSettings


class Stage(Protocol):
    """A stage holds no state: `fit` returns plain arrays, and the other methods take them back."""

    @property
    def name(self) -> str: ...

    def width(self, farm: FarmData, layout: LayoutSettings) -> int:
        """The number of columns from `given`. It follows from configuration, never from values."""

    def fit(self, training: Series, times: Integers, layout: LayoutSettings) -> Arrays:
        """Learn from the rows at `times`, which have a present value and the anchors' outcomes."""

    def given(
        self, fitted: Arrays, series: Series, times: Integers, layout: LayoutSettings
    ) -> Floats:
        """(n, g) the columns of the rows at `times` that are never targets, NaN if unknown."""

    def targets(self, fitted: Arrays, series: Series, times: Integers, steps: Integers) -> Floats:
        """(n, K) the columns that stand for the output that many steps after each time."""

    def scale(self, fitted: Arrays, series: Series, times: Integers, horizons: Integers) -> Scale:
        """What the target columns stand for at these issue times."""
