from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import kstest

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.forecasting.forecast_file import LEVELS, Quantiles
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.scoring.assessment import assess
from flwr_vertical_gmm.forecasting.stages.choice import STAGE_VERSION
from flwr_vertical_gmm.forecasting.stages.history import LOOK_BACK_SECONDS
from flwr_vertical_gmm.forecasting.stages.network import SCORES, train
from flwr_vertical_gmm.model import FarmModel
from tests.forecasting.plain_fit import (
    answer,
    fit,
    last_farms_quantiles,
    make_farms,
    make_layout,
    scored,
)

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize(
    "settings", [{"stage": "none"}, {"stage": "arcsine"}, {"stage": "quantile"}, {"periods": 6}]
)
def test_changing_all_data_after_an_issue_time_changes_neither_fit_nor_forecast(settings):
    farms = [replace(farm, capacity=None) for farm in make_farms(rows=700)]
    layout, times = make_layout(600, **settings), farms[0].times[600:]
    later = np.arange(700) > 650
    changed = [
        replace(farm, power=np.where(later, 170 - farm.power, farm.power), excluded=later)
        for farm in farms
    ]
    forecasts = []
    for fleet in (farms, changed):
        forecasters = [Forecaster(farm) for farm in fleet]
        models = fit(forecasters, layout)
        forecasts.append(forecasters[1].forecast(models[1], answer(forecasters, models, times)))
    earlier = forecasts[0].issue_times <= farms[0].times[650]
    before, after = (each.quantile(LEVELS) for each in forecasts)
    np.testing.assert_allclose(before[:, earlier], after[:, earlier], rtol=0, atol=1e-9)
    assert np.abs(before - after).max() > 1


def test_a_live_farm_needs_only_its_last_fortnight(fitted):
    forecasters, models, times = fitted
    kept = (forecasters[0].farm.times <= times[99]) & (
        forecasters[0].farm.times >= times[99] - LOOK_BACK_SECONDS
    )
    live = [
        Forecaster(replace(each.farm, times=each.farm.times[kept], power=each.farm.power[kept]))
        for each in forecasters
    ]
    np.testing.assert_allclose(
        last_farms_quantiles(live, models, times[99:100]),
        last_farms_quantiles(forecasters, models, times)[297:300],
        atol=1e-6,
    )


def test_a_saved_model_forecasts_the_same(fitted, tmp_path):
    forecasters, models, times = fitted
    models[1].save(tmp_path / "model.npz")
    loaded = [models[0], FarmModel.load(tmp_path / "model.npz")]
    np.testing.assert_array_equal(
        last_farms_quantiles(forecasters, loaded, times[:9]),
        last_farms_quantiles(forecasters, models, times[:9]),
    )


def test_a_model_of_the_first_release_still_gives_its_forecasts():
    frozen = np.loadtxt(FIXTURES / "quantile_stage_v1.csv", delimiter=",")
    farm = make_farms(rows=len(frozen))[0]
    forecasters = [Forecaster(replace(farm, power=frozen[:, 0]))]
    models = [FarmModel.load(FIXTURES / "quantile_stage_v1.npz")]
    quantiles = last_farms_quantiles(forecasters, models, farm.times[-20:])
    np.testing.assert_allclose(quantiles[:, [0, 9, 18]], frozen[-20:, 1:], atol=1e-4)


def test_a_downwind_farm_gains_and_stays_calibrated(fitted):
    forecasters, models, times = fitted
    next_hour = scored(forecasters, models, times).horizons[1]
    assert next_hour.over_alone.share > 0.3
    assert next_hour.over_alone.verdict == "better"
    assert next_hour.joint.coverage == pytest.approx(0.9, abs=0.06)


def test_a_lost_reading_costs_no_forecast_and_takes_the_farm_out_of_that_one_alone(fitted):
    forecasters, models, times = fitted
    farm = forecasters[1].farm
    gappy = Forecaster(replace(farm, power=np.where(farm.times == times[1], np.nan, farm.power)))
    forecast = gappy.forecast(models[1], answer([forecasters[0], gappy], models, times[:5]))
    assert np.unique(forecast.issue_times).tolist() == times[:5].tolist()
    assert forecast.missing == {times[1]: ("downwind",)}
    assert np.isfinite(forecast.quantile(LEVELS)).all()


def test_scores_are_standard_normal_despite_point_masses_and_repeatable():
    farm, layout = make_farms()[0], make_layout()
    assert np.isin(farm.power, [0, 50]).mean() > 0.2
    table = Forecaster(farm).table(layout)
    assert kstest(table.values[:, -3], "norm").statistic < 0.04
    np.testing.assert_array_equal(table.values, Forecaster(farm).table(layout).values)


def test_the_networks_gradients_match_finite_differences():
    generator = np.random.default_rng(0)
    inputs, outcomes = generator.normal(size=(40, 3)), generator.uniform(0.4, 1.1, (40, 2))
    anchors, levels = np.full((40, 2), 0.7), np.linspace(0.1, 0.9, len(SCORES))
    network = train(inputs, anchors, outcomes)

    def loss():
        errors = outcomes[..., None] - network.knots(inputs, anchors)
        weights = np.exp(SCORES**2 / 4) / network.spreads[:, None]
        return (weights * np.maximum(levels * errors, (levels - 1) * errors)).sum() / 40

    standard = (inputs - network.input_means) * network.input_gains
    gradients = network.gradients(standard, anchors, outcomes, levels)
    for parameter, gradient in zip(network[3:], gradients, strict=True):
        direction, before = 1e-8 * generator.normal(size=parameter.shape), loss()
        parameter += direction
        assert loss() - before == pytest.approx((gradient * direction).sum(), rel=1e-3)


@pytest.mark.parametrize("stage", ["none", "quantile"])
def test_kilowatts_in_float32_give_the_same_columns(stage):
    farm, layout = make_farms(rows=300)[0], make_layout(300, stage=stage)
    farm = replace(farm, power=(8 * farm.power).round() / 8)
    small = replace(farm, power=(1000 * farm.power).astype(np.float32), capacity=5e4, unit="kW")
    np.testing.assert_allclose(
        Forecaster(small).table(layout).values, Forecaster(farm).table(layout).values, atol=1e-9
    )


@pytest.mark.parametrize(("stage", "most"), [("none", 0.06), ("arcsine", 0.01), ("quantile", 1e-4)])
def test_a_farm_that_never_produces_works(stage, most):
    farms = make_farms(rows=400)
    farms[1] = replace(farms[1], power=np.zeros(400), capacity=None)
    forecasters = [Forecaster(farm) for farm in farms]
    models = fit(forecasters, make_layout(300, stage=stage))
    forecast = forecasters[1].forecast(models[1], answer(forecasters, models, farms[0].times[300:]))
    assert forecast.quantile(0.95).max() < most
    assert assess(forecasters[1], models[1], Quantiles.of(forecast)).overall.rows == 290


@pytest.mark.parametrize("step", [300, 900])
def test_short_steps_work(step):
    forecasters = [Forecaster(farm) for farm in make_farms(rows=900, step=step)]
    models = fit(forecasters, make_layout(700, step=step))
    card = scored(forecasters, models, forecasters[0].farm.times[700:])
    assert (card.step, list(card.horizons)) == (step, [1, 3, 6])
    assert card.horizons[1].over_alone.share > 0.3


def test_the_time_of_day_is_learned():
    farm = make_farms(rows=1200)[0]
    breeze = 15 + 15 * np.sin(2 * np.pi * farm.times / 86_400)
    farm = replace(farm, power=0.4 * farm.power + breeze)
    models = fit([Forecaster(farm)], make_layout(1000, horizons=[6]))
    late = replace(farm, times=farm.times + 12 * 3600)
    on_time, wrong_clock = (
        scored([Forecaster(each)], models, each.times[1000:]).overall.joint.pinball
        for each in (farm, late)
    )
    assert on_time < wrong_clock / 2


def test_excluded_values_do_not_reach_the_fit():
    farm, excluded = make_farms(rows=400)[0], np.arange(400) % 50 < 5
    tables = [
        Forecaster(
            replace(farm, power=np.where(excluded, level, farm.power), excluded=excluded)
        ).table(make_layout(400))
        for level in (0, 50)
    ]
    np.testing.assert_array_equal(tables[0].values, tables[1].values)


def test_an_extra_sharpens_the_forecast_and_its_absence_is_survived():
    farm = make_farms()[0]
    wind = 3 + farm.power / 5 + 0.2 * np.random.default_rng(1).normal(size=2000)
    informed, layout = replace(farm, extras={"wind": wind}), make_layout()
    models, times = fit([Forecaster(informed)], layout), farm.times[1500:-6]
    sharp = scored([Forecaster(informed)], models, times).overall
    assert sharp.over_persistence.share > 0.6
    assert Forecaster(informed).notes(models[0], times) == []

    without = Forecaster(
        replace(farm, extras={"wind": np.where(farm.times < times[0], wind, np.nan)})
    )
    blunt = scored([without], models, times).overall
    assert blunt.rows == sharp.rows
    assert blunt.joint.coverage == pytest.approx(0.9, abs=0.06)
    (note,) = without.notes(models[0], times)
    assert "'upwind' lacks its extras or outside forecast at 494 of 494" in note
    with pytest.raises(InputError, match=r"'upwind'.*extra column 'wind'"):
        scored([Forecaster(farm)], models, times)


def test_data_in_another_unit_than_the_models_is_refused(fitted):
    forecasters, models, times = fitted
    with pytest.raises(InputError, match=r"'upwind'.*fitted in MW, but its data is in kW"):
        Forecaster(replace(forecasters[0].farm, unit="kW")).current(models[0], times)


def test_a_later_releases_stage_is_refused(fitted):
    forecasters, models, times = fitted
    later = replace(
        models[0], local={**models[0].local, "stage_version": np.array(STAGE_VERSION + 1)}
    )
    with pytest.raises(InputError, match="Upgrade"):
        forecasters[0].current(later, times)
