"""A farm's forecasts as full distributions, in the unit of its data."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.forecasting.scale import Scale
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture
from flwr_vertical_gmm.settings.layout import iso

Seed = int | np.random.Generator | None


class Block(NamedTuple):
    """The forecasts for n issue times that share their K horizons and their missing farms."""

    times: Integers
    horizons: Integers
    mixture: ConditionalMixture
    scale: Scale
    missing: tuple[str, ...] = ()


class Forecast:
    """One distribution for each of R rows, ordered by issue time and then by horizon.

    Each has a point mass at zero, another at capacity, and a density between them.

    Attributes:
        issue_times: (R,) the timestamp of the last value used, in UTC seconds since 1970.
        horizons: (R,) steps ahead.
        target_times: (R,) the start of the interval that is forecast.
        capacity: In `unit`, as are all values.
        missing: For each issue time at which some farms had no current values, their names.
    """

    def __init__(self, blocks: Sequence[Block], step: int, capacity: float, unit: str) -> None:
        self._blocks = [block for block in blocks if len(block.times)]
        self.capacity, self.unit = capacity, unit
        none = np.empty(0, dtype=np.int64)
        times = np.concatenate([none, *(b.times.repeat(len(b.horizons)) for b in self._blocks)])
        steps = np.concatenate([none, *(np.tile(b.horizons, len(b.times)) for b in self._blocks)])
        order = np.lexsort((steps, times))
        self.issue_times: Integers = times[order]
        self.horizons: Integers = steps[order]
        self.target_times: Integers = self.issue_times + step * self.horizons
        self.missing = {int(t): b.missing for b in self._blocks if b.missing for t in b.times}
        ends = np.cumsum([len(b.times) * len(b.horizons) for b in self._blocks], dtype=np.int64)
        self._rows = [
            rows.reshape(len(block.times), -1)
            for block, rows in zip(self._blocks, np.split(order.argsort(), ends), strict=False)
        ]

    def __len__(self) -> int:
        return len(self.issue_times)

    def cdf(self, values: ArrayLike) -> Floats:
        """The probability of at most `values`, which broadcast against (..., R)."""

        def probability(block: Block, output: Floats) -> Floats:
            inside = block.mixture.cdf(block.scale.invert(output)[0])
            return np.where(output < 0, 0.0, np.where(output >= 1, 1.0, inside))

        return self._at(values, probability)

    def pdf(self, values: ArrayLike) -> Floats:
        """The density strictly between zero and capacity. `point_masses` gives the rest."""

        def density(block: Block, output: Floats) -> Floats:
            scores, slopes = block.scale.invert(output)
            inside = ~((output <= 0) | (output >= 1))
            return inside * block.mixture.pdf(scores) / np.where(inside, slopes, 1.0)

        return self._at(values, density) / self.capacity

    def point_masses(self) -> tuple[Floats, Floats]:
        """(R,) each: the probability of no output, and of output at capacity."""
        below_capacity = self._at(
            self.capacity, lambda block, full: block.mixture.cdf(block.scale.invert(full)[0])
        )
        return self.cdf(0.0), 1 - below_capacity

    def quantile(self, levels: ArrayLike) -> Floats:
        """(L, R) quantiles for L levels between 0 and 1, or (R,) for one level."""
        wanted, places = np.unique(np.asarray(levels, dtype=np.float64), return_inverse=True)
        found = self._in_unit(len(wanted), lambda mixture: mixture.quantile(wanted))
        # Rounding in the search could otherwise swap the quantiles of two very close levels.
        return np.maximum.accumulate(found)[places.reshape(np.shape(levels))]

    def sample(self, count: int, seed: Seed = None) -> Floats:
        """(count, R) draws. Those of one issue time are drawn jointly, as a trajectory."""
        generator = np.random.default_rng(seed)
        return self._in_unit(count, lambda mixture: mixture.sample(count, generator))

    def scenarios(self, issue_time: int, count: int, seed: Seed = None) -> Floats:
        """(count, K) trajectories over the horizons of one issue time."""
        for block in self._blocks:
            if (here := block.times == issue_time).any():
                draws = take_cases(block.mixture, here).sample(count, seed)
                return self.capacity * block.scale.take(here).output(draws)[:, 0]
        raise InputError(f"No forecast was issued at {iso(issue_time)}. Take one of issue_times.")

    def _in_unit(self, count: int, scores: Callable[[ConditionalMixture], Floats]) -> Floats:
        found = np.empty((count, len(self)))
        for block, rows in zip(self._blocks, self._rows, strict=True):
            found[:, rows] = self.capacity * block.scale.output(scores(block.mixture))
        return found

    def _at(self, values: ArrayLike, function: Callable[[Block, Floats], Floats]) -> Floats:
        output = np.asarray(values, dtype=np.float64) / self.capacity
        output = np.broadcast_to(output, (*output.shape[:-1], len(self)))
        found = np.empty(output.shape)
        for block, rows in zip(self._blocks, self._rows, strict=True):
            found[..., rows] = function(block, output[..., rows])
        return found


def take_cases(mixture: ConditionalMixture, kept: Flags) -> ConditionalMixture:
    return ConditionalMixture(mixture.weights[kept], mixture.means[kept], mixture.covariances[kept])
