"""Averaging a farm's series to a longer step."""

from dataclasses import replace

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError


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
