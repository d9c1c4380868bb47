"""A farm's capacity over time: as its owner states it, or else as its output shows it."""

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.settings.layout import iso

# Long enough for nearly any farm to have run at full output.
PEAK_SECONDS = 28 * 86_400
# Meters overshoot a rating by a few percent. Far more than that is a mistake in the rating.
_OVERSHOOT, _FAR_ABOVE = 1.05, 1.25


def stated(farm: FarmData, times: Integers) -> Floats:
    """The stated capacity at times of any shape. NaN for a farm that states none."""
    dates = np.array([date for date, _ in farm.capacity_changes], dtype=np.int64)
    values = np.array([farm.capacity, *(value for _, value in farm.capacity_changes)], np.float64)
    return values[np.searchsorted(dates, times, side="right")]


def recent_peak(farm: FarmData, times: Integers) -> Floats:
    """(n,) the most that the farm has lately held for two readings, so that a spike is no peak."""
    import pandas as pd

    known = ~np.isnan(farm.power)
    moments, power = farm.times[known][1:], farm.power[known]
    held = pd.Series(np.minimum(power[1:], power[:-1]), moments.astype("datetime64[s]"))
    peaks = np.append(0.0, held.rolling(f"{PEAK_SECONDS}s").max().to_numpy())
    return peaks[np.searchsorted(moments, times, side="right")]


def capacity_of(training: FarmData) -> float:
    """The latest stated capacity, else the largest output; 1 for a farm that never produced."""
    known = ~np.isnan(training.power)
    if training.capacity is None:
        return float(training.power[known].max(initial=0.0)) or 1.0
    ratings = stated(training, training.times[known])
    return float(ratings[-1] if len(ratings) else training.capacity)


def require_plausible_capacity(farm: FarmData) -> None:
    """Judge the whole record. A verdict on the period that a coordinator picks would tell of it."""
    known = ~np.isnan(farm.power)
    power, ratings = farm.power[known], stated(farm, farm.times[known])
    if np.count_nonzero(above := power > _FAR_ABOVE * ratings) > 0.01 * len(power):
        raise InputError(
            f"Farm {farm.name!r}: its output reaches {power[above].max():g} {farm.unit}, "
            f"far above its capacity of {ratings[above].max():g}. Correct the capacity or the unit."
        )


def outgrown(farm: FarmData, assumed: float, times: Integers, *, followed: bool) -> list[str]:
    """A note if the farm's output has passed its capacity at any of these issue times."""
    advice = "Give its capacities, each with its date, in --capacities or in node.toml"
    if farm.capacity is None or not followed:
        if not (above := recent_peak(farm, times) > _OVERSHOOT * assumed).any():
            return []
        effect = "follow its recent peak" if followed else "stay below that until the next fit"
        return [
            f"Farm {farm.name!r} has outgrown the capacity of {assumed:g} {farm.unit} that was "
            f"assumed in training, as of {iso(times[above][0])}. Its forecasts {effect}. {advice}."
        ]
    recent = np.isin(farm.times, times)
    moments = farm.times[recent]
    if not (above := farm.power[recent] > _FAR_ABOVE * stated(farm, moments)).any():
        return []
    return [
        f"Farm {farm.name!r} produced far more than its stated capacity at "
        f"{iso(moments[above][0])}, and its forecasts never exceed that. {advice}."
    ]
