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

    def columns(
        self, fitted: Arrays, series: Series, times: Integers, layout: LayoutSettings
    ) -> Floats:
        """(n, c) the rows at `times`, NaN where a value is not known."""

    def scale(self, fitted: Arrays, series: Series, times: Integers, horizons: Integers) -> Scale:
        """What the target columns stand for at these issue times."""
