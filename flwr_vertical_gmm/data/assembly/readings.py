"""The readings of one farm or turbine, and the joining and summing of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data import limits
from flwr_vertical_gmm.data.columns import names, units
from flwr_vertical_gmm.data.farm import FarmData, resample
from flwr_vertical_gmm.data.files.cells import first
from flwr_vertical_gmm.data.files.text_table import Places, RowError
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.time.zones import duration
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.settings.layout import iso


@dataclass(frozen=True, eq=False)
class Readings:
    """Readings, with the rows they came from.

    Attributes:
        origins: For each table that contributed, the times of its rows and their places.
        part: The turbine or connection point, if the readings are to be summed.
        options: The options that they were read with.
        keyed: Whether the rows name the farm, which a file's name then cannot overrule.
        zone: The zone of the rows' clock, unless that is known only as an offset.
        bad_times: Where bad rows were read as gaps.
    """

    data: FarmData
    origins: Sequence[tuple[Integers, Places]]
    part: str = ""
    options: ReadOptions = field(default_factory=ReadOptions)
    keyed: bool = False
    zone: tzinfo | None = None
    bad_times: Sequence[int] = ()

    def place(self, time: int) -> str:
        """The file and line of the first reading from `time` on."""
        times, places = min(
            self.origins, key=lambda each: each[0][each[0] >= time].min(initial=2**62)
        )
        return places[min(int(np.searchsorted(times, time)), len(times) - 1)]

    def renamed(self, name: str) -> "Readings":
        return replace(self, data=replace(self.data, name=name))

    def since(self, time: int) -> "Readings":
        data, rows = self.data, slice(int(np.searchsorted(self.data.times, time)), None)
        recent = replace(
            data,
            times=data.times[rows],
            power=data.power[rows],
            extras={name: values[rows] for name, values in data.extras.items()},
            excluded=None if data.excluded is None else data.excluded[rows],
        )
        return replace(self, data=recent)


def combined(series: Sequence[Readings], notices: list[str]) -> list[Readings]:
    """One series per farm: its pieces from several files joined, and its turbines summed."""
    farms: dict[str, dict[str, list[Readings]]] = {}
    for each in series:
        parts = farms.setdefault(names.folded(each.data.name), {})
        parts.setdefault(names.folded(each.part), []).append(each)
    return [
        _summed([_joined(each) for each in parts.values()], notices) for parts in farms.values()
    ]


def at_one_step(series: Sequence[Readings], step: int | None = None) -> list[Readings]:
    """Average to `step`, or else to the shortest step that every series divides."""
    coarsest = max((each.data for each in series), key=lambda data: data.step)
    common = step or math.lcm(*(each.data.step for each in series))
    origin = int(coarsest.times[0]) if step is None and coarsest.step == common else 0
    result = [replace(each, data=resample(each.data, common, origin=origin)) for each in series]
    for each in result:
        start, other = int(each.data.times[0]), int(result[0].data.times[0])
        if (start - other) % common:
            raise InputError(
                f"{each.place(start)}: its intervals of {duration(common)} start at {iso(start)}, "
                f"out of step with {iso(other)} at {result[0].place(other)}. "
                f"Check {option('timezone')} for each file, or export finer data."
            )
    return result


def on_one_grid(series: Sequence[Readings]) -> list[FarmData]:
    """Readings of one step, spread over every time from the first to the last."""
    earliest = min(series, key=lambda each: int(each.data.times[0]))
    latest = max(series, key=lambda each: int(each.data.times[-1]))
    start, end, step = int(earliest.data.times[0]), int(latest.data.times[-1]), latest.data.step
    length = (end - start) // step + 1
    columns = sum(1 + len(each.data.extras) for each in series)
    if length > limits.GRID_STEPS or length * columns > limits.GRID_VALUES:
        raise InputError(
            f"{earliest.place(start)} has {iso(start)} and {latest.place(end)} has {iso(end)}. "
            f"That is {length:,} steps of {duration(step)}, past the limit of "
            f"{min(limits.GRID_STEPS, limits.GRID_VALUES // columns):,}. "
            "Correct a mistyped year, or export a shorter span."
        )
    grid = np.arange(start, end + 1, step)
    return [_spread(each.data, grid) for each in series]


def _spread(data: FarmData, times: Integers) -> FarmData:
    if len(times) == len(data.times):
        return data
    rows = np.searchsorted(times, data.times)

    def spread(values: Floats) -> Floats:
        result = np.full(len(times), np.nan)
        result[rows] = values
        return result

    return replace(
        data,
        times=times,
        power=spread(data.power),
        extras={name: spread(values) for name, values in data.extras.items()},
        excluded=None if data.excluded is None else spread(data.excluded.astype(float)) == 1,
    )


def _comparable(series: Sequence[Readings]) -> tuple[list[Readings], FarmData]:
    """The series in one step and unit, and an empty farm over all their times."""
    unit = series[0].data.unit
    alike = [
        replace(
            each,
            data=replace(
                each.data, power=units.converted(each.data.power, each.data.unit, unit), unit=unit
            ),
        )
        for each in at_one_step(series)
    ]
    times = np.unique(np.concatenate([each.data.times for each in alike]))
    extras = dict.fromkeys(name for each in alike for name in each.data.extras)
    flagged = any(each.data.excluded is not None for each in alike)
    return alike, replace(
        alike[0].data,
        times=times,
        power=np.full(len(times), np.nan),
        extras={name: np.full(len(times), np.nan) for name in extras},
        excluded=np.zeros(len(times), dtype=bool) if flagged else None,
    )


def _flag(whole: FarmData, rows: Integers, part: FarmData) -> None:
    if whole.excluded is not None and part.excluded is not None:
        whole.excluded[rows] |= part.excluded


def _joined(pieces: Sequence[Readings]) -> Readings:
    if len(pieces) == 1:
        return pieces[0]
    pieces, whole = _comparable(pieces)
    for count, piece in enumerate(pieces):
        rows = np.searchsorted(whole.times, piece.data.times)
        extras = [(whole.extras[name], values) for name, values in piece.data.extras.items()]
        for target, values in [(whole.power, piece.data.power), *extras]:
            # A change of unit costs the last digits.
            if (clash := np.abs(target[rows] - values) > 1e-12 * np.abs(values)).any():
                time = int(piece.data.times[first(clash)])
                other = next(each for each in pieces[:count] if time in each.data.times)
                clashing = [
                    places.take(np.flatnonzero(np.isin(times, piece.data.times[clash])))
                    for each in pieces
                    for times, places in each.origins
                ]
                raise RowError(
                    f"{piece.place(time)}: {names.quoted(whole.name)} has another value for "
                    f"{iso(time)} than at {other.place(time)}. Remove one of the two, or give each "
                    "farm its own file name; or, if the files are its turbines, give "
                    f"{option('sum', 'true')}.",
                    Places.joined(clashing),
                    len(whole.times),
                )
            target[rows] = np.where(np.isnan(values), target[rows], values)
        _flag(whole, rows, piece.data)
    return replace(pieces[0], data=whole, origins=[o for each in pieces for o in each.origins])


def _summed(parts: Sequence[Readings], notices: list[str]) -> Readings:
    """Output adds up, and extra columns are averaged."""
    if len(parts) == 1:
        return parts[0]
    parts, whole = _comparable(parts)
    counts = {name: np.zeros(len(whole.times)) for name in whole.extras}
    for part in parts:
        rows = np.searchsorted(whole.times, part.data.times)
        for name, values in part.data.extras.items():
            known = rows[~np.isnan(values)]
            counts[name][known] += 1
            whole.extras[name][known] = (
                np.nan_to_num(whole.extras[name][known]) + values[~np.isnan(values)]
            )
        _flag(whole, rows, part.data)
    for name, count in counts.items():
        whole.extras[name][:] /= np.maximum(count, 1)
    whole.power[:] = _total(parts, whole.times, notices)
    return replace(parts[0], data=whole, origins=[o for each in parts for o in each.origins])


def _total(parts: Sequence[Readings], times: Integers, notices: list[str]) -> Floats:
    """A part with no value leaves a gap or counts as zero. With no value at all, it is a gap."""
    total, valued, with_row = np.zeros(len(times)), np.zeros(len(times)), np.zeros(len(times))
    for part in parts:
        rows = np.searchsorted(times, part.data.times)
        total[rows] += np.nan_to_num(part.data.power)
        valued[rows] += ~np.isnan(part.data.power)
        with_row[rows] += 1
    options, farm = parts[0].options, f"Farm {names.quoted(parts[0].data.name)}"
    total[valued == 0] = np.nan
    if (absent := with_row < len(parts)).any() and options.absent != "zero":
        total[absent] = np.nan
        time = int(times[first(absent)])
        turbine = next(part.part for part in parts if time not in part.data.times)
        notices.append(
            f"{farm}: {names.quoted(turbine)} has no row for {iso(time)}, so the sum has a gap "
            f"({absent.sum():,} such in all). If no row means no output, give "
            f"{option('absent', 'zero')}."
        )
    if (empty := (valued < with_row) & ~np.isnan(total)).any():
        time = int(times[first(empty)])
        turbine = next(
            part.part for part in parts if np.isnan(part.data.power[part.data.times == time]).any()
        )
        text = f"{farm}: {names.quoted(turbine)} has an empty cell for {iso(time)}"
        if (options.empty or options.absent) != "zero":
            total[empty] = np.nan
            notices.append(
                f"{text}, so the sum has a gap ({empty.sum():,} such in all). If an empty cell "
                f"means no output, give {option('empty', 'zero')}."
            )
        elif options.empty is None:
            notices.append(
                f"{text}, which was counted as zero ({empty.sum():,} such in all). To leave gaps "
                f"there, give {option('empty', 'gap')}."
            )
    return total
