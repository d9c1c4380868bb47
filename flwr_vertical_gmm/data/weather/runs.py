"""One farm's weather runs, and what they said at a given time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.errors import InputError

# Reading options for weather and bought forecasts are written as if for farms of these names.
WEATHER_SCOPE, FORECAST_SCOPE = "weather", "forecast"
# Between two values of a run that lie further apart than this, the weather is unknown.
WIDEST_STEP = 12 * 3600
# Room for any time in seconds, so that a run's number and a time make one sortable key.
_TIMES = 1 << 34


@dataclass(frozen=True, eq=False)
class WeatherRuns:
    """A farm's weather forecasts, with a row for each issue time and target time.

    A run is all the rows of one issue time. The rows may come in any order.

    Attributes:
        issue_times: (n,) when each row's run was issued, in UTC seconds since 1970.
        target_times: (n,) the time that each row forecasts.
        columns: The forecast values by name, each (n,), with NaN for a missing one. Names such
            as `speed`, `direction`, `u_100m` and `v_100m` are understood as wind.
        delay: Seconds from a run's issue time until the farm has it.

    Examples:
        >>> import numpy as np
        >>> from flwr_vertical_gmm import WeatherRuns
        >>> runs = WeatherRuns([0, 0], [3600, 10800], {"speed": [6.0, 8.0]})
        >>> runs.latest(np.array([0]), np.array([[7200]]), ["speed"]).item()
        7.0
    """

    issue_times: Integers = field(repr=False)
    target_times: Integers = field(repr=False)
    columns: Mapping[str, Floats] = field(repr=False)
    delay: int = 0

    def __post_init__(self) -> None:
        issued, targets = _seconds(self.issue_times), _seconds(self.target_times)
        columns = {name: np.asarray(each, dtype=np.float64) for name, each in self.columns.items()}
        if issued.ndim != 1 or any(e.shape != issued.shape for e in (targets, *columns.values())):
            raise InputError("The weather's columns differ in length. Give each a value per row.")
        if (len(issued) and not columns) or any(np.isinf(each).any() for each in columns.values()):
            raise InputError("The weather needs a column of finite values. Mark a gap with NaN.")
        if self.delay < 0:
            raise InputError("The weather's delay is negative. Give seconds, from 0.")
        order = np.lexsort((targets, issued))
        issued, targets = issued[order], targets[order]
        if ((np.diff(issued) == 0) & (np.diff(targets) == 0)).any():
            raise InputError("A weather run has the same target time twice. Keep one of the rows.")
        object.__setattr__(self, "issue_times", issued)
        object.__setattr__(self, "target_times", targets)
        object.__setattr__(self, "columns", {name: each[order] for name, each in columns.items()})

    def __len__(self) -> int:
        return len(self.issue_times)

    def take(self, rows: Flags | slice) -> "WeatherRuns":
        """The runs cut down to some of their rows."""
        columns = {name: each[rows] for name, each in self.columns.items()}
        return WeatherRuns(self.issue_times[rows], self.target_times[rows], columns, self.delay)

    def near(self, first: int, last: int) -> "WeatherRuns":
        """The runs issued by `last` that may reach `first`. The others add nothing to its cost."""
        issued = np.searchsorted(self.issue_times, [first - self._longest_lead, last + 1])
        return self.take(slice(*issued))

    @cached_property
    def _longest_lead(self) -> int:
        return int((self.target_times - self.issue_times).max(initial=0))

    def latest(self, times: Integers, targets: Integers, names: Sequence[str]) -> Floats:
        """(n, K, len(names)) the weather at `targets` (n, K), as known at each of `times` (n,).

        Each value comes from the newest run that had arrived and has it, and is NaN if none has.
        So a late or short run falls back to the one before, and so do the hours before a run's
        first. Values between a run's target times are interpolated within that run.
        """
        known = np.broadcast_to(times[:, None] - self.delay, targets.shape).ravel()
        found = [self._latest(self.columns[name], known, targets.ravel()) for name in names]
        return np.reshape(np.transpose(found), (*targets.shape, len(names)))

    def _latest(self, column: Floats, known: Integers, targets: Integers) -> Floats:
        rows = ~np.isnan(column)
        found, values, times = np.full(len(targets), np.nan), column[rows], self.target_times[rows]
        issued, starts, counts = np.unique(
            self.issue_times[rows], return_index=True, return_counts=True
        )
        if not len(issued):
            return found
        keys = np.repeat(np.arange(len(issued)), counts) * _TIMES + times
        reach = np.maximum.accumulate(times[starts + counts - 1])
        wanted, run = np.arange(len(targets)), np.searchsorted(issued, known, side="right") - 1
        while (hopeful := (run >= 0) & (targets[wanted] <= reach[np.maximum(run, 0)])).any():
            wanted, run = wanted[hopeful], run[hopeful]
            key = run * _TIMES + targets[wanted]
            after = np.minimum(np.searchsorted(keys, key), len(keys) - 1)
            before = np.where(keys[after] == key, after, np.maximum(after - 1, 0))
            span = keys[after] - keys[before]
            inside = (keys[before] <= key) & (key <= keys[after]) & (span <= WIDEST_STEP)
            part = (key - keys[before]) / np.maximum(span, 1)
            between = values[before] + part * (values[after] - values[before])
            found[wanted[inside]] = between[inside]
            wanted, run = wanted[~inside], run[~inside] - 1
        return found


def _seconds(times: Integers) -> Integers:
    given = np.asarray(times)
    return (given.astype("datetime64[s]") if given.dtype.kind == "M" else given).astype(np.int64)
