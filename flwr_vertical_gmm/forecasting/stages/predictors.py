"""What a farm knows of its target times: its weather runs, its extras and a bought forecast."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data.weather.runs import WeatherRuns
from flwr_vertical_gmm.data.weather.wind import smooth_form
from flwr_vertical_gmm.forecasting.series import Series

WEATHER, EXTRA, BOUGHT = "weather ", "extra ", "bought"
_HOUR = 3600
# A run often has the right wind at the wrong time, so the hours around a target count too.
WINDOW_HOURS = np.array([-6, -3, -2, -1, 0, 1, 2, 3, 6])
_MARGIN = _HOUR * int(WINDOW_HOURS.max())


@dataclass(frozen=True, eq=False)
class Predictors:
    """Named values for m cases. A case is a target time, as seen from an issue time.

    Issue times that have the same runs see a target alike and share its case, so that many
    horizons cost little more than a few.

    Attributes:
        known_at: (m,) an issue time of each case.
        targets: (m,) its target time.
        bought: (m,) the angle of the bought forecast, if the farm has one.
        as_written: Whether speeds keep the unit of their file.
    """

    series: Series
    extra_names: Sequence[str]
    runs: WeatherRuns | None
    known_at: Integers
    targets: Integers
    bought: Floats | None
    as_written: bool = False

    @classmethod
    def at(
        cls,
        series: Series,
        extra_names: Sequence[str],
        times: Integers,
        steps: Integers,
        bought: Floats | None,
        as_written: bool = False,
    ) -> tuple["Predictors", Integers]:
        """The cases that many steps after each time, and (n, K) which case each of them is."""
        targets = times[:, None] + series.farm.step * steps
        runs, known_at = series.farm.weather, np.zeros_like(times)
        if runs is not None and len(times):
            near = runs.near(int(targets.min()) - _MARGIN, int(times.max()))
            runs = replace(near, columns=smooth_form(near.columns, as_written=as_written))
            arrivals = np.append(0, np.unique(runs.issue_times) + runs.delay)
            known_at = arrivals[np.searchsorted(arrivals, times, side="right") - 1]
        states = np.arange(len(times)) if bought is not None else known_at
        keys = np.unique(states, return_inverse=True)[1][:, None] << 34 | targets
        _, firsts, cases = np.unique(keys, return_index=True, return_inverse=True)
        predictors = cls(
            series,
            extra_names,
            runs,
            known_at[firsts // len(steps)],
            targets.ravel()[firsts],
            None if bought is None else bought.ravel()[firsts],
            as_written,
        )
        return predictors, cases.reshape(targets.shape)

    @property
    def names(self) -> list[str]:
        extras = smooth_form(dict.fromkeys(self.extra_names, np.empty(0)))
        return [
            *(WEATHER + name for name in (self.runs.columns if self.runs else ())),
            *(EXTRA + name for name in extras),
            *([] if self.bought is None else [BOUGHT]),
        ]

    @property
    def ages(self) -> Floats:
        """(m,) the days from the newest run's arrival to the target; zero without runs."""
        return np.where(self.known_at > 0, (self.targets - self.known_at) / (24 * _HOUR), 0.0)

    def take(self, cases: Integers | slice) -> "Predictors":
        bought = None if self.bought is None else self.bought[cases]
        return replace(
            self, known_at=self.known_at[cases], targets=self.targets[cases], bought=bought
        )

    def values(self, names: Sequence[str]) -> Floats:
        """(m, len(names)) at the target times, NaN where lacking."""
        found = [self._at(name, np.zeros(1, np.int64))[:, 0] for name in names]
        return np.reshape(found, (len(names), len(self.targets))).T

    def window(self, name: str) -> Floats:
        """(m, W) at `WINDOW_HOURS` from the target. A lacking value is the next one inward."""
        found, middle = self._at(name, _HOUR * WINDOW_HOURS), len(WINDOW_HOURS) // 2
        for outward in (found[:, middle:].T, found[:, middle::-1].T):
            for inner, outer in pairwise(outward):
                np.copyto(outer, inner, where=np.isnan(outer))
        return found

    def _at(self, name: str, offsets: Integers) -> Floats:
        found = np.full((len(self.targets), len(offsets)), np.nan)
        if name not in self.names:
            return found
        if name.startswith(WEATHER) and self.runs:
            wanted = self.targets[:, None] + offsets
            return self.runs.latest(self.known_at, wanted, [name.removeprefix(WEATHER)])[..., 0]
        if name == BOUGHT:
            found[:, offsets == 0] = np.reshape(self.bought, (-1, 1))  # type: ignore[arg-type]
            return found
        # An extra has no issue time, so nothing shows that a value beyond the target was known.
        steps = offsets[offsets <= 0] // self.series.farm.step
        extras = self.series.extras(list(self.extra_names), self.targets, steps)
        named = dict(zip(self.extra_names, np.moveaxis(extras, 2, 0), strict=True))
        columns = smooth_form(named, as_written=self.as_written)
        found[:, offsets <= 0] = columns[name.removeprefix(EXTRA)]
        return found
