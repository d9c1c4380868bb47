from dataclasses import replace

import numpy as np
import pytest

from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.farm_columns import View
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.layouts import views_at
from flwr_vertical_gmm.settings.layout import LayoutSettings, iso
from tests.forecasting.plain_fit import HOUR, START, answer, fit, make_farms, make_layout


def counting(hours, **more):
    """A farm whose output is the number of the hour, so that a row shows where it came from."""
    hours = np.array(hours)
    return FarmData("north", START + HOUR * hours, hours, HOUR, **{"capacity": 100.0, **more})


def windows(rows):
    return make_layout(rows, stage="none", lags=2, horizons=[1, 3])


def test_a_window_holds_its_lags_and_targets_and_stays_within_the_training_period():
    table = Forecaster(counting(range(-5, 20))).table(windows(7))
    assert (100 * table.values).round().tolist() == [[0, 1, 2, 4], [1, 2, 3, 5], [2, 3, 4, 6]]
    assert (table.slots.tolist(), table.grid_size) == ([1, 2, 3], 7)
    assert table.views == (View((0, 1), (2, 3)),)


@pytest.mark.parametrize("kind", ["left out", "nan", "excluded"])
def test_a_gap_costs_the_rows_that_need_it_as_the_present_or_an_outcome(kind):
    whole = counting(range(14))
    gap = whole.power == 6
    farm = {
        "left out": counting(np.flatnonzero(~gap)),
        "nan": replace(whole, power=np.where(gap, np.nan, whole.power)),
        "excluded": replace(whole, excluded=gap),
    }[kind]
    table = Forecaster(farm).table(windows(14))
    assert table.slots.tolist() == table.readings.tolist() == [1, 2, 4, 7, 8, 9, 10]
    assert (100 * table.values[3]).round().tolist() == [5, 7, 8, 10]
    whole_rows = Forecaster(farm).table(replace(windows(14), gaps="drop"))
    assert whole_rows.slots.tolist() == [1, 2, 8, 9, 10]


def test_a_long_gap_is_not_bridged_in_training():
    farm = counting([*range(6), *range(10, 16)])
    assert Forecaster(farm).table(windows(16)).slots.tolist() == [1, 2, 11, 12]


def test_periods_make_one_row_per_whole_day():
    layout = make_layout(14, periods=4)
    table = Forecaster(counting([0, 1, 2, 3, 4, 5, 7, 8, 9, 10, 11, 12, 13, 14, 15])).table(layout)
    assert (100 * table.values).round().tolist() == [[0, 1, 2, 3], [8, 9, 10, 11]]
    assert (table.slots.tolist(), table.grid_size) == ([0, 2], 3)
    assert table.views == (View((0,), (1, 2, 3)), View((1,), (2, 3)), View((2,), (3,)))
    assert views_at(layout, START + HOUR * np.arange(-1, 6)).tolist() == [-1, 0, 1, 2, -1, 0, 1]


def test_a_period_is_conditioned_on_alone_for_all_later_ones():
    forecasters = [Forecaster(farm) for farm in make_farms()]
    models = fit(forecasters, make_layout(periods=4))
    times = START + HOUR * np.arange(1500, 1504)
    current = forecasters[1].current(models[1], times[:3])
    np.testing.assert_array_equal(np.isnan(current), ~np.eye(3, 4, dtype=bool))
    np.testing.assert_array_equal(current.diagonal(), forecasters[1].farm.power[1500:1503] / 50)
    forecast = forecasters[1].forecast(models[1], answer(forecasters, models, times))
    assert forecast.horizons.tolist() == [1, 2, 3, 1, 2, 1]
    assert forecast.target_times.tolist() == times[[1, 2, 3, 2, 3, 3]].tolist()


def test_extras_are_read_at_the_target_times_and_widen_only_that_farm():
    farm = counting(range(12), extras={"wind": np.arange(12.0)})
    table = Forecaster(farm).table(windows(12))
    assert table.views == (View((0, 1, 2, 3), (4, 5)),)
    np.testing.assert_allclose(table.values[0, 2:4], (np.array([2, 4]) - 5.5) / np.arange(12).std())


def test_finer_data_is_averaged_to_the_step():
    fine = FarmData("north", START + 600 * np.arange(60), np.arange(60) // 6, 600, 100.0)
    coarse = Forecaster(counting(range(10))).table(windows(10))
    np.testing.assert_allclose(Forecaster(fine).table(windows(10)).values, coarse.values)


def test_an_interval_that_reaches_past_the_end_is_left_out():
    layout = replace(windows(7), end=iso(START + 7 * HOUR - 60))
    assert Forecaster(counting(range(20))).table(layout).slots.tolist() == [1, 2]


def test_an_unstated_capacity_comes_from_the_training_period_alone():
    assert Forecaster(counting(range(20), capacity=None)).table(windows(7)).local["capacity"] == 6


@pytest.mark.parametrize(
    ("farm", "words"),
    [
        (counting(range(20), capacity=2.0), "far above its capacity"),
        (replace(counting(range(20)), times=START + 60 + HOUR * np.arange(20)), "not whole steps"),
    ],
)
def test_bad_data_is_refused_with_the_name_of_the_farm(farm, words):
    with pytest.raises(InputError, match=f"Farm 'north'.*{words}"):
        Forecaster(farm).table(windows(20))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"stage": "file:a.csv"}, "one farm's own"),
        ({"stage": "quantile", "periods": 24}, "windows"),
    ],
)
def test_the_shared_layout_takes_only_stages_that_every_farm_can_run(settings, words):
    with pytest.raises(InputError, match=words):
        LayoutSettings(**settings)
