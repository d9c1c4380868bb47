"""Catching sentinels, wrong units and stretches that no wind farm produces."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.data.assembly.readings import Readings
from flwr_vertical_gmm.data.bad_rows import NEAR_DAYS
from flwr_vertical_gmm.data.columns.names import quoted
from flwr_vertical_gmm.data.columns.units import in_megawatts
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.data.files.cells import first
from flwr_vertical_gmm.data.time.steps import runs
from flwr_vertical_gmm.data.time.zones import duration
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.notices import Suspicion
from flwr_vertical_gmm.settings.layout import iso

_NINES = [10.0**digits - less for digits in range(3, 10) for less in (1, 0.1, 0.01)]
_SENTINELS = np.array([*_NINES, 8888, 32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1])
_ABSURD = 1e15
_LOWEST, _HIGHEST, _LEAST_PEAK = -0.2, 1.5, 0.005
_ENOUGH = 100
_FROZEN_SECONDS, _FROZEN_STEPS, _STANDSTILL_SECONDS = 6 * 3600, 6, 3 * 86_400
_RETURNS_TO_FULL = 3
_YEAR = 366 * 86_400


def sentinels(values: Floats, times: Integers | None) -> Flags:
    """A logger's codes for no reading that stand far from the other values: given their `times`,
    from those of the weeks around them.
    """
    size = np.abs(values)
    if not (large := size >= _SENTINELS.min()).any():
        return np.asarray(large)
    coded = np.isin(size, _SENTINELS) | (size > _ABSURD)
    others = np.where(coded | np.isnan(values), 0, values)
    low, high = others.min(), others.max()
    if times is not None and coded.any():
        near = pd.Series(others, times.astype("datetime64[s]"))
        weeks = near.rolling(f"{2 * NEAR_DAYS}D", center=True)
        low, high = weeks.min().to_numpy(), weeks.max().to_numpy()
    return np.asarray(coded & ((values < 3 * low) | (values > 3 * high)))


def beyond_capacity(farm: FarmData) -> Flags:
    """Where the output is far outside the largest capacity that the farm states."""
    capacity = _largest_capacity(farm)
    return (farm.power > _HIGHEST * capacity) | (farm.power < _LOWEST * capacity)


def _largest_capacity(farm: FarmData) -> float:
    return max([farm.capacity or 0, *(each for _, each in farm.capacity_changes)])


def check_range(series: Readings, scope: str | None, notices: list[str]) -> None:
    """Compare the output with the capacity, or with its own usual range if none is known.

    `scope` is the farm's name if options for it alone can be given.
    """
    farm = series.data
    positive = farm.power[farm.power > 0]

    def reading(row: int) -> str:
        return (
            f"{series.place(int(farm.times[row]))}: {quoted(farm.name)} has "
            f"{farm.power[row]:,.6g} {farm.unit}"
        )

    if farm.capacity is None:
        if len(positive) < _ENOUGH:
            return
        usual = np.quantile(positive[:: len(positive) // 10_000 + 1], 0.95)
        far = (farm.power > 10 * usual) | (farm.power < -usual)
        if far.any():
            remedy = f"If that is a sentinel, give {option('missing', 'VALUE')}."
            if len(np.unique(farm.power[far])) > _ENOUGH / 10:
                remedy = "If its sign or its unit changes there, export it again with one of each."
            text = f"{reading(first(far))}, far from its usual values ({far.sum():,} such in all)."
            notices.append(Suspicion(f"{text} {remedy}"))
        return
    capacity = _largest_capacity(farm)
    rated = f"its capacity of {capacity:,.6g} {farm.unit}"
    wrong_unit = (
        f"suggests a wrong unit. Check {option('unit', farm=scope)}, and the unit of the capacity."
    )
    if (far := beyond_capacity(farm)).any():
        few = len(np.unique(farm.power[far])) <= 3 and far.sum() < (~np.isnan(farm.power)).sum() / 2
        cause = f"suggests a sentinel. Correct it, or give {option('missing', 'VALUE')}."
        raise InputError(
            f"{reading(first(far))}, far outside {rated} ({far.sum():,} such in all). "
            f"That {cause if few else wrong_unit}"
        )
    if 0 < positive.max(initial=0) < _LEAST_PEAK * capacity:
        text = (
            f"{reading(int(np.nanargmax(farm.power)))} at most, beside {rated}. That {wrong_unit}"
        )
        if len(positive) >= _ENOUGH:
            raise InputError(text)
        notices.append(text)


def check_span(series: Readings, notices: list[str]) -> None:
    """Point to rows that lie years from the rest."""
    times = series.data.times
    if len(times) > 2 and (gaps := np.diff(times)).max() > _YEAR / 2:
        row = int(gaps.argmax())
        stray = int(times[row if row + 1 < len(times) / 2 else row + 1])
        notices.append(
            f"{series.place(stray)}: {iso(stray)} lies {gaps.max() // 86_400:,} days from the "
            "other rows. Check its year."
        )


class _Stretch(Suspicion):
    """Output that is frozen or stands still."""


class _StretchRemedy(str):
    """The note that follows such stretches."""


def suspicious_stretches(farm: FarmData) -> Iterator[str]:
    """Describe the longest frozen value and standstill, unless they are excluded or scheduled."""
    power = farm.power if farm.excluded is None else np.where(farm.excluded, np.nan, farm.power)
    if farm.availability is not None:
        megawatts = power * in_megawatts(farm.unit)
        power = np.where(
            farm.availability.explains(farm.times, farm.step, megawatts), np.nan, power
        )
    starts, lengths = runs(power[1:] == power[:-1])
    seconds, zero = (lengths + 1) * farm.step, power[starts] == 0
    frozen = ~zero & (seconds >= _FROZEN_SECONDS) & (lengths + 1 >= _FROZEN_STEPS)
    # A farm that returns to its highest value again and again is at full output, as in a gale.
    highest = power[starts] == np.nanmax(power, initial=0)
    if highest.sum() >= _RETURNS_TO_FULL:
        frozen &= ~highest | (seconds >= _STANDSTILL_SECONDS)
    for found, word in ((frozen, "frozen"), (zero & (seconds >= _STANDSTILL_SECONDS), "standing")):
        if found.any():
            longest = int((seconds * found).argmax())
            row = starts[longest]
            more = f", the longest of {found.sum():,} such stretches" if found.sum() > 1 else ""
            yield (
                f"{word} at {power[row]:,.6g} {farm.unit} for "
                f"{duration(int(seconds[longest]))} from {iso(farm.times[row])}{more}"
            )


def check_stretches(farms: Sequence[FarmData], notices: list[str]) -> None:
    found = [
        _Stretch(f"Farm {quoted(farm.name)}: {text}.")
        for farm in farms
        for text in suspicious_stretches(farm)
    ]
    if found:
        remedy = (
            "Frozen and standing stretches stay in the data. To leave out those that are faults, "
            f"list their starts and ends in a table, and give {option('stoppages', 'FILE')}."
        )
        notices += [*found, _StretchRemedy(remedy)]


def rechecked(notices: Sequence[str], farms: Sequence[FarmData]) -> list[str]:
    """The notices of reading these farms, now that their schedules explain some stretches."""
    if all(farm.availability is None for farm in farms):
        return list(notices)
    kept = [each for each in notices if not isinstance(each, _Stretch | _StretchRemedy)]
    check_stretches(farms, kept)
    return kept
