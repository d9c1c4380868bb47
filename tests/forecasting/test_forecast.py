from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.forecasting.forecast_file import LEVELS
from tests.forecasting.plain_fit import answer


@pytest.fixture
def forecast(fitted):
    forecasters, models, times = fitted
    return forecasters[1].forecast(models[1], answer(forecasters, models, times[::25]))


def test_quantiles_stay_in_range_never_cross_and_invert_the_cdf(forecast):
    quantiles = forecast.quantile(LEVELS)
    assert (quantiles.min(), quantiles.max()) == (0, 50)
    assert (np.diff(quantiles, axis=0) >= 0).all()
    inside = (quantiles > 0) & (quantiles < 50)
    excess = forecast.cdf(quantiles) - LEVELS[:, None]
    assert np.abs(excess[inside]).max() < 1e-8
    assert excess.min() > -1e-8
    np.testing.assert_allclose(forecast.quantile([0.9, 0.1]), quantiles[[17, 1]], atol=1e-9)
    np.testing.assert_allclose(forecast.quantile(0.5), quantiles[9], atol=1e-9)


def test_the_density_and_the_point_masses_make_up_the_cdf(forecast):
    at_zero, at_capacity = forecast.point_masses()
    assert at_zero.max() > 0.2
    assert at_capacity.max() > 0.2
    np.testing.assert_allclose(forecast.cdf(50 - 1e-13), 1 - at_capacity, atol=1e-5)
    assert forecast.cdf([[-1e-9], [50]]).tolist() == [[0] * len(forecast), [1] * len(forecast)]
    assert not forecast.pdf([[-1], [0], [50], [51]]).any()
    edges = 50 * np.sin(np.linspace(0, np.pi / 2, 40_001)) ** 2
    mass = np.diff(edges) @ forecast.pdf((edges[1:, None] + edges[:-1, None]) / 2)
    np.testing.assert_allclose(at_zero + mass + at_capacity, 1, atol=2e-3)
    expected = quad(lambda value: forecast.pdf(value)[4], 10, 30, epsabs=1e-4)[0]
    assert (forecast.cdf(30) - forecast.cdf(10))[4] == pytest.approx(expected, abs=1e-3)


def test_samples_follow_the_cdf(forecast):
    draws = forecast.sample(4000, seed=0)
    for value in (0, 10, 25, 49):
        np.testing.assert_allclose((draws <= value).mean(axis=0), forecast.cdf(value), atol=0.035)
    np.testing.assert_array_equal(draws, forecast.sample(4000, seed=0))


def test_scenarios_move_in_time_as_the_outcomes_do(fitted):
    forecasters, models, times = fitted
    times = times[:-6]
    forecast = forecasters[1].forecast(models[1], answer(forecasters, models, times))
    outcomes = 50 * forecasters[1].series(models[1]).output(times, [1, 3, 6])
    paths = forecast.sample(20, seed=0).reshape(20, -1, 3)

    def roughness(values):
        return np.abs(values[..., 2] - values[..., 1]).mean()

    assert roughness(paths) == pytest.approx(roughness(outcomes), rel=0.15)
    unlinked = np.stack([paths[..., 0], paths[..., 1], paths[::-1, :, 2]], axis=-1)
    assert roughness(unlinked) > 1.3 * roughness(outcomes)
    one = forecast.scenarios(times[7], 4000, seed=0)
    np.testing.assert_allclose((one <= 25).mean(axis=0), forecast.cdf(25)[21:24], atol=0.03)
    with pytest.raises(InputError, match="No forecast was issued at 1970"):
        forecast.scenarios(0, 1)


@pytest.mark.parametrize("side", [-1, 1])
def test_everything_is_finite_fifty_deviations_from_the_data(fitted, side):
    forecasters, models, times = fitted
    given, targets = models[1].view("downwind", 0)
    given = [*models[1].view("upwind", 0).given, *given]
    mixture = models[1].mixture
    far = mixture.means[0] + side * 50 * np.sqrt(mixture.covariances.max(axis=0).diagonal())
    (exact,) = answer(forecasters, models, times[:1])
    exact = replace(exact, mixture=mixture.condition(given, far[None, given], targets))
    forecast = forecasters[1].forecast(models[1], [exact])
    values = np.linspace(0, 50, 11)[:, None]
    assert np.isfinite([forecast.cdf(values), forecast.pdf(values)]).all()
    for each in (forecast.quantile([1e-9, 0.5, 1 - 1e-9]), forecast.sample(5)):
        assert ((each >= 0) & (each <= 50)).all()


def test_no_answers_make_an_empty_forecast(fitted):
    forecasters, models, _ = fitted
    assert forecasters[1].forecast(models[1], []).quantile(LEVELS).shape == (19, 0)
