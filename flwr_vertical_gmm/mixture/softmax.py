"""From log-odds to probabilities, without overflow."""

import numpy as np

from flwr_vertical_gmm.arrays import Floats


def softmax(log_odds: Floats) -> tuple[Floats, Floats]:
    """Probabilities along the last axis, and the log of the total that normalised them."""
    largest = log_odds.max(axis=-1, keepdims=True)
    odds = np.exp(log_odds - largest)
    total = odds.sum(axis=-1, keepdims=True)
    return odds / total, (largest + np.log(total))[..., 0]
