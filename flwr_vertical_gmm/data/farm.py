"""One farm's production, as every other part of the package sees it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.data.weather.runs import WeatherRuns
from flwr_vertical_gmm.errors import InputError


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
            forecast imply. It never shares those values themselves.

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
        return None
