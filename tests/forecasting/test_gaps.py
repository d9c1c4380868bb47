from dataclasses import replace

import numpy as np
import pytest

from flwr_vertical_gmm.federation.node.holdings import FarmHolding
from flwr_vertical_gmm.forecasting.forecast_file import Quantiles
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.layouts import least_width
from flwr_vertical_gmm.forecasting.scoring.assessment import assess
from tests.forecasting.plain_fit import HOUR, answer, fit, make_farms, make_layout, scored

LAYOUTS = [{"stage": "none"}, {}, {"periods": 6}, {"leads": "1-12"}, {"gaps": "drop"}]


@pytest.fixture(scope="module")
def fleet():
    forecasters = [Forecaster(farm) for farm in make_farms(rows=4000)]
    return forecasters, fit(forecasters, make_layout())


def without(forecaster, lost):
    return Forecaster(replace(forecaster.farm, power=np.where(lost, np.nan, forecaster.farm.power)))


@pytest.mark.parametrize("settings", LAYOUTS)
def test_no_pattern_of_gaps_changes_the_width_or_stops_the_table(settings):
    farm, layout = make_farms(rows=200)[0], make_layout(200, **settings)
    farm, hours = replace(farm, extras={"wind": farm.power / 5}), np.arange(200)
    whole = Forecaster(farm).table(layout)
    assert whole.values.shape[1] >= least_width(layout)
    gappy = [without(Forecaster(farm), lost).farm for lost in (hours >= 0, hours > 0, hours > 14)]
    gappy += [
        without(Forecaster(farm), hours % 2 == 0).farm,
        replace(farm, excluded=hours >= 0),
        replace(farm, extras={"wind": np.full(200, np.nan)}),
        replace(farm, times=farm.times + 500 * HOUR, capacity=None),
        replace(farm, times=farm.times[:0], power=farm.power[:0], extras={"wind": farm.power[:0]}),
    ]
    for each in gappy:
        table = Forecaster(each).table(layout)
        assert (table.views, table.grid_size) == (whole.views, whole.grid_size)
        assert table.values.shape == (len(table.slots), whole.values.shape[1])
        assert np.isfinite(table.values).all() and table.readings.shape == table.slots.shape


@pytest.mark.parametrize("settings", LAYOUTS[:2])
def test_without_gaps_filling_changes_nothing(settings):
    forecaster = Forecaster(make_farms(rows=200)[0])
    filled, whole = (
        forecaster.table(make_layout(200, gaps=g, **settings)) for g in ("fill", "drop")
    )
    np.testing.assert_array_equal(filled.values, whole.values)


def test_a_farm_that_brought_no_rows_stays_out_and_is_told_why(fleet, tmp_path):
    (upwind, downwind), models = fleet
    table, times = (
        without(downwind, np.arange(4000) < 1490).table(make_layout()),
        downwind.farm.times,
    )
    models, receipts = [models[0], replace(models[1], local=table.local)], []
    holding = FarmHolding(lambda: downwind.farm, tmp_path / "a.csv", on_receipt=receipts.append)
    assert np.isnan(holding.current(models[1], times[1500:1503])).all()
    answers = answer([upwind, downwind], models, times[1500:1502])
    holding.receive(models[1], answers)
    assert (receipts[0].issued, sorted(receipts[0].declined)) == ([], times[1500:1503].tolist())
    assert "too few rows" in receipts[0].declined[times[1500]]
    assert "no farm had a current value" in receipts[0].declined[times[1502]]
    card = assess(downwind, models[1], Quantiles.of(downwind.forecast(models[1], answers)))
    assert (card.overall, card.training_rows) == (None, 0)
    assert "too few rows" in card.notes[0]


def test_a_farm_is_back_with_its_first_reading_after_a_long_gap(fitted):
    forecasters, models, times = fitted
    hours = np.arange(2000)
    current = without(forecasters[1], (hours >= 1510) & (hours < 1600)).current(models[1], times)
    assert (np.flatnonzero(np.isnan(current[:, :3]).any(axis=1)) == np.arange(10, 100)).all()


@pytest.mark.parametrize("age", [1, 4, 20])
def test_a_forecast_from_an_old_reading_is_wider_and_calibrated(fleet, age):
    (upwind, downwind), models = fleet
    hours = np.arange(4000)
    period = age + 4
    gappy = without(downwind, (hours > 1500) & (hours % period >= 4))
    times = downwind.farm.times[(hours > 1530) & (hours % period == period - 1)]
    stale, fresh = (
        each.alone(models[1], times).quantile([0.05, 0.95])[:, ::3]
        for each in (Forecaster(gappy.farm, tracking=False), Forecaster(downwind.farm, None, False))
    )
    assert np.diff(stale, axis=0).mean() > 1.2 * np.diff(fresh, axis=0).mean()
    rows = Quantiles.of(gappy.forecast(models[1], answer([upwind, gappy], models, times)))
    next_hour = assess(downwind, models[1], rows).horizons[1]
    assert next_hour.joint.coverage == pytest.approx(0.9, abs=0.07)
    assert (
        scored([upwind, downwind], models, times).horizons[1].joint.pinball
        < next_hour.joint.pinball
    )


def test_a_reading_over_a_week_old_gives_no_forecast(fleet):
    (upwind, downwind), models = fleet
    silent, times = without(downwind, np.arange(4000) > 1600), downwind.farm.times[1760:1780]
    forecast = silent.forecast(models[1], answer([upwind, silent], models, times))
    assert forecast.issue_times.max() == downwind.farm.times[1600 + 7 * 24]
    assert "no reading for over 7 days" in silent.why_none(models[1])
