"""Meters that count energy up, and meters that write export with a minus sign."""

from collections.abc import Iterator

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data.assembly.readings import Readings
from flwr_vertical_gmm.data.columns import units
from flwr_vertical_gmm.data.columns.names import quoted
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.notices import Suspicion

_RISES = 50
# Wind falls as often as it rises. An hourly meter that restarts each day falls once in 24.
_FALLS = 0.06
# A standing farm draws a little power. More than this, or for longer than this, is export.
_NEGATIVE_MEGAWATTS, _NEGATIVE_SECONDS = 2.0, 7 * 86_400
_OWN_USE = 0.2


def differences(times: Integers, readings: Floats, step: int) -> tuple[Floats, int]:
    """The energy counted since one step before each reading, and the number of restarts.

    Where the meter restarts or jumps back, the energy is unknown. So it is where the meter then
    leaps up again, as after a reading that was written as 0.
    """
    energy = np.r_[np.nan, np.where(np.diff(times) == step, np.diff(readings), np.nan)]
    rises = energy[energy > 0]
    usual = np.quantile(rises, 0.9, method="lower") if len(rises) else 0.0
    before = np.r_[np.nan, readings[:-1]]
    fell = (energy < -_OWN_USE * usual) | ((energy < 0) & (readings < before / 2))
    leapt = (energy > 10 * usual) & (before < readings / 2) & fell.any()
    return np.where(fell | leapt, np.nan, energy), int(fell.sum())


def counts_up(power: Floats) -> bool:
    changes = np.diff(power[~np.isnan(power)])
    rises, falls = np.count_nonzero(changes > 0), np.count_nonzero(changes < 0)
    if rises < _RISES or falls > _FALLS * (rises + falls):
        return False
    return not falls or bool(np.median(-changes[changes < 0]) > np.median(changes[changes > 0]))


def check_meter(series: Readings, scope: str | None) -> Iterator[str]:
    """Refuse export with a minus sign, and point to a meter that seems to count up."""
    farm, options = series.data, series.options
    below, above = farm.power[farm.power < 0], farm.power[farm.power > 0]
    name = quoted(farm.name)
    if (
        len(below) > len(above) / 3
        and -below.sum() > 5 * above.sum()
        and len(np.unique(below)) > 3
        and options.sign != "positive"
    ):
        place = series.place(int(farm.times[np.nanargmin(farm.power)]))
        remedy = (
            "If its meter writes export with a minus sign, give "
            f"{option('sign', 'negative', farm=scope)}."
            if options.sign is None
            else f"Its sign was turned as you asked: leave out {option('sign', 'negative')}."
        )
        text = (
            f"{place}: the output of {name} is mostly negative, down to {below.min():,.6g} "
            f"{farm.unit}. {remedy} If the farm only stood still, give "
            f"{option('sign', 'positive', farm=scope)}."
        )
        large = units.converted_value(_NEGATIVE_MEGAWATTS, "MW", farm.unit)
        if farm.capacity is not None:
            large = _OWN_USE * farm.capacity
        if -below.min() > large or len(below) * farm.step >= _NEGATIVE_SECONDS:
            raise InputError(text)
        yield Suspicion(text)
    if options.cumulative is None and counts_up(farm.power):
        text = (
            f"Farm {name}: its output almost never falls, like a cumulative meter that counts "
            f"energy up. If it is one, give {option('cumulative', 'true', farm=scope)}; if not, "
            f"{option('cumulative', 'false', farm=scope)}."
        )
        if farm.capacity is not None and np.nanmax(farm.power) > 2 * farm.capacity:
            raise InputError(text)
        yield Suspicion(text)
