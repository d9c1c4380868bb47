"""A farm under known outages and export limits.

The local stage and the neighbours work with what the whole farm could have produced, so that lost
turbines do not pass for calm. The schedule then scales and caps the finished forecast.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.data.availability import AT_LIMIT, NO_END
from flwr_vertical_gmm.data.columns.units import in_megawatts
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.forecasting.capacity import stated
from flwr_vertical_gmm.notices import Contradiction
from flwr_vertical_gmm.settings.layout import iso

# Fewer turbines than this share say too little of the whole farm.
_LEAST_SHARE = 0.2
# Under a lasting limit, the metered output forecasts better than a guess at what lies above it.
_USUAL_AFTER = 30 * 86_400
# Beyond this part of the capacity, output contradicts a schedule.
_CONTRADICTING = 0.1


class Restriction(NamedTuple):
    """The share of the turbines that turn, and the most that may leave, per unit of capacity."""

    shares: Floats
    limits: Floats

    @classmethod
    def at(
        cls, farm: FarmData, times: Integers, known_by: Integers | int, oldest_cap: int = NO_END
    ) -> "Restriction":
        """For the intervals that start at `times` (n,), by what is known at `known_by`."""
        if farm.availability is None:
            return cls(*np.ones((2, len(times))))
        # Without a stated capacity, every entry is zero.
        sizes = np.nan_to_num(stated(farm, times), nan=1.0) * in_megawatts(farm.unit)
        known = np.broadcast_to(known_by, times.shape)
        return cls(*farm.availability.shares(times, farm.step, known, sizes, oldest_cap))

    @classmethod
    def ahead(cls, farm: FarmData, issue_times: Integers, targets: Integers) -> "Restriction":
        """As a forecast knows it, which is made once its issue time's interval has ended."""
        return cls.at(farm, targets, issue_times + farm.step)

    @classmethod
    def passing(cls, farm: FarmData, times: Integers, known_by: Integers | int) -> "Restriction":
        """As `at`, without the export limits that have become the farm's usual state."""
        return cls.at(farm, times, known_by, _USUAL_AFTER)

    def on(self, output: Floats) -> Floats:
        """What is left of the whole farm's output per unit, (n, L)."""
        return np.minimum(output * self.shares[:, None], self.limits[:, None])

    def hides(self, output: Floats) -> Flags:
        """Where the whole farm's output per unit would meet the limit."""
        return (self.limits < self.shares) & (output * self.shares >= AT_LIMIT * self.limits)


def unhindered(farm: FarmData, known_by: int | None = None) -> FarmData:
    """What the whole farm could have produced. None takes each interval as known at its end.

    A stop is a gap. At an export limit, all that is known is that the farm could have produced
    more. The middle of that range stands in. A gap would teach the farm its low outputs only, and
    would show everyone when it runs at its limit.
    """
    if farm.availability is None:
        return farm
    known = farm.times + farm.step if known_by is None else known_by
    shares, limits = restriction = Restriction.passing(farm, farm.times, known)
    capacities = np.nan_to_num(stated(farm, farm.times), nan=np.inf)
    turning = np.where(shares < _LEAST_SHARE, np.nan, shares)
    power = np.where(shares == 1, farm.power, np.minimum(farm.power / turning, capacities))
    capped = restriction.hides(power / capacities)
    power[capped] = ((1 + limits / turning) / 2 * capacities)[capped]
    return replace(farm, power=power)


def is_stopped(farm: FarmData, times: Integers) -> Flags:
    """(n,) where the schedule leaves too few turbines for a reading."""
    return Restriction.ahead(farm, times, times).shares < _LEAST_SHARE


def contradictions(farm: FarmData, times: Integers) -> list[str]:
    """A note if the metered output at any of these times lies well above the schedule."""
    if farm.availability is None or not (recent := np.isin(farm.times, times)).any():
        return []
    moments = farm.times[recent]
    most = np.minimum(*Restriction.ahead(farm, moments, moments))
    capacities = np.nan_to_num(stated(farm, moments), nan=np.nanmax(farm.power, initial=0))
    if not (
        above := (most < 1) & (farm.power[recent] > (most + _CONTRADICTING) * capacities)
    ).any():
        return []
    return [
        Contradiction(
            f"Farm {farm.name!r} produced more than its availability allows in {above.sum():,} "
            f"intervals, from {iso(moments[above][0])}. Its forecasts keep to the schedule, so "
            "check that schedule's times and zone."
        )
    ]
