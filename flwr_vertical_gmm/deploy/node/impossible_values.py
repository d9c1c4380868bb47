"""The values that a running node takes for gaps, and the point at which they are too many.

The verdict on a value rests on the stated capacity, or else on the weeks around it. So it is the
same in a forecast as in a fit, and no period that a coordinator picks can change it.
"""

import numpy as np
import pandas as pd

from flwr_vertical_gmm.arrays import Flags, Floats
from flwr_vertical_gmm.data.assembly.plausibility import beyond_capacity
from flwr_vertical_gmm.data.bad_rows import NEAR_DAYS
from flwr_vertical_gmm.data.columns.units import in_megawatts
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.disclosure.equations import DAY
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.settings.layout import iso

# As multiples of a good day's peak: more than the wind explains, and more than building does.
_FAR, _OTHER_UNIT = 3, 200
# In MW. A farm that stands still shows nothing of its size, and a tiny peak little.
_STANDING, _LEAST_PEAK = 0.05, 1.0
# Fewer days may all have been calm, with peaks so many times too low.
_TELLING_DAYS, _CALM = 7, 10
_MOST_SHARE, _MOST_CODES, _JUMP_DAYS = 0.05, 3, 14


def impossible_values(farm: FarmData, since: int | None) -> Flags:
    """(n,) the values to leave out. `since` is None if `farm` is the whole record.

    Where they last, the unit or the capacity is wrong, and the other values are no better.
    """
    if farm.capacity is not None:
        far = beyond_capacity(farm)
        # What is left in, the reader refuses with the cause and the line.
        return far & (not _lasts(farm, far, whole=since is None))
    far, jumps = _beyond_peak(farm)
    jumps &= farm.times >= (since or 0)
    if jumps.any() or _lasts(farm, far, whole=since is None):
        time = farm.times[jumps][0] if jumps.any() else farm.times[far][-1]
        raise InputError(
            f"Farm {farm.name!r}: around {iso(time)} its output is far from its size at other "
            "times. Export it all in one unit, or give its capacity_mw in node.toml."
        )
    return far


def _lasts(farm: FarmData, far: Flags, *, whole: bool) -> bool:
    """Whether they are most of the last two days, or too much of a record to fit on the rest."""
    if len(np.unique(farm.power[far])) <= _MOST_CODES:
        return False
    known, day = farm.times[~np.isnan(farm.power)], DAY / farm.step
    lately = np.count_nonzero(farm.times[far] > known[-1] - 2 * DAY)
    most = min(len(known) / 2, max(day, _MOST_SHARE * len(known)) if whole else np.inf)
    return bool(lately > day or far.sum() > most)


def _beyond_peak(farm: FarmData) -> tuple[Flags, Flags]:
    """(n,) the values far beyond a good day's peak, and the rows around a change of unit."""
    days = farm.times // DAY - farm.times[0] // DAY
    size = np.nan_to_num(farm.power) * in_megawatts(farm.unit)
    peaks = np.zeros(days[-1] + 1)
    np.maximum.at(peaks, days, size)
    weeks = pd.Series(np.where(peaks > _STANDING, peaks, np.nan))
    near = weeks.rolling(2 * NEAR_DAYS + 1, 1, center=True)
    usual = near.quantile(0.75, "lower").clip(lower=_LEAST_PEAK)
    usual = usual.where(near.count() >= _TELLING_DAYS, _CALM * usual)
    ratios = size / usual.fillna(_LEAST_PEAK).to_numpy()[days]

    def days_nearby(rows: Flags) -> Floats:
        counts = pd.Series(np.bincount(days, rows)).rolling(7, 1, center=True).sum()
        return np.asarray(counts.to_numpy()[days] * farm.step / DAY)

    # A farm that holds a new level for a day has grown, unless that level is absurd.
    grown = (days_nearby(ratios > _FAR) > 1) & (days_nearby(ratios > _OTHER_UNIT) == 0)
    change = (usual / usual.shift(_JUMP_DAYS)).to_numpy()
    jumps = (change > _OTHER_UNIT) | (change < 1 / _OTHER_UNIT)
    return ((ratios > _FAR) & ~grown) | (ratios < -1), jumps[days]
