import logging
from dataclasses import replace

import numpy as np
import pytest

from flwr_vertical_gmm import FarmHolding, simulate
from flwr_vertical_gmm.data.datasets.synthetic import START, synthetic_farm, synthetic_weather
from flwr_vertical_gmm.data.weather.runs import WeatherRuns
from flwr_vertical_gmm.data.writing import write_weather
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.scale import angle
from flwr_vertical_gmm.forecasting.series import Series
from flwr_vertical_gmm.forecasting.stages.power_curve import fit_curve
from flwr_vertical_gmm.forecasting.stages.predictors import Predictors
from flwr_vertical_gmm.forecasting.stages.quantile import QuantileStage
from flwr_vertical_gmm.settings.layout import LayoutSettings, iso
from flwr_vertical_gmm.settings.parsing import settings_from
from tests.forecasting.plain_fit import HOUR, answer, fit, last_farms_rows, scored

DAYS, TRAINING = 90, 60 * 24
FARMS = [
    replace(synthetic_farm(k, DAYS, 0), weather=synthetic_weather(k, DAYS, 0, 2 * HOUR))
    for k in range(2)
]
TIMES = FARMS[0].times[TRAINING:-40]


def layout_of(horizons=(1, 6, 24), rows=TRAINING):
    return LayoutSettings(horizons=list(horizons), start=iso(START), end=iso(START + rows * HOUR))


def with_runs(farm, kept):
    return replace(farm, weather=farm.weather.take(kept(farm.weather)))


@pytest.fixture(scope="module")
def models():
    return fit([Forecaster(farm) for farm in FARMS], layout_of(), components=1)


def rows(farms, models, times):
    return last_farms_rows([Forecaster(farm) for farm in farms], models, times)


def test_weather_cuts_the_error_a_day_ahead_in_a_mixed_fleet(models):
    mixed = [Forecaster(FARMS[0]), Forecaster(replace(FARMS[1], weather=None))]
    without = scored(mixed, fit(mixed, layout_of(), components=1), TIMES).horizons[24]
    informed = scored([Forecaster(farm) for farm in FARMS], models, TIMES).horizons[24]
    assert informed.alone.pinball < 0.75 * without.alone.pinball
    assert informed.joint.coverage == pytest.approx(0.9, abs=0.07)
    # The farm without weather gets much of its worth through its neighbour's implied output.
    assert without.over_alone.share > 0.1


@pytest.mark.parametrize("hour", [0, 1, 2, 5])
def test_no_later_run_or_outcome_changes_a_forecast(models, hour):
    """Runs are issued at hour 0, and arrive at hour 2."""
    now, generator = TIMES[120 + hour], np.random.default_rng(hour)

    def rewritten(farm, after):
        runs, late = farm.weather, farm.weather.issue_times + farm.weather.delay > after
        columns = {
            name: np.where(late, generator.permutation(each), each)
            for name, each in runs.columns.items()
        }
        power = np.where(farm.times > now, generator.permutation(farm.power), farm.power)
        return replace(farm, power=power, weather=replace(runs, columns=columns))

    before, after, sooner = (
        rows(farms, models, TIMES[:200])
        for farms in (FARMS, *([rewritten(f, t) for f in FARMS] for t in (now, now - 6 * HOUR)))
    )
    past, present = before.issue_times <= now, before.issue_times == now
    np.testing.assert_array_equal(after.values[past], before.values[past])
    assert (after.values[~past] != before.values[~past]).any()
    assert (sooner.values[present] != before.values[present]).any()


def test_a_live_forecast_from_recent_runs_equals_the_one_in_a_batch(models):
    now = TIMES[100]
    recent = with_runs(FARMS[0], lambda runs: runs.target_times >= now - 48 * HOUR)
    np.testing.assert_allclose(
        Forecaster(recent).current(models[0], [now])[0],
        Forecaster(FARMS[0]).current(models[0], TIMES)[100],
    )


LACK = (
    "Farm 'synthetic_02' lacks its weather at {0} of {0} issue times, and forecasts those without."
)


def test_a_late_run_falls_back_on_the_one_before_and_no_run_on_the_farms_past(models):
    late = with_runs(FARMS[1], lambda runs: runs.issue_times != TIMES[120])
    assert len(rows([FARMS[0], late], models, TIMES[120:130]).values) == 30
    assert Forecaster(late).notes(models[1], TIMES[120:130]) == []

    forecasters = [Forecaster(FARMS[0]), Forecaster(replace(FARMS[1], weather=None))]
    scores = scored(forecasters, models, TIMES[300:])
    assert scores.overall.joint.coverage == pytest.approx(0.9, abs=0.08)
    assert scores.notes == [LACK.format(len(TIMES[300:]))]


def test_the_lack_is_noted_where_the_farm_has_no_current_value_too(models):
    power = np.where(FARMS[1].times < TIMES[120], FARMS[1].power, np.nan)
    silent = Forecaster(replace(FARMS[1], power=power, weather=None))
    assert silent.notes(models[1], TIMES[120:122]) == [LACK.format(2)]


def test_a_node_reports_each_outage_once_whatever_another_has_said(models, caplog, tmp_path):
    ended = with_runs(FARMS[1], lambda runs: runs.issue_times < TIMES[0])
    without, now = replace(FARMS[1], weather=None), {}
    first, second = (FarmHolding(lambda: now["farm"], tmp_path / n / "f.csv") for n in "ab")
    for holding, farm, hour, said in [
        (first, ended, 120, 1),
        (first, without, 121, 1),
        (second, without, 121, 2),
        (first, FARMS[1], 150, 2),
        (first, without, 160, 2),
        (first, without, 210, 3),
    ]:
        now["farm"], forecasters = farm, [Forecaster(FARMS[0]), Forecaster(farm)]
        holding.receive(models[1], answer(forecasters, models, TIMES[hour : hour + 1]))
        assert caplog.messages == [LACK.format(1)] * said


def test_every_simulation_in_a_process_warns_of_missing_weather_once(tmp_path):
    end = START + 10 * 24 * HOUR
    write_weather(tmp_path / "runs.csv", with_runs(FARMS[0], lambda r: r.issue_times < end).weather)
    settings = {
        "data": {"farms": 2, "days": 16, "weather": str(tmp_path / "runs.csv")},
        "layout": {"lags": 1, "horizons": [1]},
        "model": {"n_components": 1},
        "protocol": {"name": "pooled"},
    }
    for name in ("first", "second"):
        said = []
        simulate(
            settings_from(settings), tmp_path / name, listener=Listener(on_warning=said.append)
        )
        assert sum("'synthetic_02' lacks its weather" in each for each in said) == 1


@pytest.mark.parametrize(
    ("horizons", "shares", "width"),
    [([1, 6], True, 4 + 3), ([1, 6], False, 4), ([12, 24], True, 3), (range(1, 37), True, 4 + 5)],
)
def test_the_width_follows_from_configuration_and_no_row_is_lost(horizons, shares, width):
    farm, layout = replace(FARMS[0], share_implied=shares), layout_of(horizons, rows=300)
    assert QuantileStage().width(farm, layout) == width
    for first in (START + 150 * HOUR, TIMES[0]):
        table = Forecaster(with_runs(farm, lambda r, t=first: r.issue_times >= t)).table(layout)
        assert len(table.views[0].given) == width
        assert len(table.slots) == 300 - 2 - max(horizons)


def test_runs_that_miss_the_training_period_are_named(caplog):
    Forecaster(with_runs(FARMS[0], lambda r: r.issue_times > TIMES[0])).table(layout_of(rows=200))
    assert "for too few of its 174 training rows" in caplog.text


def test_an_owner_who_declines_after_a_fit_shares_nothing_of_the_weather(models):
    declined = replace(FARMS[0], share_implied=False)
    np.testing.assert_array_equal(
        Forecaster(declined).current(models[0], TIMES),
        Forecaster(replace(declined, weather=None)).current(models[0], TIMES),
    )


def curve_and_output(farm):
    series = Series(farm, farm.capacity)
    predictors = Predictors.at(series, [], farm.times[10:TRAINING], np.array([6]), None)[0]
    implied = fit_curve(predictors).read(predictors)[0]
    return predictors.targets, implied, angle(series.output(predictors.targets, [0])[:, 0])


def test_no_training_rows_implied_output_has_seen_its_own_outcome():
    targets, implied, _ = curve_and_output(FARMS[0])
    changed = np.abs(FARMS[0].times - targets[80]) < 20 * HOUR
    other = curve_and_output(replace(FARMS[0], power=np.where(changed, 0.0, FARMS[0].power)))[1]
    np.testing.assert_allclose(other[60:100], implied[60:100], atol=1e-8)
    assert np.abs(other[400:] - implied[400:]).max() > 1e-3


def test_the_curve_finds_the_wind_among_unnamed_columns_and_survives_their_gaps():
    runs, generator = FARMS[0].weather, np.random.default_rng(0)
    speeds = runs.columns["synthetic_speed"]
    columns = {
        "a": generator.normal(size=len(runs)),
        "b": speeds,
        "c": np.where(runs.issue_times > START + 1000 * HOUR, np.nan, speeds / 2),
        "constant": np.ones(len(runs)),
    }
    unnamed = WeatherRuns(runs.issue_times, runs.target_times, columns, runs.delay)
    errors = [
        np.std(np.subtract(*curve_and_output(replace(FARMS[0], weather=each))[1:]))
        for each in (runs, unnamed)
    ]
    assert errors[1] < 1.05 * errors[0]


def in_unit(farm, unit, factor):
    columns = {f"speed {unit}": farm.weather.columns["synthetic_speed"] * factor}
    return replace(farm, weather=replace(farm.weather, columns=columns))


def test_a_model_outlives_a_change_of_unit_and_an_older_one_keeps_its_own():
    metres, kilometres = in_unit(FARMS[0], "(m/s)", 1), in_unit(FARMS[0], "(km/h)", 3.6)

    def implied(local, farm):
        return QuantileStage().implied_now(local, Forecaster(farm).series(model), TIMES)

    (model,) = fit([Forecaster(kilometres)], layout_of([6]), components=1)
    np.testing.assert_allclose(implied(model.local, metres), implied(model.local, kilometres))
    older = {key: each for key, each in model.local.items() if key != "speeds_converted"}
    for key in ("curve.means", "curve.spreads"):
        older[key] = older[key] * 3.6
    np.testing.assert_allclose(implied(older, kilometres), implied(model.local, kilometres))


def test_each_simulation_warns_of_lacking_weather(tmp_path, caplog, monkeypatch):
    runs = synthetic_weather(0, 30, 0)
    write_weather(tmp_path / "runs.csv", runs.take(runs.issue_times < START + 25 * 24 * HOUR))
    data = {"farms": 2, "days": 30, "weather": str(tmp_path / "runs.csv")}
    monkeypatch.setattr(logging.getLogger("flwr_vertical_gmm"), "handlers", [caplog.handler])
    for out in ("first", "second"):
        caplog.clear()
        heard = []
        settings = settings_from({"data": data, "layout": {"horizons": [6]}})
        simulate(settings, tmp_path / out, listener=Listener(on_warning=heard.append))
        assert [text.count("lacks its weather") for text in (caplog.text, str(heard))] == [2, 2]
