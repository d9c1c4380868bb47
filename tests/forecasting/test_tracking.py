import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.node.holdings import FarmHolding
from flwr_vertical_gmm.forecasting.forecast_file import LEVELS, Quantiles, read_forecast
from flwr_vertical_gmm.forecasting.forecaster import Forecaster, look_back_seconds
from flwr_vertical_gmm.forecasting.scoring.assessment import assess
from flwr_vertical_gmm.forecasting.tracking import load_tracks, running_scores, save_tracks
from tests.forecasting.plain_fit import answer, blurred, fit, make_farms, make_layout

FROZEN = Path(__file__).parent / "fixtures" / "tracking_v1.npz"
TRAINING = 1500


@pytest.fixture(scope="module")
def fleet():
    farms = [replace(farm, capacity=None) for farm in make_farms(rows=4000)]
    return farms, fit([Forecaster(farm) for farm in farms], make_layout(TRAINING))


def answers_of(farms, models, places):
    return blurred(answer([Forecaster(farm) for farm in farms], models, farms[0].times[places]))


def card(farms, models, tracking):
    answers = answers_of(farms, models, slice(TRAINING, None))
    rows = Quantiles.of(Forecaster(farms[1], tracking=tracking).forecast(models[1], answers))
    rows = rows.take(rows.issue_times >= farms[1].times[2750])
    return assess(Forecaster(farms[1], tracking=tracking), models[1], rows).horizons[1]


def test_a_farm_stops_leaning_on_a_neighbour_that_misleads(fleet):
    (upwind, downwind), models = fleet
    farms = [replace(upwind, power=upwind.power[::-1]), downwind]
    untracked, tracked = (card(farms, models, tracking) for tracking in (False, True))
    assert untracked.over_alone.share < -0.4 and untracked.joint.coverage < 0.6
    assert tracked.joint.pinball < 0.7 * untracked.joint.pinball
    assert tracked.joint.coverage > 0.75


def test_intervals_widen_when_the_weather_turns_rougher(fleet):
    (upwind, downwind), models = fleet
    gusts = 4 * np.random.default_rng(2).standard_normal(4000) * (np.arange(4000) >= TRAINING)
    farms = [upwind, replace(downwind, power=np.clip(downwind.power + gusts, 0, 50))]
    assert card(farms, models, False).joint.coverage < 0.84
    assert card(farms, models, True).joint.coverage == pytest.approx(0.9, abs=0.025)


def test_no_later_outcome_reaches_a_forecast(fleet):
    farms, models = fleet
    later = np.arange(4000) > 1700
    changed = [replace(farm, power=np.where(later, 90 - farm.power, farm.power)) for farm in farms]
    before, after = (
        Forecaster(each[1])
        .forecast(models[1], answers_of(each, models, slice(TRAINING, 1800)))
        .quantile(LEVELS)
        for each in (farms, changed)
    )
    np.testing.assert_allclose(before[:, : 3 * 201], after[:, : 3 * 201], rtol=0, atol=1e-9)
    assert np.abs(before - after)[:, 3 * 201].max() > 1


def test_a_node_that_restarts_at_every_time_forecasts_as_a_simulation_does(fleet, tmp_path):
    (upwind, downwind), models = fleet
    lost, hours = np.isin(np.arange(4000), [1503, 1509, 1510]), np.arange(4000)
    farm = replace(downwind, power=np.where(lost, np.nan, downwind.power), excluded=hours == 1506)
    farms, path, receipts = [upwind, farm], tmp_path / "forecast.csv", []
    for place in range(TRAINING, 1520):

        def since(time, now=farm.times[place]):
            assert time == now - look_back_seconds(models[1].layout)
            kept = (time <= farm.times) & (farm.times <= now)
            return replace(
                farm, times=farm.times[kept], power=farm.power[kept], excluded=farm.excluded[kept]
            )

        holding = FarmHolding(None, path, on_receipt=receipts.append, load_since=since)
        holding.receive(models[1], answers_of(farms, models, [place]))
    answers = answers_of(farms, models, slice(TRAINING, 1520))
    batch, tracks = Forecaster(farm).follow(models[1], answers, None)
    np.testing.assert_allclose(read_forecast(path).values, batch.quantile(LEVELS).T, atol=1e-5)
    np.testing.assert_allclose(load_tracks(path).joint.means, tracks.joint.means, atol=1e-12)
    assert running_scores(path) == pytest.approx((tracks.gain, tracks.coverage))
    assert (receipts[0].gain, receipts[-1].gain) == (None, pytest.approx(tracks.gain))
    assert [time for each in receipts for time in each.stale] == farm.times[lost].tolist()


def test_the_running_scores_agree_with_the_scorecard(fleet):
    farms, models = fleet
    forecaster = Forecaster(farms[1])
    forecast, tracks = forecaster.follow(
        models[1], answers_of(farms, models, slice(TRAINING, 2500)), None
    )
    overall = assess(forecaster, models[1], Quantiles.of(forecast)).overall
    assert tracks.gain == pytest.approx(overall.over_alone.share, abs=0.02)
    assert tracks.coverage == pytest.approx(overall.joint.coverage, abs=0.02)


def test_a_time_asked_again_or_late_leaves_the_track_as_it_is(fleet):
    farms, models = fleet
    forecaster, early = Forecaster(farms[1]), answers_of(farms, models, slice(TRAINING, 1550))
    tracks = forecaster.follow(models[1], answers_of(farms, models, slice(1550, 1700)), None)[1]
    forecast, after = forecaster.follow(models[1], early, tracks)
    assert after == tracks
    fresh = forecaster.forecast(models[1], early)
    np.testing.assert_array_equal(forecast.quantile(LEVELS), fresh.quantile(LEVELS))


@pytest.mark.parametrize("why", ["switched off", "no noise", "plain stage", "first release"])
def test_tracking_is_off(fleet, why, tmp_path):
    farms, models = fleet
    forecasters, times = [Forecaster(farm) for farm in farms], farms[0].times[TRAINING:1600]
    if why == "plain stage":
        models = fit(forecasters, make_layout(TRAINING, stage="none"))
    model, answers = models[1], answer(forecasters, models, times)
    if why == "first release":
        model = replace(model, local={**model.local, "stage_version": np.array(1)})
    answers = answers if why == "no noise" else blurred(answers)
    holding = FarmHolding(lambda: farms[1], tmp_path / "a.csv", tracking=why != "switched off")
    np.testing.assert_array_equal(
        holding.forecast(model, answers).quantile(LEVELS),
        Forecaster(farms[1], tracking=False).forecast(model, answers).quantile(LEVELS),
    )
    assert not list(tmp_path.iterdir())


def test_the_first_format_stays_readable_and_others_are_told_apart(tmp_path, caplog):
    path, stored = tmp_path / "forecast.csv", tmp_path / "tracking.npz"
    shutil.copy(FROZEN, stored)
    assert running_scores(path) == pytest.approx((0.2181, 0.8569), abs=1e-4)
    save_tracks(path, load_tracks(path))
    with np.load(FROZEN) as frozen, np.load(stored) as again:
        np.testing.assert_equal(dict(again), dict(frozen))
    stored.write_bytes(FROZEN.read_bytes()[:500])
    assert load_tracks(path) is None and "damaged" in caplog.text
    np.savez(stored, format_version=2)
    with pytest.raises(InputError, match="later release"):
        load_tracks(path)
