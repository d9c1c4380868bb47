"""A made-up fleet, so that the main command needs no file. It is always labelled synthetic.

Weather drifts from west to east along a line of sites, and changes on its way. Each site adds its
own gusts and a daily cycle, and a power curve turns wind into output. Its weather runs know the
weather but not the gusts, and their error grows with the time ahead.
"""

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.data.weather.runs import WeatherRuns

START = 1_672_531_200  # 2023-01-01T00:00Z
STEP = 3600
DEFAULT_FARMS = 10

_CUT_IN, _RATED, _CUT_OUT = 3.0, 12.5, 25.0
_WEIBULL_SHAPE = 2.2
# Hours until each kind of wind has mostly forgotten itself.
_WEATHER_HOURS, _GUST_HOURS = 14.0, 3.0
# The correlation of the weather at two neighbouring sites, once it has travelled between them.
_KEPT_ON_THE_WAY = 0.95
_GUST_PART = 0.08
_HOURS_BETWEEN_RUNS, _RUN_HOURS, _RUN_STEP_HOURS = 6, 60, 3
# The part of a run's variance that is error: at its issue time, and for each day ahead.
_FIRST_ERROR, _ERROR_PER_DAY = 0.12, 0.08


def synthetic_farm(index: int, days: int, seed: int) -> FarmData:
    """The fleet's farm number `index`, from 0. A larger fleet begins with the same farms."""
    hours = 24 * days
    generator = np.random.default_rng([seed, 1, index])
    gusts = _wandering(generator, hours, _GUST_HOURS)
    weather = _weather(index, hours, seed)
    scores = np.sqrt(1 - _GUST_PART) * weather + np.sqrt(_GUST_PART) * gusts
    speeds = generator.uniform(8, 10) * _weibull(scores + _afternoon(np.arange(hours)))
    capacity = float(generator.integers(30, 200))
    power = np.round(capacity * _power_curve(speeds), 3)
    times = START + STEP * np.arange(hours)
    return FarmData(f"synthetic_{index + 1:02}", times, power, STEP, capacity)


def synthetic_weather(index: int, days: int, seed: int, delay: int = 0) -> WeatherRuns:
    """Made-up runs for `synthetic_farm`: one every 6 hours, in steps of 3 hours up to 60."""
    hours = 24 * days
    issued, leads = np.meshgrid(
        np.arange(0, hours, _HOURS_BETWEEN_RUNS), np.arange(0, _RUN_HOURS + 1, _RUN_STEP_HOURS)
    )
    targets = issued + leads
    # Like the weather itself, the errors go round a circle, and the last runs reach the start.
    at = targets % hours
    generator = np.random.default_rng([seed, 2, index])
    lasting, passing, veering = (_wandering(generator, hours, _WEATHER_HOURS) for _ in range(3))
    # Each run takes its passing error from another stretch, so successive runs differ.
    own = passing[(at + generator.integers(hours, size=issued.shape[1])) % hours]
    growth = _ERROR_PER_DAY * leads / 24
    scores = (
        np.sqrt(1 - _FIRST_ERROR - growth) * _weather(index, hours, seed)[at]
        + np.sqrt(_FIRST_ERROR) * lasting[at]
        + np.sqrt(growth) * own
    )
    columns = {
        "synthetic_speed": np.round(9 * _weibull(scores + _afternoon(targets)), 2).ravel(),
        "synthetic_direction": np.round(270 + 40 * veering[at]).ravel() % 360,
    }
    return WeatherRuns(
        START + STEP * issued.ravel(), START + STEP * targets.ravel(), columns, delay
    )


def _weather(index: int, hours: int, seed: int) -> Floats:
    """The site's weather as normal scores, after its way from the first site."""
    weather = _wandering(np.random.default_rng([seed, 0, 0]), hours, _WEATHER_HOURS)
    for site in range(1, index + 1):
        generator = np.random.default_rng([seed, 0, site])
        arrived = np.roll(weather, generator.integers(1, 3))
        change = _wandering(generator, hours, _WEATHER_HOURS)
        weather = _KEPT_ON_THE_WAY * arrived + np.sqrt(1 - _KEPT_ON_THE_WAY**2) * change
    return weather


def _afternoon(hours: Integers) -> Floats:
    return 0.15 * np.cos(2 * np.pi * (hours - 15) / 24)


def _weibull(scores: Floats) -> Floats:
    """Wind speeds in units of the site's usual one."""
    from scipy.special import log_ndtr

    speeds: Floats = (-log_ndtr(-scores)) ** (1 / _WEIBULL_SHAPE)
    return speeds


def _wandering(generator: np.random.Generator, hours: int, memory: float) -> Floats:
    """A series of unit variance whose correlation decays over `memory` hours, around a circle."""
    response = np.exp(-np.arange(hours) / memory)
    spectrum = np.fft.rfft(generator.standard_normal(hours)) * np.fft.rfft(response)
    series: Floats = np.fft.irfft(spectrum, hours) / np.linalg.norm(response)
    return series


def _power_curve(speeds: Floats) -> Floats:
    """A whole farm's curve is rounder than one turbine's."""
    rise = np.clip((speeds - _CUT_IN) / (_RATED - _CUT_IN), 0, 1)
    output: Floats = rise * rise * (3 - 2 * rise) * np.clip((_CUT_OUT + 2 - speeds) / 4, 0, 1)
    return output
