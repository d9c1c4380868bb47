"""A farm's own forecast from its past alone."""

from dataclasses import replace

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.farm_columns import Arrays
from flwr_vertical_gmm.forecasting.layouts import anchors
from flwr_vertical_gmm.forecasting.scale import angle
from flwr_vertical_gmm.forecasting.series import Series
from flwr_vertical_gmm.forecasting.stages.history import History
from flwr_vertical_gmm.forecasting.stages.network import restored, stored, train
from flwr_vertical_gmm.settings import LayoutSettings

_NAME = "basic"
# The network learns this many horizons at most. Those between them are interpolated.
_MOST_HORIZONS = 9


def fit_basic(
    history: History, training: Series, times: Integers, layout: LayoutSettings
) -> Arrays:
    learned = anchors(replace(layout, anchors=_MOST_HORIZONS))
    outcomes = angle(training.output(times, learned))
    persistence = np.broadcast_to(history.now[:, None], outcomes.shape)
    network = train(history.inputs(), persistence, outcomes)
    return {"basic_horizons": learned, **stored(_NAME, network)}


def basic_knots(fitted: Arrays, history: History, horizons: Integers) -> Floats:
    """(n, K, L) angles, NaN where the present value is unknown."""
    learned = fitted.get("basic_horizons", horizons)
    persistence = history.now[:, None].repeat(len(learned), axis=1)
    knots = restored(_NAME, fitted).knots(history.inputs(), persistence)
    if np.array_equal(learned, horizons):
        return knots
    weights = [
        np.interp(np.cbrt(horizons), np.cbrt(learned), each) for each in np.eye(len(learned))
    ]
    between: Floats = np.transpose(weights) @ knots
    return between
