"""A file of bought forecasts as an outside forecast."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.forecasting.forecast_table import ForecastTable, read_forecast_table


@dataclass(frozen=True)
class OutsideFile:
    """For each target time it gives the latest forecast issued at or before the issue time."""

    farm: str
    path: Path
    unit: str

    @property
    def levels(self) -> Sequence[float]:
        return list(self._table.levels)

    def predict(self, issue_times: Integers, target_times: Integers) -> Floats:
        table = self._table
        whole = ~np.isnan(table.values).any(axis=1)
        # Complex numbers sort by their real part first: by target time, then by issue time.
        keys = np.append(-np.inf, (table.target_times + 1j * table.issue_times)[whole])
        rows = np.searchsorted(keys, target_times + 1j * issue_times[:, None], side="right") - 1
        values = np.vstack([np.full(len(table.levels), np.nan), table.values[whole]])
        found: Floats = values[np.where(keys[rows].real == target_times, rows, 0)]
        return found

    @cached_property
    def _table(self) -> ForecastTable:
        try:
            return read_forecast_table(self.path, self.unit)
        except InputError as error:
            raise InputError(f"Farm {self.farm!r}, outside forecast: {error}") from None
