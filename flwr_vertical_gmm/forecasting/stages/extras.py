"""A farm's extra columns, brought to order 1. They are read at the target times."""

import logging

import numpy as np
from numpy.typing import ArrayLike

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.farm_columns import Arrays
from flwr_vertical_gmm.forecasting.series import Series

_LOG = logging.getLogger(__name__)


def fit_extras(training: Series) -> Arrays:
    names = sorted(training.farm.extras)
    columns = training.extras(names, training.farm.times, [0])[:, 0]
    empty = np.isnan(columns).all(axis=0)
    for name in np.array(names)[empty].tolist():
        _LOG.warning(
            "Farm %r: its extra column %r is empty in the training period. "
            "Fill it, or leave it out of %s.",
            training.farm.name,
            name,
            option("extras"),
        )
    columns = np.where(empty, 0.0, columns)
    spreads = np.nanstd(columns, axis=0)
    return {
        "extra_names": np.array(names, dtype=np.str_),
        "extra_means": np.nanmean(columns, axis=0),
        "extra_spreads": np.where(spreads > 1e-9, spreads, 1.0),
    }


def standard_extras(fitted: Arrays, series: Series, times: Integers, steps: ArrayLike) -> Floats:
    """(n, len(steps) * E) standardised extras, that many steps after each time."""
    values = series.extras(fitted["extra_names"].tolist(), times, steps)
    standard: Floats = (values - fitted["extra_means"]) / fitted["extra_spreads"]
    return standard.reshape(len(times), values.shape[1] * values.shape[2])
