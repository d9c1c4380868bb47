import numpy as np

from flwr_vertical_gmm.data.synthetic import synthetic_farm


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
