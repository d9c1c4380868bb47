"""What the server does in a simulation, on either runtime: fit, forecast, write the summary."""

import time
from collections.abc import Callable
from pathlib import Path

from flwr.serverapp import Grid

from flwr_vertical_gmm.errors import FederationError
from flwr_vertical_gmm.federation.server.strategy import VerticalGMMStrategy
from flwr_vertical_gmm.federation.server.summary import write_summary
from flwr_vertical_gmm.settings.layout import seconds


def fit_and_forecast(
    grid: Grid,
    strategy: VerticalGMMStrategy,
    out: Path,
    on_fitted: Callable[[], None] = lambda: None,
) -> None:
    began = time.perf_counter()
    strategy.start(grid)
    fit = {**strategy.traffic(), "seconds": time.perf_counter() - began}
    on_fitted()
    forecast_test_period(grid, strategy)
    write_summary(out, strategy, seconds=time.perf_counter() - began, fit=fit)


def forecast_test_period(grid: Grid, strategy: VerticalGMMStrategy) -> None:
    """A live service goes on without a farm, but a simulation would lack that farm's results."""
    data = strategy.settings.data
    if data.test_from and data.test_until:
        absent = strategy.forecast(grid, seconds(data.test_from), seconds(data.test_until)).absent
        if absent:
            reasons = (f"{name!r}: {reason}" for name, reason in absent.items())
            raise FederationError("\n".join(["The forecast stopped.", *reasons]))
