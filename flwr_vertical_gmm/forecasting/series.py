"""A farm's output per unit of capacity on the layout's step, looked up by time."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.data.farm import FarmData, resample
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.forecasting.capacity import recent_peak, stated
from flwr_vertical_gmm.forecasting.outages import Restriction, unhindered
from flwr_vertical_gmm.settings.layout import LayoutSettings, iso


@dataclass(frozen=True, eq=False)
class Series:
    """A farm as its local stage sees it.

    Attributes:
        farm: On the layout's grid.
        capacity: The model's, in the farm's unit.
        bridge: For how many steps a reading stands in for lost ones among the past values.
        changing: Whether the capacity follows the farm's stated one, or its recent peak.
        stale: Whether the farm's last reading, with its past, stands in for the present.
        minds_gaps: Whether the usual restlessness stands in for that of a long gap, and not none.
        estimates: Increasing times, and the angles that then stand in for that last reading.
    """

    farm: FarmData = field(repr=False)
    capacity: float
    bridge: int = 0
    changing: bool = False
    stale: bool = False
    minds_gaps: bool = False
    estimates: tuple[Integers, Floats] | None = field(default=None, repr=False)

    def output(self, times: Integers, steps: ArrayLike) -> Floats:
        """(n, len(steps)) output per unit, that many steps after each time. A gap is NaN."""
        return self._at(self._per_unit, times, steps)

    def past(self, times: Integers, lags: int) -> Floats:
        """(n, lags) the output up to each time, with short gaps before that time bridged."""
        values = self.output(times, np.arange(1 - lags - self.bridge, 1))
        found = values[:, self.bridge :].copy()
        for age in range(1, self.bridge + 1):
            earlier = values[:, self.bridge - age : -1 - age]
            found[:, :-1] = np.where(np.isnan(found[:, :-1]), earlier, found[:, :-1])
        return found

    def last_reading(self, times: Integers) -> Integers:
        """(n,) the time of the newest reading up to each time. With none, it is ages ago."""
        moments = self.farm.times[~np.isnan(self.farm.power)]
        return np.append(-(1 << 40), moments)[np.searchsorted(moments, times, side="right")]

    def is_capped(self, times: Integers) -> Flags:
        """(n,) where an export limit hid what the farm could have produced."""
        restriction = Restriction.passing(self.farm, times, times + self.farm.step)
        return restriction.hides(self.output(times, [0])[:, 0])

    def capacity_ahead(self, times: Integers, steps: ArrayLike) -> Floats:
        """(n, len(steps)) the capacity that many steps after each time, as known at that time."""
        targets = times[:, None] + self.farm.step * np.asarray(steps, dtype=np.int64)
        if not self.changing:
            return np.full(targets.shape, self.capacity)
        if self.farm.capacity is not None:
            return stated(self.farm, targets)
        peaks = np.maximum(recent_peak(self.farm, times), self.capacity)
        return peaks[:, None].repeat(targets.shape[1], axis=1)

    def extras(self, names: list[str], times: Integers, steps: ArrayLike) -> Floats:
        """(n, len(steps), len(names)) extra columns, looked up in the same way."""
        found = np.empty((len(times), np.size(steps), len(names)))
        for place, name in enumerate(names):
            if name not in self.farm.extras:
                raise self.error(
                    f"its model was fitted with the extra column {name!r}, which its data lacks. "
                    f"Name that column in {option('extras')}, or fit again without it."
                )
            found[..., place] = self._at(self.farm.extras[name], times, steps)
        return found

    def unbroken(self, first: int, last: int) -> Integers:
        """The times around which every step from `first` to `last` has a value."""
        times, length = self.farm.times[~np.isnan(self.farm.power)], last - first
        starts = times[: max(len(times) - length, 0)]
        whole: Flags = times[length:] - starts == length * self.farm.step
        return starts[whole] - first * self.farm.step

    def error(self, problem: str) -> InputError:
        return InputError(f"Farm {self.farm.name!r}: {problem}")

    @cached_property
    def _per_unit(self) -> Floats:
        return self.farm.power / self.capacity_ahead(self.farm.times, [0])[:, 0]

    def _at(self, column: Floats, times: Integers, steps: ArrayLike) -> Floats:
        wanted = times[:, None] + self.farm.step * np.asarray(steps, dtype=np.int64)
        if not len(self.farm.times):
            return np.full(wanted.shape, np.nan)
        places = np.searchsorted(self.farm.times[:-1], wanted)
        values = np.asarray(column, dtype=np.float64)[places]
        return np.where(self.farm.times[places] == wanted, values, np.nan)


def on_grid(farm: FarmData, layout: LayoutSettings) -> FarmData:
    """The farm at the layout's step."""
    farm = resample(farm, layout.step_seconds, origin=layout.start_time)
    if ((farm.times[:1] - layout.start_time) % farm.step).any():
        raise InputError(
            f"Farm {farm.name!r}: its times, such as {iso(farm.times[0])}, are not whole steps of "
            f"{farm.step} s from the start, {iso(layout.start_time)}. "
            f"Check {option('timezone')}, or set the start to one of its times."
        )
    return farm


def usable(farm: FarmData) -> FarmData:
    """The farm with a gap wherever it was curtailed or unavailable."""
    if farm.excluded is None:
        return farm
    return replace(farm, power=np.where(farm.excluded, np.nan, farm.power), excluded=None)


def training_part(farm: FarmData, layout: LayoutSettings) -> FarmData:
    """All that a fit may see: the usable intervals that lie wholly within the training period."""
    farm = usable(unhindered(on_grid(farm, layout), layout.end_time))
    kept: Flags = (farm.times >= layout.start_time) & (farm.times + farm.step <= layout.end_time)
    extras = {name: np.asarray(column)[kept] for name, column in farm.extras.items()}
    return replace(farm, times=farm.times[kept], power=farm.power[kept], extras=extras)
