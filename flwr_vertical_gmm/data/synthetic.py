"""A made-up fleet, so that the main command needs no file. It is always labelled synthetic.

Weather drifts from west to east along a line of sites, and changes on its way. Each site adds its
own gusts and a daily cycle, and a power curve turns wind into output.
"""

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.data.farm import FarmData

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


def synthetic_farm(index: int, days: int, seed: int) -> FarmData:
    """The fleet's farm number `index`, from 0. A larger fleet begins with the same farms."""
    from scipy.special import log_ndtr

    hours = 24 * days
    weather = _wandering(np.random.default_rng([seed, 0, 0]), hours, _WEATHER_HOURS)
    for site in range(1, index + 1):
        generator = np.random.default_rng([seed, 0, site])
        arrived = np.roll(weather, generator.integers(1, 3))
        change = _wandering(generator, hours, _WEATHER_HOURS)
        weather = _KEPT_ON_THE_WAY * arrived + np.sqrt(1 - _KEPT_ON_THE_WAY**2) * change

    generator = np.random.default_rng([seed, 1, index])
    gusts = _wandering(generator, hours, _GUST_HOURS)
    afternoon = 0.15 * np.cos(2 * np.pi * (np.arange(hours) - 15) / 24)
    scores = np.sqrt(1 - _GUST_PART) * weather + np.sqrt(_GUST_PART) * gusts + afternoon
    speeds = generator.uniform(8, 10) * (-log_ndtr(-scores)) ** (1 / _WEIBULL_SHAPE)
    capacity = float(generator.integers(30, 200))
    power = np.round(capacity * _power_curve(speeds), 3)
    times = START + STEP * np.arange(hours)
    return FarmData(f"synthetic_{index + 1:02}", times, power, STEP, capacity)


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
