"""Weather that would load and be wrong."""

import numpy as np
import pytest

from flwr_vertical_gmm.data.weather.wind import smooth_form
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.notices import Caution
from flwr_vertical_gmm.settings.layout import iso, seconds
from tests.data.exports import remedies

START, DAYS, LEADS = seconds("2024-03-01"), 60, range(0, 48, 3)
RANDOM = np.random.default_rng(0)
TRUTH = 8 + 3 * np.sin(np.arange(24 * (DAYS + 2)) / 11)
WIND = np.array([[TRUTH[24 * day + lead] for lead in LEADS] for day in range(DAYS)])
FORECAST = (WIND + RANDOM.normal(0, 0.7, WIND.shape)).round(1)


def runs(header, values, days=range(DAYS), beside=""):
    lines = (
        f"{iso(START + 86_400 * day)},{lead},{value}{beside}\n"
        for day in days
        for lead, value in zip(LEADS, values[day], strict=True)
    )
    return f"issue_time,lead_hours,{header}\n" + "".join(lines)


def in_two(before, after, factor=1.0, beside=""):
    return {
        "a.csv": runs(before, FORECAST, range(40), beside),
        "b.csv": runs(after, FORECAST * factor, range(40, DAYS), beside),
    }


def cautions(weather):
    return [each for each in weather.notices if isinstance(each, Caution)]


def test_ordinary_runs_raise_no_doubt(delivered):
    assert delivered(runs("speed", FORECAST)).notices == ()


@pytest.mark.parametrize(
    ("header", "code"),
    [
        ("ws (m/s)", 99.9),
        ("ws", 99),
        ("ws", 255),
        ("ws", -1),
        ("u", -99.9),
        ("wd", -99),
        ("wd", 999),
    ],
)
def test_a_code_is_not_taken_for_wind(delivered, header, code):
    coded = np.where(RANDOM.random(FORECAST.shape) < 0.03, code, FORECAST)
    with pytest.raises(InputError, match=f"line .*{code}") as error:
        delivered(runs(header, coded))
    (found,) = delivered(runs(header, coded), *remedies(error.value)).runs["north"].columns.values()
    np.testing.assert_equal(found, np.where(coded == code, np.nan, coded).ravel())


def test_a_storm_in_kilometres_an_hour_is_no_code(delivered):
    storm = FORECAST * 99.9 / FORECAST.max()
    assert delivered(runs("ws (km/h)", storm.round(1))).notices == ()


def test_a_code_in_another_column_gets_a_warning(delivered):
    text = runs("ws,temperature", FORECAST, beside=",4.5").replace(",4.5\n", ",-999\n", 1)
    assert remedies(*cautions(delivered(text))) == ["weather:missing=-999"]


@pytest.mark.parametrize(
    ("before", "after", "factor"),
    [
        ("windspeed_100m", "wind_speed_100m", 1),
        ("ws100 (m/s)", "ws100 (km/h)", 3.6),
        ("WindSpeed:100", "speed_100m_kn", 3600 / 1852),
        ("ws100 [m s-1]", "ws100 (mp/h)", 1 / 0.44704),
    ],
)
def test_a_new_name_or_unit_is_the_same_wind(delivered, before, after, factor):
    weather = delivered(in_two(before, after, factor))
    smooth = smooth_form(weather.runs["north"].columns)
    assert (list(smooth), weather.notices) == (["speed 100m"], ())
    np.testing.assert_allclose(smooth["speed 100m"], FORECAST.ravel())


@pytest.mark.parametrize(
    ("before", "after", "beside"), [("ws80", "ws100", ""), ("ws,temp", "ws,t2m", ",4")]
)
def test_another_change_of_name_is_told_with_both_names(delivered, before, after, beside):
    files = in_two(before, after, beside=beside)
    (text,) = cautions(delivered(files))
    assert all(repr(each.split(",")[-1]) in text for each in (before, after))
    assert delivered(files, *remedies(text)).notices == ()


@pytest.mark.parametrize("factor", [3.6, 1.94, 1 / 3.6])
def test_a_new_unit_under_the_old_name_gets_a_warning(delivered, factor):
    (text,) = cautions(delivered(in_two("speed", "speed", factor)))
    assert f"from {iso(START + 40 * 86_400)}" in text


def test_one_series_under_many_issue_times_is_too_good(delivered):
    (text,) = cautions(delivered(runs("speed", WIND.round(1))))
    assert "too good" in text


def test_two_models_side_by_side_stay_apart():
    columns = {"ws100_gfs": np.array([5.0, 6.0]), "ws100_icon": np.array([7.0, 6.0])}
    assert list(smooth_form(columns)) == ["speed 100m", "other ws100_icon"]


def test_an_older_model_finds_a_wind_that_it_knew_as_another_column():
    found = smooth_form({"wind_speed_10min": np.ones(1)}, as_written=True)
    assert found.keys() == {"other wind_speed_10min", "speed hub"}
