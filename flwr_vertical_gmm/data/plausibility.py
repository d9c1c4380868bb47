"""Catching sentinels, wrong units and stretches that no wind farm produces."""

from collections.abc import Callable, Iterator

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.data.cells import first
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.data.names import quoted
from flwr_vertical_gmm.data.series import Series
from flwr_vertical_gmm.data.steps import runs
from flwr_vertical_gmm.data.zones import duration, iso
from flwr_vertical_gmm.errors import InputError

_NINES = [10.0**digits - less for digits in range(3, 10) for less in (1, 0.1, 0.01)]
_SENTINELS = np.array([*_NINES, 8888, 32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1])
_ABSURD = 1e15
_LOWEST, _HIGHEST, _LEAST_PEAK = -0.2, 1.5, 0.005
_ENOUGH = 100
_FROZEN_SECONDS, _FROZEN_STEPS, _STANDSTILL_SECONDS = 6 * 3600, 6, 3 * 86_400
_YEAR = 366 * 86_400


def check_sentinels(values: Floats, quote: Callable[[int], str]) -> None:
    """Refuse a logger's code for no reading, if it stands far from the other values."""
    size = np.abs(values)
    if not (size >= _SENTINELS.min()).any():
        return
    coded = np.isin(size, _SENTINELS) | (size > _ABSURD)
    others = values[~coded & ~np.isnan(values)]
    far = coded & ((values < 3 * others.min(initial=0)) | (values > 3 * others.max(initial=0)))
    if far.any():
        value = repr(float(values[first(far)])).removesuffix(".0")
        raise InputError(
            f"{quote(first(far))} looks like a sentinel for a missing value ({far.sum():,} such "
            f"in all). If it is, give --read missing={value} to leave gaps there."
        )


def check_range(series: Series, notices: list[str]) -> None:
    """Compare the output with the capacity, or with its own usual range if none is known."""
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
            notices.append(
                f"{reading(first(far))}, far from its usual values ({far.sum():,} such in all). "
                "If that is a sentinel, give --read missing=VALUE."
            )
        return
    rated = f"its capacity of {farm.capacity:,.6g} {farm.unit}"
    wrong_unit = "suggests a wrong unit. Check --unit, and the unit of the capacity."
    far = (farm.power > _HIGHEST * farm.capacity) | (farm.power < _LOWEST * farm.capacity)
    if far.any():
        few = len(np.unique(farm.power[far])) <= 3 and far.sum() < (~np.isnan(farm.power)).sum() / 2
        cause = "suggests a sentinel. Correct it, or give --read missing=VALUE."
        raise InputError(
            f"{reading(first(far))}, far outside {rated} ({far.sum():,} such in all). "
            f"That {cause if few else wrong_unit}"
        )
    if 0 < positive.max(initial=0) < _LEAST_PEAK * farm.capacity:
        text = (
            f"{reading(int(np.nanargmax(farm.power)))} at most, beside {rated}. That {wrong_unit}"
        )
        if len(positive) >= _ENOUGH:
            raise InputError(text)
        notices.append(text)


def check_span(series: Series, notices: list[str]) -> None:
    """Point to rows that lie years from the rest."""
    times = series.data.times
    if len(times) > 2 and (gaps := np.diff(times)).max() > _YEAR / 2:
        row = int(gaps.argmax())
        stray = int(times[row if row + 1 < len(times) / 2 else row + 1])
        notices.append(
            f"{series.place(stray)}: {iso(stray)} lies {gaps.max() // 86_400:,} days from the "
            "other rows. Check its year."
        )


def suspicious_stretches(farm: FarmData) -> Iterator[str]:
    """Describe the longest frozen value and standstill, and a meter that only counts up."""
    starts, lengths = runs(farm.power[1:] == farm.power[:-1])
    seconds, zero = (lengths + 1) * farm.step, farm.power[starts] == 0
    frozen = ~zero & (seconds >= _FROZEN_SECONDS) & (lengths + 1 >= _FROZEN_STEPS)
    for found, word in ((frozen, "frozen"), (zero & (seconds >= _STANDSTILL_SECONDS), "standing")):
        if found.any():
            longest = int((seconds * found).argmax())
            row = starts[longest]
            more = f", the longest of {found.sum():,} such stretches" if found.sum() > 1 else ""
            yield (
                f"{word} at {farm.power[row]:,.6g} {farm.unit} for "
                f"{duration(int(seconds[longest]))} from {iso(farm.times[row])}{more}"
            )
    changes = np.diff(farm.power[~np.isnan(farm.power)])
    if (changes > 0).sum() >= _ENOUGH / 2 and (changes >= 0).all():
        yield "never falls, like a meter that counts energy up; export the amount per interval"
