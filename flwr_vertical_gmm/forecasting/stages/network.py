"""A small neural network that gives all quantiles of all horizons at once, in order.

Boosted trees need one model per quantile and horizon, and take fifty times as long.
"""

from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.farm_columns import Arrays
from flwr_vertical_gmm.forecasting.scale import FULL_ANGLE

# The normal scores at which the network places its knots: about 1, 5, 14, 29, 50, ... %.
SCORES = np.array([-2.4, -1.645, -1.1, -0.55, 0.0, 0.55, 1.1, 1.645, 2.4])
_MEDIAN = len(SCORES) // 2
# Row i holds what output i adds to each knot: the median moves all, a gap moves those beyond it.
_STACKING = np.where(SCORES[:, None] < 0, -np.tri(len(SCORES)), np.tri(len(SCORES)).T)
_STACKING[_MEDIAN] = 1.0

_HIDDEN, _BATCH, _MOST_STEPS, _MOST_EPOCHS = 48, 256, 800, 60
_RATE, _WARM_UP_STEPS = 0.01, 30
_DECAY_ROWS, _LEAST_DECAY, _MOST_DECAY = 4400, 0.35, 10.0
_FARTHEST_INPUT = 6.0
_MOST_ROWS_PER_TIME = 2


class Network(NamedTuple):
    """One hidden layer, for F inputs and K horizons. `spreads` (K,) is each horizon's unit."""

    input_means: Floats
    input_gains: Floats
    spreads: Floats
    hidden_weights: Floats
    hidden_biases: Floats
    output_weights: Floats
    output_biases: Floats

    def knots(self, inputs: Floats, anchors: Floats, sizes: Floats | float = 1.0) -> Floats:
        """(n, K, L) angles at `SCORES`, for inputs (n, F) and first guesses (n, K).

        `sizes` (n,) is each row's unit, for rows whose errors are known to differ in size.
        """
        return self._forward(self._standard(inputs), anchors, sizes)[2]

    def _standard(self, inputs: Floats) -> Floats:
        standard = (inputs - self.input_means) * self.input_gains
        return np.clip(standard, -_FARTHEST_INPUT, _FARTHEST_INPUT)

    def _forward(
        self, standard: Floats, anchors: Floats, sizes: Floats | float
    ) -> tuple[Floats, Floats, Floats]:
        hidden = np.maximum(standard @ self.hidden_weights + self.hidden_biases, 0.0)
        outputs = (hidden @ self.output_weights + self.output_biases).reshape(-1, len(SCORES))
        gaps = 0.6 * np.exp(np.clip(outputs, -8.0, 4.0))
        gaps[:, _MEDIAN] = outputs[:, _MEDIAN]
        offsets = (gaps @ _STACKING).reshape(*anchors.shape, len(SCORES))
        units = np.reshape(sizes, (-1, 1)) * self.spreads
        return hidden, gaps, anchors[..., None] + units[..., None] * offsets

    def gradients(
        self,
        standard: Floats,
        anchors: Floats,
        outcomes: Floats,
        levels: Floats,
        sizes: Floats | float = 1.0,
    ) -> list[Floats]:
        """Of the pinball loss, with respect to the four last fields. A NaN outcome adds nothing."""
        hidden, gaps, knots = self._forward(standard, anchors, sizes)
        seen = outcomes[..., None]
        # A knot beyond the bound at which the outcome lies is exactly right.
        beyond = ((seen <= 0) & (knots <= 0)) | ((seen >= FULL_ANGLE) & (knots >= FULL_ANGLE))
        settled = beyond | np.isnan(seen)
        # The tails' gradients are small by nature, so they get more weight.
        by_knot = ((knots > seen) - levels) * np.exp(np.square(SCORES) / 4) * ~settled
        gaps[:, _MEDIAN] = 1.0
        by_gap = by_knot.reshape(gaps.shape) @ _STACKING.T
        by_output = (by_gap * gaps).reshape(len(standard), -1) / len(standard)
        by_hidden = (by_output @ self.output_weights.T) * (hidden > 0)
        return [standard.T @ by_hidden, by_hidden.sum(0), hidden.T @ by_output, by_output.sum(0)]


def train(
    inputs: Floats,
    anchors: Floats,
    outcomes: Floats,
    *,
    sizes: Floats | None = None,
    issue_times: int | None = None,
    decay_rows: int = _DECAY_ROWS,
) -> Network:
    """AdamW from a fixed seed, so that the same rows always give the same network.

    Where several rows stand for one issue time, `issue_times` says how many there are of those.
    The weight decay is 1 at `decay_rows` issue times, and falls as they grow.
    """
    from scipy.special import ndtr

    generator, levels = np.random.default_rng(0), ndtr(SCORES)
    sizes, count = np.ones(len(inputs)) if sizes is None else sizes, issue_times or len(inputs)
    network = _untrained(inputs, mean_size((outcomes - anchors) / sizes[:, None]), generator)
    batch = _BATCH * min(round(len(inputs) / count), _MOST_ROWS_PER_TIME)
    standard, parameters = network._standard(inputs), network[3:]
    momenta, energies = ([np.zeros_like(each) for each in parameters] for _ in range(2))
    # Fewer rows get fewer steps and a stronger pull towards the first guess.
    steps = int(np.clip(_MOST_EPOCHS * count // _BATCH, 3 * _WARM_UP_STEPS, _MOST_STEPS))
    decay = np.clip(decay_rows / count, _LEAST_DECAY, _MOST_DECAY)
    for step in range(1, steps + 1):
        rows = generator.integers(len(inputs), size=batch)
        gradients = network.gradients(
            standard[rows], anchors[rows], outcomes[rows], levels, sizes[rows]
        )
        rate = _RATE * min(step / _WARM_UP_STEPS, 1.0) * (1 - step / steps)
        for parameter, gradient, momentum, energy in zip(
            parameters, gradients, momenta, energies, strict=True
        ):
            momentum += 0.1 * (gradient - momentum)
            energy += 0.01 * (np.square(gradient) - energy)
            parameter -= rate * momentum / (np.sqrt(energy / (1 - 0.99**step)) + 1e-8)
            if parameter.ndim == 2:
                parameter *= 1 - rate * decay
    return network


def mean_size(errors: Floats) -> Floats:
    """(K,) the mean size of the known errors (n, K), kept above zero."""
    known = np.count_nonzero(~np.isnan(errors), axis=0)
    sizes: Floats = np.where(known, np.nansum(np.abs(errors), axis=0) / np.maximum(known, 1), 0.3)
    return sizes + 1e-3


def stored(name: str, fitted: NamedTuple) -> Arrays:
    """A fitted part's arrays, under the names that they have in a model file."""
    return {f"{name}.{key}": array for key, array in fitted._asdict().items()}


def restored(name: str, fitted: Arrays) -> Network:
    return Network(*(fitted[f"{name}.{key}"] for key in Network._fields))


def _untrained(inputs: Floats, spreads: Floats, generator: np.random.Generator) -> Network:
    width, outputs, deviations = inputs.shape[1], len(spreads) * len(SCORES), inputs.std(axis=0)
    return Network(
        inputs.mean(axis=0),
        # Nothing can be learned about an input that never varied, so it is switched off.
        (deviations > 1e-9) / np.maximum(deviations, 1e-9),
        spreads,
        generator.standard_normal((width, _HIDDEN)) / np.sqrt(width),
        np.zeros(_HIDDEN),
        0.1 * generator.standard_normal((_HIDDEN, outputs)) / np.sqrt(_HIDDEN),
        np.zeros(outputs),
    )
