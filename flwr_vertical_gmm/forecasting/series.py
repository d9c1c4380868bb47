"""A farm's output per unit of capacity on the layout's step, looked up by time."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.data.resample import resample
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.settings.layout import LayoutSettings, iso


@dataclass(frozen=True, eq=False)
class Series:
    """`farm` is on the layout's grid, and `capacity` is in its unit."""

    farm: FarmData = field(repr=False)
    capacity: float

    def output(self, times: Integers, steps: ArrayLike) -> Floats:
        """(n, len(steps)) output per unit, that many steps after each time. A gap is NaN."""
        return self._at(self.farm.power, times, steps) / self.capacity

    def extras(self, names: list[str], times: Integers, steps: ArrayLike) -> Floats:
        """(n, len(steps), len(names)) extra columns, looked up in the same way."""
        found = np.empty((len(times), np.size(steps), len(names)))
        for place, name in enumerate(names):
            if name not in self.farm.extras:
                raise self.error(
                    f"its model was fitted with the extra column {name!r}, which its data lacks. "
                    "Name that column in the reading option extras, or fit again without it."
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
            "Check its reading option timezone, or set the start to one of its times."
        )
    return farm


def usable(farm: FarmData) -> FarmData:
    """The farm with a gap wherever it was curtailed or unavailable."""
    if farm.excluded is None:
        return farm
    return replace(farm, power=np.where(farm.excluded, np.nan, farm.power), excluded=None)


def training_part(farm: FarmData, layout: LayoutSettings) -> FarmData:
    """All that a fit may see: the usable intervals that lie wholly within the training period."""
    farm = usable(farm)
    kept: Flags = (farm.times >= layout.start_time) & (farm.times + farm.step <= layout.end_time)
    extras = {name: np.asarray(column)[kept] for name, column in farm.extras.items()}
    return replace(farm, times=farm.times[kept], power=farm.power[kept], extras=extras)


def capacity_of(training: FarmData) -> float:
    """The stated capacity, else the largest output; 1 for a farm that never produced."""
    power = training.power[~np.isnan(training.power)]
    if training.capacity is None:
        return float(power.max(initial=0.0)) or 1.0
    # Meters overshoot a rating by a few percent. Far more than that is a mistake in the rating.
    if np.count_nonzero(power > 1.25 * training.capacity) > 0.01 * len(power):
        raise InputError(
            f"Farm {training.name!r}: its output reaches {power.max():g} {training.unit}, far "
            f"above its capacity of {training.capacity:g}. Correct the capacity or the unit."
        )
    return float(training.capacity)
