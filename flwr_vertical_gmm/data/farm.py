"""One farm's production, as every other part of the package sees it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.data.availability import Availability
from flwr_vertical_gmm.data.columns.units import in_megawatts
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.weather.runs import WeatherRuns
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError

_FAR_ABOVE = 1.25


@dataclass(frozen=True, eq=False)
class FarmData:
    """A regular series of one farm's output. A gap is a time left out, or a NaN.

    Attributes:
        name: The farm's name in the federation.
        times: (n,) UTC seconds since 1970 at the start of each interval, increasing.
        power: (n,) mean output over each interval, in `unit`.
        step: Length of an interval in seconds. Times lie whole steps apart.
        capacity: In `unit`. None stands for the largest output in the training period, or for
            the recent peak once that is larger.
        unit: The unit of `power`, `capacity` and the farm's forecasts.
        extras: Further private columns by name, each (n,), such as forecast wind speed.
        excluded: (n,) True where the farm was curtailed or unavailable.
        partial_intervals: Whether a longer interval is averaged from most of its parts. Otherwise
            it is a gap unless it has them all.
        capacity_changes: Pairs of a time and the capacity that holds from then on, in order.
            `capacity` holds before the first.
        weather: The runs of the farm's weather forecast.
        share_implied: Whether the farm shares the output that its weather, extras or bought
            forecast imply. The stages `none` and `arcsine` then share the extras themselves.
        availability: Its known outages and export limits.
        forecast_read: How to read the files of a bought forecast, if its stage is `file:PATH`.

    Examples:
        >>> import numpy as np
        >>> from flwr_vertical_gmm import FarmData
        >>> times = np.arange("2024-01-01T00", "2024-01-01T03", dtype="datetime64[h]")
        >>> farm = FarmData("north", times, [12.5, np.nan, 14.0], step=3600, capacity=40.0)
        >>> int(farm.times[1] - farm.times[0])
        3600
    """

    name: str
    times: Integers
    power: Floats = field(repr=False)
    step: int
    capacity: float | None = None
    unit: str = "MW"
    extras: Mapping[str, Floats] = field(default_factory=dict, repr=False)
    excluded: Flags | None = field(default=None, repr=False)
    partial_intervals: bool = False
    capacity_changes: tuple[tuple[int, float], ...] = ()
    weather: WeatherRuns | None = field(default=None, repr=False)
    share_implied: bool = True
    availability: Availability | None = field(default=None, repr=False)
    forecast_read: ReadOptions = field(default_factory=ReadOptions, repr=False)

    def __post_init__(self) -> None:
        times = np.asarray(self.times)
        if times.dtype.kind == "M":
            times = times.astype("datetime64[s]")
        object.__setattr__(self, "times", times.astype(np.int64))
        object.__setattr__(self, "power", np.asarray(self.power, dtype=np.float64))
        if problem := self._problem():
            raise InputError(f"Farm {self.name!r}: {problem}")

    def _problem(self) -> str | None:
        columns = [self.power, *self.extras.values()]
        if self.excluded is not None:
            columns.append(self.excluded)  # type: ignore[arg-type]
        if self.times.ndim != 1 or any(np.shape(each) != self.times.shape for each in columns):
            return "its columns differ in length. Give one value of each for every time."
        gaps = np.diff(self.times)
        if self.step < 1 or (gaps <= 0).any() or (gaps % self.step).any():
            return (
                f"its times do not increase by whole steps of {self.step} s. "
                "Sort them, remove duplicates and give the right step."
            )
        if any(np.isinf(each).any() for each in columns):
            return "it has an infinite value. Mark a missing value with NaN."
        capacities = [self.capacity, *(capacity for _, capacity in self.capacity_changes)]
        if any(each is not None and not 0 < each < np.inf for each in capacities):
            return "its capacity is not a positive number. Give it in the unit of its output."
        if self.capacity_changes and self.capacity is None:
            return "its capacity changes, but has no first value. Give that as its capacity."
        if (np.diff([time for time, _ in self.capacity_changes]) <= 0).any():
            return "the dates of its capacities do not increase. Sort them, and give each once."
        most = self.availability.megawatts.max(initial=0) if self.availability else 0
        if most and self.capacity is None:
            return "its availability is above 0 at times, which needs its capacity. Give that."
        if most and most > _FAR_ABOVE * max(filter(None, capacities)) * in_megawatts(self.unit):
            return "its availability lies far above its capacity. Give both in MW."
        return None


def resample(farm: FarmData, step: int, *, origin: int = 0) -> FarmData:
    """Average `farm` over intervals of `step` seconds that start whole steps from `origin`.

    An interval has power if all its parts have, or more than half where the farm allows partial
    intervals. It is excluded if any part is. An extra column is the mean of the parts that have
    it, since forecasts of the weather often come at a longer step than the meter's.
    """
    if step < farm.step or step % farm.step:
        raise InputError(
            f"Farm {farm.name!r}: its intervals of {farm.step} s cannot be averaged to {step} s. "
            f"Choose a step that is a multiple of {farm.step} s, or export finer data."
        )
    if step == farm.step:
        return farm
    if ((farm.times[:1] - origin) % farm.step).any():
        raise InputError(
            f"Farm {farm.name!r}: its intervals of {farm.step} s straddle those of {step} s. "
            f"Check {option('timezone')}, or export finer data."
        )
    times, interval = np.unique(farm.times - (farm.times - origin) % step, return_inverse=True)
    parts = step // farm.step

    def mean(values: Floats, least: int) -> Floats:
        known = ~np.isnan(values)
        counts = np.bincount(interval[known], minlength=len(times))
        sums = np.bincount(interval[known], values[known], minlength=len(times))
        return np.where(counts >= least, sums / np.maximum(counts, 1), np.nan)

    return replace(
        farm,
        times=times,
        step=step,
        power=mean(farm.power, least=parts // 2 + 1 if farm.partial_intervals else parts),
        extras={name: mean(values, least=1) for name, values in farm.extras.items()},
        excluded=None if farm.excluded is None else np.bincount(interval, farm.excluded) > 0,
    )
