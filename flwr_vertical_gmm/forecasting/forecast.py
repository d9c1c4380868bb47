"""A farm's forecasts as full distributions, in the unit of its data."""

from collections.abc import Callable, Sequence
from datetime import UTC, date, datetime, time
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.forecasting.scale import Scale
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture
from flwr_vertical_gmm.settings.layout import iso, seconds

Time = int | np.integer | str | date | np.datetime64
Seed = int | np.random.Generator | None
# Few enough for the search for quantiles to stay in the processor's cache.
_ROWS_AT_ONCE = 8192


class Block(NamedTuple):
    """The forecasts for n issue times that share their K horizons and their missing farms.

    `capacities` (n, K) are in the farm's unit. None stands for the capacity of the whole forecast.
    """

    times: Integers
    horizons: Integers
    mixture: ConditionalMixture
    scale: Scale
    missing: tuple[str, ...] = ()
    capacities: Floats | None = None

    def take(self, kept: Flags | slice, targets: slice = slice(None)) -> "Block":
        """Some issue times, and a range of their horizons."""
        covariances = self.mixture.compact_covariances[..., targets, targets]
        mixture = ConditionalMixture(
            self.mixture.weights[kept],
            self.mixture.means[kept, :, targets],
            covariances if covariances.ndim == 3 else covariances[kept],
        )
        return Block(
            self.times[kept],
            self.horizons[targets],
            mixture,
            self.scale.take((kept, targets)),
            self.missing,
            None if self.capacities is None else self.capacities[kept, targets],
        )


class Forecast:
    """One distribution for each of R rows, ordered by issue time and then by horizon.

    Each has a point mass at zero, another at all that is available, and a density between them.
    `FarmHolding.forecast` makes it from the answers that a farm receives.

    Args:
        blocks: The forecasts, grouped by their horizons and missing farms.
        step: Seconds in a step.
        capacity: That of the blocks which have none of their own.
        unit: The unit of the farm's data.

    Attributes:
        issue_times: (R,) the timestamp of the last value used, in UTC seconds since 1970.
        horizons: (R,) steps ahead.
        target_times: (R,) the start of the interval that is forecast.
        capacities: (R,) the farm's capacity at each target time. In `unit`, as are all values.
        capacity: The largest of them.
        available: (R,) the most that the farm can deliver, under its known outages and limits.
        missing: For each issue time at which some farms had no current values, their names.
        stand_in: What the farm gives to others' totals for the issue times whose answers were
            impossible, if there are any. It is the local stage's own forecast.

    Examples:
        >>> import numpy as np
        >>> from flwr_vertical_gmm import ConditionalMixture, Forecast
        >>> from flwr_vertical_gmm.forecasting.forecast import Block
        >>> from flwr_vertical_gmm.forecasting.scale import Scale
        >>> half = ConditionalMixture(np.ones((1, 1)), np.full((1, 1, 1), 0.5), np.eye(1) / 100)
        >>> block = Block(np.array([0]), np.array([1]), half, Scale.fixed(1, 1, angular=False))
        >>> Forecast([block], 3600, 40.0, "MW").quantile([0.05, 0.5, 0.95]).round(1).ravel()
        array([13.4, 20. , 26.6])
    """

    def __init__(self, blocks: Sequence[Block], step: int, capacity: float, unit: str) -> None:
        self._blocks = [block for block in blocks if len(block.times)]
        self.step, self.unit = step, unit
        none = np.empty(0, dtype=np.int64)
        times = np.concatenate([none, *(b.times.repeat(len(b.horizons)) for b in self._blocks)])
        steps = np.concatenate([none, *(np.tile(b.horizons, len(b.times)) for b in self._blocks)])
        order = np.lexsort((steps, times))
        self.issue_times: Integers = times[order]
        self.horizons: Integers = steps[order]
        self.target_times: Integers = self.issue_times + step * self.horizons
        self.missing = {int(t): b.missing for b in self._blocks if b.missing for t in b.times}
        self.stand_in: Forecast | None = None
        ends = np.cumsum([len(b.times) * len(b.horizons) for b in self._blocks], dtype=np.int64)
        self._rows = [
            rows.reshape(len(block.times), -1)
            for block, rows in zip(self._blocks, np.split(order.argsort(), ends), strict=False)
        ]
        self.capacities: Floats = np.empty(len(self))
        for block, rows in zip(self._blocks, self._rows, strict=True):
            self.capacities[rows] = capacity if block.capacities is None else block.capacities
        self.capacity = float(self.capacities.max()) if len(self) else capacity
        self.available: Floats = self.capacities
        self._turning = self.capacities

    def __len__(self) -> int:
        return len(self.issue_times)

    def restrict(self, shares: Floats, limits: Floats) -> None:
        """Scale each row's output by `shares`, and cap it at `limits` times its capacity."""
        self._turning = shares * self.capacities
        self.available = np.minimum(shares, limits) * self.capacities

    def cdf(self, values: ArrayLike) -> Floats:
        """The probability of at most `values`, which broadcast against (..., R)."""

        def probability(block: Block, output: Floats) -> Floats:
            inside = block.mixture.cdf(block.scale.invert(output)[0])
            return np.where(output < 0, 0.0, np.where(output >= 1, 1.0, inside))

        return np.where(np.asarray(values) >= self.available, 1.0, self._at(values, probability))

    def pdf(self, values: ArrayLike) -> Floats:
        """The density strictly between zero and `available`. `point_masses` gives the rest."""

        def density(block: Block, output: Floats) -> Floats:
            scores, slopes = block.scale.invert(output)
            inside = ~((output <= 0) | (output >= 1))
            return inside * block.mixture.pdf(scores) / np.where(inside, slopes, 1.0)

        return self._at(values, density) * (np.asarray(values) < self.available) / self._sizes

    def point_masses(self) -> tuple[Floats, Floats]:
        """(R,) each: the probability of no output, and of all that is `available`."""
        below = self._at(
            self.available, lambda block, full: block.mixture.cdf(block.scale.invert(full)[0])
        )
        return self.cdf(0.0), (1 - below) * (self.available > 0)

    def quantile(self, levels: ArrayLike) -> Floats:
        """(L, R) quantiles for L levels between 0 and 1, or (R,) for one level."""
        wanted, places = np.unique(np.asarray(levels, dtype=np.float64), return_inverse=True)
        found = self._in_unit(
            len(wanted), lambda mixture: _quantiles(mixture, wanted), _ROWS_AT_ONCE
        )
        # Rounding in the search could otherwise swap the quantiles of two very close levels.
        for lower, upper in pairwise(found):
            np.maximum(lower, upper, out=upper)
        return found[places.reshape(np.shape(levels))]

    def sample(self, count: int, seed: Seed = None) -> Floats:
        """(count, R) draws. Those of one issue time are drawn jointly, as a trajectory."""
        generator = np.random.default_rng(seed)
        return self._in_unit(count, lambda mixture: mixture.sample(count, generator), len(self))

    def scenarios(self, issue_time: Time, count: int, seed: Seed = None) -> Floats:
        """(count, K) trajectories over the horizons of one issue time.

        That is seconds since 1970, an ISO text, or a date or time. Without a zone it is UTC.
        """
        issue_time = _seconds(issue_time)
        for block, rows in zip(self._blocks, self._rows, strict=True):
            if (here := block.times == issue_time).any():
                one = block.take(here)
                shares = one.scale.output(one.mixture.sample(count, seed))
                output = self._turning[rows[here]] * shares
                return np.asarray(np.minimum(output, self.available[rows[here]])[:, 0])
        raise InputError(f"No forecast was issued at {iso(issue_time)}. Take one of issue_times.")

    def _in_unit(
        self, count: int, scores: Callable[[ConditionalMixture], Floats], at_once: int
    ) -> Floats:
        found = np.empty((count, len(self)))
        for block, rows in zip(self._blocks, self._rows, strict=True):
            for first in range(0, len(rows), size := max(at_once // len(block.horizons), 1)):
                part = block.take(kept := slice(first, first + size))
                found[:, rows[kept]] = part.scale.output(scores(part.mixture))
        found *= self._turning
        return np.minimum(found, self.available, out=found)

    @property
    def _sizes(self) -> Floats:
        """What to divide by. In a stop nothing turns, and any size will do."""
        return np.where(self._turning > 0, self._turning, 1.0)

    def _at(self, values: ArrayLike, function: Callable[[Block, Floats], Floats]) -> Floats:
        output = np.asarray(values, dtype=np.float64) / self._sizes
        found = np.empty(output.shape)
        for block, rows in zip(self._blocks, self._rows, strict=True):
            found[..., rows] = function(block, output[..., rows])
        return found


def _seconds(moment: Time) -> int:
    if isinstance(moment, np.datetime64):
        return int(moment.astype("datetime64[s]").astype(np.int64))
    if isinstance(moment, date):
        whole = moment if isinstance(moment, datetime) else datetime.combine(moment, time())
        return int(whole.replace(tzinfo=whole.tzinfo or UTC).timestamp())
    return seconds(moment) if isinstance(moment, str) else int(moment)


def _quantiles(mixture: ConditionalMixture, levels: Floats) -> Floats:
    from scipy.special import ndtri

    if mixture.weights.shape[1] > 1 or not ((levels > 0) & (levels < 1)).all():
        return mixture.quantile(levels)
    return np.asarray(mixture.means[:, 0] + mixture.scales[:, 0] * ndtri(levels)[:, None, None])
