import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.node.holdings import FarmHolding
from flwr_vertical_gmm.forecasting.forecast import Block
from flwr_vertical_gmm.forecasting.forecast_file import LEVELS, Quantiles, read_forecast
from flwr_vertical_gmm.forecasting.forecaster import Forecaster, look_back_seconds
from flwr_vertical_gmm.forecasting.scale import Scale
from flwr_vertical_gmm.forecasting.scoring.assessment import assess
from flwr_vertical_gmm.forecasting.series import Series
from flwr_vertical_gmm.forecasting.tracking import (
    Tracks,
    load_tracks,
    running_scores,
    save_tracks,
    tracked,
)
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture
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
    untracked, corrected = (card(farms, models, tracking) for tracking in (False, True))
    assert untracked.over_alone.share < -0.4 and untracked.joint.coverage < 0.6
    assert corrected.joint.pinball < 0.7 * untracked.joint.pinball
    assert corrected.joint.coverage > 0.75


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


def wild(answers, time, shift):
    """With the means of one issue time moved."""
    (each,) = answers
    means = each.mixture.means + np.where(each.times == time, shift, 0.0)[:, None, None]
    return [replace(each, mixture=replace(each.mixture, means=means))]


@pytest.mark.parametrize("shift", [1e3, -1e9, 1e300, np.inf, np.nan])
def test_a_wild_answer_is_no_forecast_and_leaves_no_trace(fleet, shift, tmp_path):
    farms, models = fleet
    time, receipts, path = farms[0].times[1510], [], tmp_path / "forecast.csv"
    answers = wild(answers_of(farms, models, slice(TRAINING, 1600)), time, shift)
    FarmHolding(lambda: farms[1], path, on_receipt=receipts.append).receive(models[1], answers)
    without = answers_of(farms, models, np.delete(np.arange(TRAINING, 1600), 10))
    expected = Forecaster(farms[1]).follow(models[1], without, None)[0].quantile(LEVELS).T
    np.testing.assert_allclose(read_forecast(path).values, expected, atol=1e-5)
    assert list(receipts[0].declined) == [time] and "cannot be right" in receipts[0].declined[time]


def test_the_largest_shift_that_passes_weighs_no_more_than_one_of_2(fleet):
    farms, models = fleet
    answers = answers_of(farms, models, slice(TRAINING, 1520))
    (block,), series = Forecaster(farms[1]).joint_blocks(models[1], answers), Series(farms[1], 50.0)
    squares = []
    for shift in (2.0, 7.9):
        means = np.where(np.arange(20)[:, None, None] == 10, shift, block.mixture.means)
        moved = block._replace(mixture=replace(block.mixture, means=means))
        squares.append(tracked([moved], series, "", None)[1].means[:, 1])
    np.testing.assert_allclose(*squares)


def test_a_wild_outcome_hardly_moves_the_scores(fleet):
    farms, models = fleet
    forecaster = Forecaster(farms[1])
    blocks = forecaster.joint_blocks(models[1], answers_of(farms, models, slice(TRAINING, 2500)))
    glitch = replace(farms[1], power=np.where(np.arange(4000) == 2400, 1e12, farms[1].power))
    sound, hit = (tracked(blocks, Series(e, 50.0), "", None)[1] for e in (farms[1], glitch))
    np.testing.assert_allclose(hit.scores, sound.scores, rtol=0.15)
    np.testing.assert_allclose(hit.means, sound.means, atol=0.02)


@pytest.mark.parametrize("stored", ["settled", "waiting", "nan"])
def test_a_track_that_release_0_2_poisoned_heals(fleet, stored, tmp_path, caplog):
    """That release stored each after an answer at row 1,590 or 1,599 that was off by 1e6 or NaN."""
    farms, models = fleet
    shutil.copy(FROZEN.with_name(f"tracking_v1_wild_{stored}.npz"), tmp_path / "tracking.npz")
    forecaster, answers = Forecaster(farms[1]), answers_of(farms, models, slice(1600, 2000))
    before = load_tracks(tmp_path / "forecast.csv")
    assert before.gain is None or np.isfinite(before.gain)
    forecast, tracks = forecaster.follow(models[1], answers, before)
    fresh, expected = forecaster.follow(models[1], answers, None)
    assert np.abs(forecast.quantile(LEVELS) - fresh.quantile(LEVELS)).mean() < 0.2
    assert tracks.gain == pytest.approx(expected.gain, abs=0.02)
    assert ("tracking starts again" in caplog.text) == (stored != "waiting")


def test_the_own_forecast_goes_on_from_its_track_even_at_the_latest_time(fleet):
    farms, models = fleet
    forecaster, times = Forecaster(farms[1]), farms[1].times
    whole = forecaster.alone(models[1], times[TRAINING:1801]).quantile(LEVELS)[:, -3:]
    for until in (1800, 1801):
        answers = answers_of(farms, models, slice(TRAINING, until))
        tracks = forecaster.follow(models[1], answers, None)[1]
        found = forecaster.alone(models[1], times[[1800]], tracks).quantile(LEVELS)
        np.testing.assert_allclose(found, whole, atol=1e-6)
    assert np.abs(forecaster.alone(models[1], times[[1800]]).quantile(LEVELS) - whole).max() > 0.1


@pytest.mark.parametrize("layout", [{"stage": "none"}, {"stage": "arcsine"}, {"periods": 4}])
def test_with_a_plain_stage_the_own_forecast_is_the_one_without_any_neighbour(fleet, layout):
    (upwind, downwind), times = fleet[0], fleet[0][0].times[TRAINING:1512]
    models = fit([Forecaster(upwind), own := Forecaster(downwind)], make_layout(TRAINING, **layout))
    silent = Forecaster(replace(upwind, power=np.where(upwind.times < times[0] - 9e4, 9.0, np.nan)))
    expected = own.forecast(models[1], answer([silent, own], models, times))
    found = own.alone(models[1], np.unique(expected.issue_times))
    np.testing.assert_allclose(found.quantile(LEVELS), expected.quantile(LEVELS))


@pytest.mark.parametrize(
    ("step", "day_ahead", "enough"), [(3600, None, 168), (300, None, 2016), (3600, "12:00 UTC", 28)]
)
def test_skill_is_judged_on_a_week_and_on_no_fewer_than_28_outcomes(step, day_ahead, enough):
    (farm,), layout = make_farms(2100, step, ["a"]), make_layout(step=step, day_ahead=day_ahead)
    for count in (enough - 1, enough):
        own = ConditionalMixture(np.ones((count + 1, 1)), np.zeros((count + 1, 1, 1)), np.eye(1))
        scale, sizes = Scale.fixed(count + 1, 1, angular=True), np.full((count + 1, 1), 50.0)
        block = Block(farm.times[: count + 1], np.array([1]), own, scale, (), sizes)
        track = tracked([block], Series(farm, 50.0), "", None)[1]
        assert Tracks(track, track).can_judge(layout) == (count == enough)


def test_the_limit_of_an_answer_is_no_edge_that_a_liar_could_search_for(fleet):
    farms, models = fleet
    (each,) = answers_of(farms, models, slice(TRAINING, 1700))
    far = replace(each, mixture=replace(each.mixture, means=np.full_like(each.mixture.means, 12)))
    forecast = Forecaster(farms[1]).forecast(models[1], [far])
    served, own = (set(e.issue_times.tolist()) for e in (forecast, forecast.stand_in))
    assert served and own and sorted([*served, *own]) == each.times.tolist()
