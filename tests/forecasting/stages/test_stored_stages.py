"""Models that were stored with each version of the informed stage still forecast the same.

Each table holds the farm's output and its forecast wind, and in its last rows the forecasts that
the release which wrote the model gave.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from flwr_vertical_gmm.data.weather.runs import WeatherRuns
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.model import FarmModel
from tests.forecasting.plain_fit import HOUR, START, last_farms_quantiles, make_farms

FIXTURES = Path(__file__).parents[1] / "fixtures"


class Vendor:
    levels = None

    def __init__(self, wind):
        self.points = np.clip(5 * (wind - 3), 0, 50)

    def predict(self, issue_times, target_times):
        return self.points[(target_times - START) // HOUR]


def forecaster(version, power, wind):
    farm = replace(make_farms(rows=len(power))[0], power=power)
    if version == 1:
        return Forecaster(replace(farm, extras={"wind": wind}), Vendor(wind))
    issued, ahead = (each.ravel() for each in np.meshgrid(range(0, len(wind) - 9, 3), range(10)))
    columns = {"speed": wind[issued + ahead], "direction": 7.0 * (issued + ahead) % 360}
    runs = WeatherRuns(farm.times[issued], farm.times[issued + ahead], columns)
    return Forecaster(replace(farm, weather=runs))


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_informed_stage_gives_its_forecasts(version):
    frozen = np.loadtxt(FIXTURES / f"informed_stage_v{version}.csv", delimiter=",")
    model = FarmModel.load(FIXTURES / f"informed_stage_v{version}.npz")
    assert model.local["stage_version"] == version
    own = forecaster(version, frozen[:, 0], frozen[:, 1])
    quantiles = last_farms_quantiles([own], [model], own.farm.times[-20:-10])
    np.testing.assert_allclose(quantiles[:, [0, 9, 18]], frozen[-20:, 2:], atol=1e-4)
