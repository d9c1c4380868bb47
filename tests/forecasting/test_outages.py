"""A farm under a schedule of outages and export limits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from flwr_vertical_gmm import InputError
from flwr_vertical_gmm.data.availability import ALWAYS_KNOWN, Availability
from flwr_vertical_gmm.forecasting.forecast_file import LEVELS, Quantiles
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.scoring import scores
from flwr_vertical_gmm.forecasting.scoring.assessment import assess
from flwr_vertical_gmm.notices import Contradiction
from flwr_vertical_gmm.settings.layout import iso
from tests.forecasting.plain_fit import HOUR, START, answer, fit, make_farms, make_layout

UPWIND, FARM = make_farms(rows=2400)
LAYOUT = make_layout(1200, horizons=[1, 3])


def schedule(*entries):
    """Each is (first hour, end hour, MW, whether a limit, the hour from which it is known)."""
    whole = ((*each, *(False, None)[len(each) - 3 :]) for each in entries)
    first, end, power, limits, known = zip(*whole, strict=True)
    known = [ALWAYS_KNOWN if each is None else START + HOUR * each for each in known]
    hours = (START + (HOUR * np.array(each)).astype(int) for each in (first, end))
    return Availability(*hours, np.array(known), np.array(power, float), np.array(limits))


def under(*entries):
    """The farm as its meter shows it under that schedule."""
    availability = schedule(*entries)
    shares, limits = availability.shares(FARM.times, HOUR, FARM.times + 10**8, np.full(2400, 50.0))
    power = np.minimum(FARM.power * shares, 50 * limits)
    return replace(FARM, power=power, availability=availability)


@pytest.fixture(scope="module")
def models():
    return fit([Forecaster(UPWIND), Forecaster(FARM)], LAYOUT, 1)


def forecast(models, farm, hours):
    forecasters = [Forecaster(UPWIND), Forecaster(farm)]
    return forecasters[1].forecast(models[1], answer(forecasters, models, FARM.times[hours]))


@pytest.mark.parametrize(
    ("entries", "shares", "limits"),
    [
        ([(1, 3, 0)], [1, 0, 0, 1], [1] * 4),
        ([(0.5, 1.25, 25), (1.25, 2, 0)], [0.75, 0.125, 1, 1], [1] * 4),
        ([(0, 3, 25), (1, 2, 10)], [0.5, 0.2, 0.5, 1], [1] * 4),
        ([(0, 4, 0), (2, 4, 50, False, -1)], [0, 0, 1, 1], [1] * 4),
        ([(0, 2, 25), (1, 3, 10, True)], [0.5, 0.5, 1, 1], [1, 0.2, 0.2, 1]),
        ([(0.5, 2, 0, True)], [0.5, 0, 1, 1], [1] * 4),
        ([(0, 4, 0, False, 2)], [1, 1, 0, 0], [1] * 4),
    ],
    ids=["stop", "parts", "lowest", "ended early", "both kinds", "closed grid", "known late"],
)
def test_each_interval_gets_the_mean_of_the_entries_that_hold(entries, shares, limits):
    times = FARM.times[:4]
    found = schedule(*entries).shares(times, HOUR, times, np.full(4, 50.0))
    np.testing.assert_allclose(found, [shares, limits])


def test_a_stop_is_forecast_as_nothing_and_is_a_gap_to_the_neighbours(models):
    farm = under((1500, 1548, 0))
    found = forecast(models, farm, slice(1490, 1560))
    stopped = (found.target_times >= FARM.times[1500]) & (found.target_times < FARM.times[1548])
    assert (found.quantile(LEVELS)[:, stopped] == 0).all()
    assert (found.cdf(0)[stopped] == 1).all() and not found.pdf(1.0)[stopped].any()
    assert not found.sample(5)[:, stopped].any()
    assert np.isnan(Forecaster(farm).current(models[1], FARM.times[1500:1548])).all()


def test_a_stop_of_three_weeks_still_ends_with_a_forecast(models):
    found = forecast(models, under((1400, 1904, 0)), slice(1400, 1904))
    assert len(found) == 2 * 504
    assert found.quantile(0.95)[-1] > 10


def test_the_restart_is_forecast_from_the_neighbour(models):
    ends = np.arange(1300, 2390, 40)
    farm = under(*((end - 30, end, 0) for end in ends))
    forecasters, times = [Forecaster(UPWIND), Forecaster(farm)], FARM.times[ends - 1]
    answers, losses = answer(forecasters, models, times), []
    for each in (answers, [replace(one, level=None) for one in answers]):
        rows = Quantiles.of(forecasters[1].forecast(models[1], each))
        losses.append(
            scores.pinball(rows.values[rows.horizons == 1], FARM.power[ends], LEVELS).mean()
        )
    assert losses[0] < 0.75 * losses[1]


@pytest.mark.parametrize("hours", [4, 30])
def test_just_after_a_gap_the_forecast_is_no_narrower_than_usual(models, hours):
    ends, widths = np.arange(1300, 2390, 40), []
    for farm in (FARM, under(*((end - hours, end, 0) for end in ends))):
        low, high = (
            Forecaster(farm, tracking=False)
            .alone(models[1], FARM.times[ends])
            .quantile([0.05, 0.95])
        )
        widths.append((high - low).mean())
    assert widths[1] > 0.9 * widths[0]


def test_through_gaps_and_outages_a_forecast_made_live_equals_the_backtests(models):
    farm = under((1505, 1507, 0), (1510, 1514, 0), (1517, 1525, 0), (1528, 1533, 5, True))
    forecaster, hours = Forecaster(farm, tracking=False), np.arange(1503, 1537)
    batch = forecaster.alone(models[1], FARM.times[hours]).quantile(LEVELS)
    for place, hour in enumerate(hours):
        so_far = replace(farm, power=np.where(np.arange(2400) > hour, np.nan, farm.power))
        live = Forecaster(so_far, tracking=False).alone(models[1], FARM.times[[hour]])
        np.testing.assert_allclose(live.quantile(LEVELS), batch[:, 2 * place :][:, :2], atol=1e-5)


def test_lost_turbines_scale_the_forecast_and_change_nothing_that_is_shared(models):
    farm, hours = under((1500, 1600, 20)), slice(1500, 1590)
    shared = [Forecaster(each).current(models[1], FARM.times[hours]) for each in (farm, FARM)]
    np.testing.assert_allclose(*shared, atol=1e-7)
    found, whole = (forecast(models, each, hours).quantile(LEVELS) for each in (farm, FARM))
    np.testing.assert_allclose(found, 0.4 * whole, atol=1e-5)


def test_an_export_limit_caps_the_forecast_and_makes_a_point_mass(models):
    hour = 1300 + int(np.argmin(abs(FARM.power[1300:] - 25)))
    found, whole = (
        forecast(models, each, [hour]) for each in (under((hour + 1, hour + 9, 25, True)), FARM)
    )
    np.testing.assert_allclose(found.quantile(LEVELS), np.minimum(whole.quantile(LEVELS), 25))
    np.testing.assert_allclose(found.point_masses()[1], 1 - whole.cdf(25))
    assert found.scenarios(iso(FARM.times[hour]), 200, 0).max() == 25


@pytest.mark.parametrize("stage", ["none", "arcsine", "quantile"])
@pytest.mark.parametrize("entry", [(0, False), (20, False), (5, True)], ids=str)
def test_every_stage_forecasts_through_every_kind_of_outage(stage, entry):
    farm, layout = under((700, 760, *entry)), make_layout(600, horizons=[1, 3], stage=stage)
    found = forecast(fit([Forecaster(UPWIND), Forecaster(farm)], layout, 1), farm, slice(690, 770))
    during = (found.target_times >= FARM.times[700]) & (found.target_times < FARM.times[760])
    highest = found.quantile(0.95)
    assert len(found) == 160 and highest[~during].max() > 20
    assert entry[0] / 2 <= highest[during].max() <= entry[0]


def test_output_at_its_limit_counts_as_more_and_makes_no_gap_that_would_show_it(models):
    forecaster = Forecaster(under((1000, 1500, 30, True)))
    assert not np.isnan(forecaster.current(models[1], FARM.times[1300:1500])[:, 0]).any()
    wind = FARM.power[1000:1200]
    np.testing.assert_allclose(
        forecaster.training(models[1]).farm.power[1000:], np.where(wind >= 0.95 * 30, 40, wind)
    )
    assert wind.max() > 30


def test_listing_a_lasting_limit_only_caps_the_forecasts(models):
    farm = under((-1000, 2400, 30, True))
    listed, unlisted = (
        forecast(models, each, slice(1300, 1400)).quantile(LEVELS)
        for each in (farm, replace(farm, availability=None))
    )
    np.testing.assert_allclose(listed, np.minimum(unlisted, 30))
    assert unlisted.max() > 30


@pytest.mark.parametrize("megawatts", [0, 20])
def test_a_limit_that_was_lifted_never_comes_back(models, megawatts):
    farm = under((1200, 9999, megawatts, True), (1210, 9999, 50, True, 1205))
    found = Forecaster(farm).series(models[1]).farm.power
    np.testing.assert_array_equal(found[1210:], FARM.power[1210:])


def test_nothing_is_used_before_it_is_known(models):
    farm = under((1500, 1548, 0, False, 1505))
    listed, unlisted = (
        Quantiles.of(forecast(models, each, slice(1450, 1520)))
        for each in (farm, replace(farm, availability=None))
    )
    before = listed.issue_times + HOUR < FARM.times[1505]
    np.testing.assert_array_equal(listed.values[before], unlisted.values[before])
    assert unlisted.values[~before].any() and not listed.values[~before].any()


def test_the_baselines_respect_the_schedule_and_a_known_stop_is_not_scored(models):
    farm, hours = under((1400, 1700, 12), (1800, 1850, 0)), slice(1400, 1900)
    card = assess(
        Forecaster(farm, tracking=False), models[1], Quantiles.of(forecast(models, farm, hours))
    )
    whole = assess(
        Forecaster(FARM, tracking=False), models[1], Quantiles.of(forecast(models, FARM, hours))
    )
    assert card.horizons[1].rows == whole.horizons[1].rows - 50
    for method in ("joint", "alone", "persistence"):
        assert getattr(card.overall, method).pinball < 0.8 * getattr(whole.overall, method).pinball


def test_output_during_a_listed_stop_gets_a_note_without_its_value(models):
    farm = replace(FARM, availability=schedule((1300, 1400, 0)))
    (note,) = Forecaster(farm).notes(models[1], FARM.times[1300:1400])
    assert isinstance(note, Contradiction) and "MW" not in note


@pytest.mark.parametrize(
    ("capacity", "power", "words"), [(None, 20, "needs its capacity"), (50, 20_000, "far above")]
)
def test_a_schedule_that_does_not_suit_the_capacity_is_refused(capacity, power, words):
    with pytest.raises(InputError, match=words):
        replace(FARM, capacity=capacity, availability=schedule((1, 2, power)))


def test_a_farm_in_kilowatts_takes_its_schedule_in_megawatts():
    farm = under((0, 2400, 25))
    farm = replace(farm, power=1000 * farm.power, capacity=5e4, unit="kW")
    table = Forecaster(farm, "none").table(make_layout(200, lags=1, horizons=[1]))
    np.testing.assert_allclose(table.values[:, 0], FARM.power[:199] / 50)


@pytest.mark.parametrize(
    "spelled",
    [
        str,
        pd.Timestamp,
        lambda e: pd.Timestamp(e).to_pydatetime().replace(tzinfo=None),
        lambda e: np.datetime64(e[:-1]),
        lambda e: pd.Timestamp(e).date(),
        lambda e: pd.Timestamp(e).tz_convert("Asia/Tokyo"),
    ],
)
def test_scenarios_take_a_date_in_any_form(models, spelled):
    found, time = forecast(models, FARM, slice(1290, 1300)), FARM.times[1296]
    np.testing.assert_array_equal(
        found.scenarios(spelled(iso(time)), 3, 0), found.scenarios(time, 3, 0)
    )
