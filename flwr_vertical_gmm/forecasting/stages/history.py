"""What a farm's past says at an issue time: the network's inputs, and the columns it shares."""

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.forecasting.scale import angle
from flwr_vertical_gmm.forecasting.series import Series

_DAY = 86_400
LOOK_BACK_SECONDS = 14 * _DAY
# A farm whose last reading is older gets no forecast.
OLDEST_READING_SECONDS = 7 * _DAY
_RESTLESS_STEPS = (1, 4, 24)


class OutputHistory:
    """Every figure looks back from its own time only. Averages and peaks pass over gaps."""

    def __init__(self, series: Series, times: Integers) -> None:
        import pandas as pd

        step = series.farm.step
        self._times = times
        self._day, self._fortnight = max(_DAY // step, 1), max(LOOK_BACK_SECONDS // step, 1)
        self._bridge, self._minds_gaps = series.bridge, series.minds_gaps
        if series.stale:
            times = np.maximum(
                series.last_reading(times), times - OLDEST_READING_SECONDS // step * step
            )
        first = (times.min() if len(times) else 0) - (self._fortnight + series.bridge) * step
        self._places = (times - first) // step
        every_step = np.arange(self._places.max(initial=0) + 1)
        self._read = pd.Series(angle(series.output(np.array([first]), every_step)[0]))
        self._angles = self._read.ffill(limit=series.bridge) if series.bridge else self._read
        self.now: Floats = self._read.to_numpy()[self._places]
        if series.estimates:
            moments, angles = series.estimates
            self.now = angles[np.searchsorted(moments, self._times)]

    def typical_change(self) -> float:
        """The mean size of a step's change in angle, kept above zero."""
        return float(np.nan_to_num(self._read.diff().abs().mean())) + 1e-3

    def inputs(self) -> Floats:
        """(n, F) the level, its changes, how restless it was, its headroom and the time of day."""
        angles, changes = self._angles, self._angles.diff()
        sizes = changes.abs()
        peaks = [angles.rolling(steps, 1).max() for steps in (self._day, self._fortnight)]
        restless = [sizes.rolling(steps, 1).mean() for steps in _RESTLESS_STEPS]
        if self._minds_gaps:
            # After a long gap, neither it nor the readings held at its start may pass for calm.
            real, gaps = sizes.where(self._read.notna()), sizes.isna()
            usual = real.rolling(self._fortnight, 1).mean()
            restless = [
                each.mask(gaps.rolling(n, 1).max() > 0, real.rolling(n, 1).mean().fillna(usual))
                for n, each in zip(_RESTLESS_STEPS, restless, strict=True)
            ]
            seen = self._read.rolling(self._day, 0).count() > self._day // 8
            peaks[0] = peaks[0].where(seen, (peaks[0] + peaks[1]) / 2)
        features = [
            changes,
            changes.shift(1),
            *(each.abs() ** 0.5 for each in restless),
            *(angles.rolling(steps, 1).mean() - angles for steps in (6, 24)),
            *((each - angles) ** 0.5 for each in peaks),
        ]
        # Just after a gap a change is not known, and counts as none.
        past = [np.nan_to_num(each.to_numpy()[self._places]) for each in features]
        clock = 2 * np.pi * (self._times % _DAY) / _DAY
        return np.column_stack([self.now, self.now <= 0, *past, np.sin(clock), np.cos(clock)])

    def shared(self, lags: int, typical_change: float) -> Floats:
        """(n, lags + 1) what tells other farms most about the weather here.

        The level is relative to the recent peak, so that turbines added or stopped do not pass
        for wind. Taking off part of its recent mean costs no skill, and forecasts then disclose
        less. Each further lag is a change over a longer span, squashed so that a trip does not
        pass for a front. The columns are small beside the scores, so that components form around
        errors of forecast and `reg_covar` acts as a ridge on the other farms' weights.
        """
        peak = self._angles.rolling(self._fortnight, 1).max().to_numpy()[self._places]
        recent = self._angles.rolling(3 * self._day // 2, 1).mean().to_numpy()[self._places]
        available = np.maximum(np.square(np.sin(peak)), 0.05)
        level, usual_level = angle(np.square(np.sin([self.now, recent])) / available)
        columns = [0.3 * (level - 0.6 * usual_level), 0.5 * (self.now <= 0)]
        for lag in range(1, lags):
            span = min(lag**3, self._fortnight)
            before = self._angles.rolling(span, 1).mean().to_numpy()[self._places - 1]
            usual = 1.5 * lag**1.5 * typical_change
            columns.append(0.2 * np.arcsinh((self.now - before) / usual))
        known = self._read.rolling(1 if self._bridge else lags).mean().to_numpy()[self._places]
        # After a long gap a change is not known, and counts as none.
        return np.where(np.isnan(known)[:, None], np.nan, np.nan_to_num(np.column_stack(columns)))
