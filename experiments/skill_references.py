"""Forecasts to compare with. Each takes inputs (n, F) and gives (n, 19) quantiles of a change."""

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.forecasting.forecast_file import LEVELS


def autoregression(inputs: Floats, changes: Floats, later: Floats) -> Floats:
    """One equation of a vector autoregression, fitted for this horizon, with its past errors."""
    known, wanted = (np.column_stack([np.ones(len(each)), each]) for each in (inputs, later))
    slopes = np.linalg.lstsq(known, changes)[0]
    return (wanted @ slopes)[:, None] + np.quantile(changes - known @ slopes, LEVELS)


def boosted(inputs: Floats, changes: Floats, later: Floats, trees: int, leaves: int) -> Floats:
    """A LightGBM model for each quantile, sorted so that none cross."""
    try:
        import lightgbm
    except ImportError:
        raise InputError("LightGBM is missing. Install flwr-vertical-gmm[experiments].") from None

    shared = {"max_bin": 63, "num_threads": 1, "deterministic": True, "verbose": -1}
    rows = lightgbm.Dataset(inputs, changes, params=shared)
    settings = {**shared, "objective": "quantile", "num_leaves": leaves, "force_col_wise": True}
    models = (lightgbm.train({**settings, "alpha": level}, rows, trees) for level in LEVELS)
    return np.sort(np.column_stack([model.predict(later) for model in models]), axis=1)


def first_guess_weight(last: Floats, outcomes: Floats) -> float:
    """How much of the last value trees with weather start from: its share of the variance.

    An hour ahead they do best on the change, and a day ahead on the output itself.
    """
    return float(np.nan_to_num(np.corrcoef(last, outcomes)[0, 1]) ** 2)
