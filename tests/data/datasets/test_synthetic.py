import numpy as np
import pytest

from flwr_vertical_gmm.data.datasets.synthetic import synthetic_farm, synthetic_weather


def test_it_is_seeded_labelled_and_within_capacity():
    farm = synthetic_farm(2, 200, seed=1)
    np.testing.assert_array_equal(farm.power, synthetic_farm(2, 200, seed=1).power)
    assert (farm.power != synthetic_farm(2, 200, seed=2).power).any()
    assert "synthetic" in farm.name
    assert (farm.power.min(), farm.power.max()) == (0, farm.capacity)


def test_the_weather_reaches_the_next_site_later():
    upwind, downwind = (synthetic_farm(k, 365, seed=0).power for k in (0, 1))
    correlations = {lag: np.corrcoef(np.roll(upwind, lag), downwind)[0, 1] for lag in range(-4, 5)}
    assert max(correlations, key=correlations.get) in (1, 2)


def test_the_output_is_that_of_the_first_release():
    assert synthetic_farm(3, 30, seed=0).power.sum() == pytest.approx(64432.462, abs=1e-6)


def test_its_weather_runs_are_labelled_and_know_less_further_ahead():
    farm, runs = synthetic_farm(1, 365, seed=0), synthetic_weather(1, 365, seed=0)
    assert all("synthetic" in name for name in runs.columns)
    times = farm.times[:-48]
    speeds = runs.latest(times, times[:, None] + [3600, 48 * 3600], ["synthetic_speed"])[..., 0]
    near, far = (
        np.corrcoef(speeds[:, k], farm.power[ahead:][: len(times)])[0, 1]
        for k, ahead in enumerate([1, 48])
    )
    assert 0.6 < far < near < 0.9
