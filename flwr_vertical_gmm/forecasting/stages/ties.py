"""Draws that break ties at zero and at capacity."""

from hashlib import sha256

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.forecasting.series import Series


def tie_breakers(series: Series, times: Integers, steps: Integers) -> Floats:
    """(n, K) uniform numbers above 0, the same whenever the farm and its rows are the same.

    The horizons of one issue time share a draw. With a draw each, calm spells would teach the
    mixture that successive errors are independent, and scenarios would lose their dependence.
    """
    digest = sha256(series.farm.name.encode(errors="replace") + times.astype("<i8").tobytes())
    draws = 1 - np.random.default_rng(list(digest.digest())).random((len(times), 1))
    return draws.repeat(len(steps), axis=1)
