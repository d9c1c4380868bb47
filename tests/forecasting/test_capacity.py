from dataclasses import replace

import numpy as np
import pytest

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.forecasting.capacity import recent_peak
from flwr_vertical_gmm.forecasting.forecast_file import LEVELS
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from tests.forecasting.plain_fit import HOUR, START, answer, fit, make_farms, make_layout, scored

HOURS = np.arange(2600)


def doubled(farm, hour, **stated):
    return replace(farm, power=farm.power * (1 + (hour <= HOURS)), **stated)


def forecast_of(farm, models, times):
    return Forecaster(farm).forecast(models[0], answer([Forecaster(farm)], models, times))


@pytest.mark.parametrize("hour", [700, 1600], ids=["in training", "later"])
def test_a_dated_capacity_scales_each_target_time_and_nothing_else(hour):
    farm, layout = make_farms(rows=2600)[0], make_layout()
    grown = doubled(farm, hour, capacity_changes=((START + hour * HOUR, 100.0),))
    before, after = (
        forecast_of(each, fit([Forecaster(each)], layout), farm.times[1590:1610])
        for each in (farm, grown)
    )
    factors = 1 + (after.target_times >= START + hour * HOUR)
    np.testing.assert_allclose(after.quantile(LEVELS), factors * before.quantile(LEVELS))
    np.testing.assert_allclose(after.cdf(20.0 * factors), before.cdf(20.0))
    assert (after.capacities == 50 * factors).all()


def test_a_farm_that_states_no_capacity_follows_its_peak_and_is_told_so():
    farm = replace(make_farms(rows=2600)[0], capacity=None)
    models, times = fit([Forecaster(farm)], make_layout()), farm.times[1900:]
    steady, grown = (scored([Forecaster(f)], models, times) for f in (farm, doubled(farm, 1500)))
    assert grown.capacity == 100
    assert grown.overall.joint.pinball == pytest.approx(steady.overall.joint.pinball, rel=0.01)
    assert steady.notes == []
    (note,) = grown.notes
    assert all(words in note for words in ("'upwind'", "capacity of 50 MW", "--capacities"))


def test_a_stated_capacity_that_is_outgrown_is_kept_with_a_note():
    farm = make_farms(rows=2600)[0]
    card = scored(
        [Forecaster(doubled(farm, 1500))], fit([Forecaster(farm)], make_layout()), farm.times[1900:]
    )
    assert card.capacity == 50 and "far more than its stated capacity" in card.notes[0]


def test_a_peak_ignores_a_spike_and_is_forgotten_after_four_weeks():
    power = np.select([HOURS == 5, (HOURS == 10) | (HOURS == 11)], [900.0, 30.0], 10.0)
    farm = replace(make_farms(rows=2600)[0], power=power)
    assert recent_peak(farm, farm.times[[0, 9, 10, 11, 682, 683]]).tolist() == [
        0,
        10,
        10,
        30,
        30,
        10,
    ]


@pytest.mark.parametrize(
    ("stated", "words"),
    [
        ({"capacity_changes": ((5, 60.0), (5, 70.0))}, "do not increase"),
        ({"capacity_changes": ((5, -1.0),)}, "not a positive"),
        ({"capacity_changes": ((5, 60.0),), "capacity": None}, "no first value"),
    ],
)
def test_bad_capacities_are_refused(stated, words):
    with pytest.raises(InputError, match=words):
        replace(make_farms(rows=10)[0], **stated)
