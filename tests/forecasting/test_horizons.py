from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.forecasting import layouts
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.settings.layout import LayoutSettings, seconds
from tests.forecasting.plain_fit import (
    HOUR,
    answer,
    blurred,
    fit,
    last_farms_quantiles,
    make_farms,
    make_layout,
    scored,
)

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize(
    ("leads", "step", "horizons"),
    [
        ("1-4", 3600, [1, 2, 3, 4]),
        ("30min, 2H", 900, [2, 8]),
        ("1-2h,1", 1800, [1, 2, 3, 4]),
        ("30min-1h,1.5d", 1800, [1, 2, 72]),
    ],
)
def test_horizons_take_ranges_and_durations(leads, step, horizons):
    assert replace(LayoutSettings(leads=leads), step=step).horizons == horizons


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"leads": "30min", "step": 3600}, "not a whole number of steps"),
        ({"leads": "1.5"}, "not a whole number of steps"),
        ({"leads": "6-1"}, "backwards"),
        ({"leads": "0-3"}, "from 1"),
        ({"leads": "1,,soon"}, "cannot be read"),
        ({"leads": "1-999999999"}, "at most 1,000"),
        ({"horizons": [10**9]}, "at most 1,000"),
        ({"anchors": 0}, "1 or more"),
        ({"day_ahead": "noon"}, "12:00 Europe/Berlin"),
        ({"day_ahead": "12:00 Europe"}, "no time zone"),
        ({"day_ahead": "12:00 /etc/passwd"}, "no time zone"),
        ({"day_ahead": "12:00 UTC", "step": 1}, "at most 1,000"),
        ({"day_ahead": "12:00 UTC", "periods": 24}, "its own horizons"),
    ],
)
def test_bad_horizons_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        LayoutSettings(**settings)


def test_a_duration_must_suit_the_default_step_if_no_other_is_set():
    with pytest.raises(InputError, match="steps of 3600 s"):
        Forecaster(make_farms(rows=10)[0]).table(LayoutSettings(leads="30min"))


@pytest.mark.parametrize("leads", ["1-36", "13-37", "1-5", "1,2,3,4,500", "1,97-100"])
@pytest.mark.parametrize("count", [2, 4])
def test_anchors_are_distinct_horizons_from_the_first_to_the_last(leads, count):
    layout = LayoutSettings(leads=leads, anchors=count)
    anchors = layouts.anchors(layout).tolist()
    assert len(set(anchors) & set(layout.horizons)) == count
    assert (anchors[0], anchors[-1]) == (layout.horizons[0], layout.horizons[-1])


@pytest.mark.parametrize("stage", ["arcsine", "quantile"])
def test_anchors_forecast_nearly_as_well_as_all_horizons_and_keep_their_dependence(stage):
    forecasters, found = [Forecaster(farm) for farm in make_farms(rows=2400)], []
    times = forecasters[0].farm.times[1800:]
    for anchors in (4, 12):
        models = fit(forecasters, make_layout(1800, leads="1-12", anchors=anchors, stage=stage), 1)
        assert len(models[1].view("downwind", 0).targets) == anchors
        forecast = forecasters[1].forecast(models[1], answer(forecasters, models, times))
        middling = times[np.abs(forecasters[1].farm.power[1800:] - 25).argmin()]
        dependence = np.corrcoef(forecast.scenarios(middling, 4000, seed=0).T)
        found.append((scored(forecasters, models, times).overall.joint, dependence))
    (few, kept), (every, dependence) = found
    assert few.pinball < 1.01 * every.pinball
    assert few.coverage == pytest.approx(every.coverage, abs=0.01)
    assert np.median(np.diag(kept, 1)) > 0.7
    # The upwind farm gives the first step away, so the rest is what the anchors must carry.
    np.testing.assert_allclose(kept[1:, 1:], dependence[1:, 1:], atol=0.08)


def test_many_lags_widen_every_farm_unless_implied_output_can_replace_them():
    assert layouts.least_width(LayoutSettings(lags=80, horizons=[1, 12])) == 82
    assert layouts.least_width(LayoutSettings(lags=80, horizons=[12, 24])) == 5


def test_a_frozen_model_with_anchors_still_gives_its_forecasts():
    frozen = np.loadtxt(FIXTURES / "anchors_v2.csv", delimiter=",")
    farm = replace(make_farms(rows=len(frozen))[0], power=frozen[:, 0], capacity=None)
    models = [FarmModel.load(FIXTURES / "anchors_v2.npz")]
    quantiles = last_farms_quantiles([Forecaster(farm)], models, farm.times[-10:])
    np.testing.assert_allclose(quantiles[:, [0, 9, 18]], frozen[:50, 1:], atol=1e-4)


@pytest.mark.parametrize(
    ("gate", "step"),
    [
        ("12:00 Europe/Berlin", 3600),
        ("02:30 Europe/Berlin", 900),
        ("00:00 Pacific/Auckland", 1800),
        ("23:59 America/Santiago", 3600),
        ("10:10 Australia/Lord_Howe", 300),
        ("09:00 Asia/Kolkata", 3600),
    ],
)
def test_a_year_of_gates_covers_each_local_day_in_time(gate, step):
    layout, zone = LayoutSettings(day_ahead=gate, step=step), ZoneInfo(gate.split()[1])
    times = np.arange(seconds("2024-01-01"), seconds("2025-01-01"), step)
    issued = times[layouts.views_at(layout, times) == 0]
    first, last = layouts.delivery_day(layout, issued)
    assert len(issued) == 366
    assert layout.horizons[0] <= first.min() and last.max() <= layout.horizons[-1]
    for time, begins, ends in zip(issued, issued + step * first, issued + step * last, strict=True):
        day = datetime.fromtimestamp(begins + step - 1, zone).date()
        edges = [datetime.fromtimestamp(t, zone).date() for t in (begins - 1, ends, ends + step)]
        assert edges == [day - timedelta(1), day, day + timedelta(1)]
        closes = datetime.fromisoformat(f"{edges[0]}T{gate[:5]}").replace(tzinfo=zone).timestamp()
        assert 0 <= closes - (time + step) < step


@pytest.mark.parametrize(("shift", "hours"), [(0, [24, 23, 24]), (210, [24, 25, 24])])
def test_the_day_ahead_has_every_interval_of_short_and_long_days(shift, hours):
    farms = [replace(f, times=f.times + 24 * HOUR * shift) for f in make_farms(rows=2200)]
    forecasters, times = [Forecaster(farm) for farm in farms], farms[0].times[88 * 24 : 91 * 24]
    layout = make_layout(24 * shift + 600, day_ahead="12:00 Europe/Berlin")
    models = fit(forecasters, layout, 1)
    forecast = forecasters[1].forecast(models[1], blurred(answer(forecasters, models, times)))
    issued, counts = np.unique(forecast.issue_times, return_counts=True)
    assert counts.tolist() == hours
    assert (np.diff(forecast.target_times) == HOUR).all()
    assert forecast.scenarios(issued[1], 5).shape == (5, hours[1])
    assert np.isnan(forecasters[1].current(models[1], issued + HOUR)).all()
