import pytest

from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from tests.forecasting.plain_fit import fit, make_farms, make_layout


@pytest.fixture(scope="session", params=["none", "arcsine", "quantile"])
def fitted(request):
    """Two farms' forecasters and models, and the times of their test period."""
    forecasters = [Forecaster(farm) for farm in make_farms()]
    models = fit(forecasters, make_layout(stage=request.param))
    return forecasters, models, forecasters[0].farm.times[1500:]
