"""How much of its error about its neighbours a curious farm keeps after seeing its forecasts.

The farm is handed the neighbours' true output for the training period, and learns to guess it
from its own data and its answers. The answers are plain conditioning with the protocol's noise.
"""

from collections.abc import Sequence

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.protocols.blind.forecast_noise import LOG_WEIGHT_FACTOR

_LONGEST_ODDS = 15.0


def error_kept(
    model: FarmModel, current: Floats, recent: dict[str, Floats], training: int, noise: float
) -> dict[str, float]:
    """Root mean square error with the answers over that without, averaged over the neighbours.

    Args:
        current: (n, D) all farms' columns. The first `training` rows are for learning.
        recent: Each farm's (n, lags) latest output and its changes.
    """
    views = {part.name: model.view(part.name, 0) for part in model.parts}
    given = [column for view in views.values() for column in view.given]
    answers = model.mixture.condition(given, current[:, given], views[model.name].targets)
    normals = np.random.default_rng(0).standard_normal
    means = answers.means + noise * answers.scales * normals(answers.means.shape)
    logs = np.log(answers.weights + 1e-300)
    logs += LOG_WEIGHT_FACTOR * noise * normals(logs.shape)
    odds = np.clip(logs[:, 1:] - logs[:, :1], -_LONGEST_ODDS, _LONGEST_ODDS)

    own = np.hstack([recent[model.name], current[:, list(views[model.name].given)]])
    informed = np.hstack([own, means.reshape(len(own), -1), odds])
    neighbours = [each[:, 0] for name, each in recent.items() if name != model.name]
    with_answers, without = (_errors(each, neighbours, training) for each in (informed, own))
    # Nothing can be learned about a neighbour whose output never varies.
    linear, trees = ((with_answers + 1e-12) / (without + 1e-12)).mean(axis=0)
    return {"error kept, linear": linear, "error kept, trees": trees}


def _errors(inputs: Floats, neighbours: Sequence[Floats], training: int) -> Floats:
    """(neighbours, 2) the test error of a linear guess, and of trees that start from it."""
    errors = []
    for output in neighbours:
        linear = LinearRegression().fit(inputs[:training], output[:training]).predict(inputs)
        helped = np.column_stack([inputs, linear])
        trees = HistGradientBoostingRegressor(
            max_iter=50, max_leaf_nodes=15, max_bins=63, early_stopping=False
        ).fit(helped[:training], output[:training])
        guesses = np.stack([linear[training:], trees.predict(helped[training:])])
        errors.append(np.sqrt(np.square(guesses - output[training:]).mean(axis=1)))
    return np.array(errors)
