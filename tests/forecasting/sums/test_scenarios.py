import numpy as np
import pytest

from flwr_vertical_gmm.forecasting.forecast_file import Quantiles, append_scenarios, read_as_written
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.scoring import trajectories
from flwr_vertical_gmm.forecasting.sums import scenarios
from flwr_vertical_gmm.forecasting.sums.curves import Curves
from flwr_vertical_gmm.forecasting.sums.dependence import Dependence
from tests.forecasting.plain_fit import answer, fit, make_farms, make_layout

FARMS = make_farms(rows=1200)
# Both farms are far from their bounds then, so their outputs are nearly normal.
TIMES = FARMS[0].times[1000:1190][np.argsort(abs(FARMS[0].power - 25)[1000:1190])[:1]]


@pytest.fixture(scope="module")
def drawn():
    """Each farm draws by itself, at five horizons of which three are anchors."""
    forecasters = [Forecaster(farm, "arcsine") for farm in FARMS]
    models = fit(forecasters, make_layout(1000, lags=1, horizons=[1, 2, 3, 4, 5], anchors=3), 1)
    forecasts = [
        each.forecast(models[k], answer(forecasters, models, TIMES, k))
        for k, each in enumerate(forecasters)
    ]
    curves = [Curves.of(each, models[0].layout, TIMES) for each in forecasts]
    paths = [scenarios.of_farm(*each, 2000)[0] for each in zip(models, curves, strict=True)]
    return models, forecasts, curves, paths


def test_scenarios_have_the_forecasts_own_quantiles(drawn):
    _, forecasts, _, paths = drawn
    for forecast, own in zip(forecasts, paths, strict=True):
        below = (own[None] <= forecast.quantile([0.1, 0.5, 0.9])[..., None]).mean(axis=2)
        np.testing.assert_allclose(below.T, [[0.1, 0.5, 0.9]] * 5, atol=0.035)
        assert own.min() >= 0 and own.max() <= 50


def test_scenario_k_of_two_farms_belongs_together_at_anchors_and_between(drawn):
    models, _, _, (upwind, downwind) = drawn
    dependence = Dependence.of(models[0], 0, ())
    found = np.corrcoef(upwind, downwind)[:5, 5:]
    places = np.searchsorted(dependence.horizons, dependence.anchors)
    expected = dependence.correlations[0, :, 1]
    np.testing.assert_allclose(found[np.ix_(places, places)], expected, atol=0.06)
    assert found.diagonal()[1:].min() > 0.5


def test_fewer_scenarios_are_the_first_of_the_same(drawn):
    models, _, curves, paths = drawn
    np.testing.assert_allclose(scenarios.of_farm(models[0], curves[0], 7)[0], paths[0][:, :7])


def test_another_number_of_scenarios_starts_a_new_file_and_keeps_the_old(tmp_path):
    for time, count in ((0, 2), (3600, 2), (3600, 2), (7200, 3)):
        values = np.full((1, count), 49.99996)
        rows = Quantiles(np.array([time]), np.array([time + 3600]), np.array([1]), values)
        append_scenarios(tmp_path / "scenarios.csv", rows)
    old, new = map(read_as_written, sorted(tmp_path.glob("*.csv")))
    assert (old.issue_times.tolist(), new.values.tolist()) == ([0, 3600], [[49.99] * 3])


def test_true_scenarios_beat_shuffled_ones_and_cover_nine_ramps_in_ten():
    walks = np.random.default_rng(0).standard_normal((3000, 4, 11)).cumsum(axis=1)
    times, horizons = np.arange(3000).repeat(4), np.tile(np.arange(1, 5), 3000)
    values = walks.reshape(-1, 11).clip(-1)  # With ties, as at no output.
    found = trajectories.compared(
        Quantiles(times, times, horizons, values), [values[:, 1:]], values[:, 0]
    )
    assert found.joint.ramp_coverage == pytest.approx(0.9, abs=0.01)
    assert found.independent.ramp_coverage > 0.93
    assert found.joint.energy < found.independent.energy
    assert found.joint.variogram < found.independent.variogram


def test_the_scores_are_those_of_their_definitions():
    paths, outcomes = np.array([[[0.0, 3.0], [0.0, 4.0]]]), np.array([[0.0, 0.0]])
    assert trajectories.energy(paths, np.array([[3.0, 0.0]])) == pytest.approx((3 + 4) / 2 - 5 / 2)
    assert trajectories.variogram(paths, outcomes) == pytest.approx(0.25)
