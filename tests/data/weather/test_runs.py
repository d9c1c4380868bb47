import numpy as np
import pytest

from flwr_vertical_gmm.data.weather.runs import WeatherRuns
from flwr_vertical_gmm.data.weather.wind import Wind, meaning, smooth_form, winds
from flwr_vertical_gmm.errors import InputError

HOUR = 3600


def runs_at(hours, leads=range(3, 25, 3), delay=0):
    """A value is 100 times its run's hour, plus its target's hour."""
    issued, ahead = (each.ravel() for each in np.meshgrid(hours, leads))
    values = 100.0 * issued + issued + ahead
    return WeatherRuns(HOUR * issued, HOUR * (issued + ahead), {"x": values}, delay * HOUR)


def known(runs, at, target):
    return runs.latest(np.array([at * HOUR]), np.array([[target * HOUR]]), ["x"]).item()


@pytest.mark.parametrize(
    ("delay", "at", "target", "value"),
    [
        (0, 6, 12, 612),
        (0, 5, 12, 12),
        (0, 6, 13, 613),  # Between two of the run's target times.
        (0, 6, 7, 7),  # Before the newest run's first target time.
        (4, 9, 12, 12),
        (4, 10, 12, 612),
        (0, 14, 20, 620),  # The run of hour 12 never came.
        (0, 17, 31, np.nan),
        (0, -1, 3, np.nan),
        (0, 100, 101, np.nan),
    ],
)
def test_a_value_comes_from_the_newest_run_that_had_arrived(delay, at, target, value):
    np.testing.assert_equal(known(runs_at([0, 6, 18], delay=delay), at, target), value)


def test_it_agrees_with_a_search_through_every_run():
    generator = np.random.default_rng(0)
    full = runs_at(range(0, 200, 6), range(0, 49, 3), delay=2)
    runs = full.take(generator.random(len(full)) < 0.5)
    runs.columns["x"][generator.random(len(runs)) < 0.1] = np.nan
    for at, lead in zip(
        generator.integers(-5, 260, 300), generator.integers(-6, 50, 300), strict=True
    ):
        target, value = (at + lead) * HOUR, np.nan
        for issued in range(0, (at - 2) * HOUR + 1, HOUR):
            rows = (runs.issue_times == issued) & ~np.isnan(runs.columns["x"])
            times = runs.target_times[rows]
            before, after = times[times <= target], times[times >= target]
            if len(before) and len(after) and after[0] - before[-1] <= 12 * HOUR:
                value = np.interp(target, times, runs.columns["x"][rows])
        np.testing.assert_allclose(known(runs, at, at + lead), value)
        np.testing.assert_allclose(known(runs.near(target, at * HOUR), at, at + lead), value)


def test_the_runs_near_a_time_do_not_grow_with_the_record():
    short, long = (runs_at(range(start, 9000, 6)) for start in (8400, 0))
    assert len(short.near(8900 * HOUR, 8900 * HOUR)) == len(long.near(8900 * HOUR, 8900 * HOUR)) > 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([0], [1, 2], {"x": [1]}), "differ in length"),
        (([0], [1], {"x": [np.inf]}), "finite"),
        (([0, 0], [1, 1], {"x": [1, 2]}), "twice"),
        (([0], [1], {"x": [1]}, -1), "delay"),
    ],
)
def test_bad_runs_are_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        WeatherRuns(*arguments)


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("WindSpeed100m (m/s)", ("speed", 100)),
        ("wind speed (m s-1)", ("speed", None)),
        ("ws_80", ("speed", 80)),
        ("wind", ("speed", None)),
        ("wind_direction_10m (°)", ("direction", 10)),
        ("U100", ("u", 100)),
        ("100m_v_component_of_wind", ("v", 100)),
        ("wind_gusts_10m", None),
        ("wind_speed_max", None),
        ("temperature_2m", None),
        ("temperature (deg C)", None),
        ("uv_index", None),
    ],
)
def test_wind_is_recognised_by_name(name, meant):
    assert meaning(name) == meant


def test_winds_keep_their_heights_and_a_lone_direction_serves_all():
    assert winds(["ws10", "ws120", "wd10", "u50", "t2m"]) == {
        "10m": Wind("ws10", "wd10"),
        "120m": Wind("ws120", "wd10"),
    }


def test_a_record_may_change_from_speed_and_direction_to_u_and_v():
    given = {"speed": [5, np.nan], "direction": [270, np.nan], "u": [np.nan, 5], "v": [np.nan, 0]}
    found = smooth_form({name: np.array(each) for name, each in given.items()})
    np.testing.assert_allclose([found["speed hub"], found["east hub"]], [[5, 5], [1, 1]])


def test_speed_with_direction_equals_u_with_v():
    # A direction is where the wind comes from: 270° blows towards the east.
    polar = smooth_form({"speed": np.array([5.0, 2.0]), "direction": np.array([270.0, 0.0])})
    components = smooth_form({"u": np.array([5.0, 0.0]), "v": np.array([0.0, -2.0])})
    assert polar.keys() == components.keys()
    for name, values in polar.items():
        np.testing.assert_allclose(values, components[name], atol=1e-12)
