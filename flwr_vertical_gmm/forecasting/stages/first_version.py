"""The informed network of stage version 1, which the models of release 0.1 hold."""

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.farm_columns import Arrays
from flwr_vertical_gmm.forecasting.scale import angle
from flwr_vertical_gmm.forecasting.series import Series
from flwr_vertical_gmm.forecasting.stages.extras import standard_extras
from flwr_vertical_gmm.forecasting.stages.history import History
from flwr_vertical_gmm.forecasting.stages.network import restored
from flwr_vertical_gmm.forecasting.stages.outside import Outlook


def first_informed_knots(
    fitted: Arrays,
    series: Series,
    times: Integers,
    horizons: Integers,
    history: History,
    bought: Outlook,
) -> Floats:
    """(n, K, L) from one network over the extras and bought points of all horizons."""
    inputs = [history.inputs(), standard_extras(fitted, series, times, [0, *horizons])]
    guesses = history.now[:, None].repeat(len(horizons), axis=1)
    if bought.has_points:
        inputs.append(leads := angle(bought.values[..., 0]) - guesses)
        guesses = guesses + fitted["trust"] * leads
    return restored("informed", fitted).knots(np.hstack(inputs), guesses)
