"""Reading farms' exports into series on one time grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from flwr_vertical_gmm.data import names, units
from flwr_vertical_gmm.data.capacities import SCOPE, read_capacities
from flwr_vertical_gmm.data.extraction import Understanding
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.plausibility import check_range, check_span
from flwr_vertical_gmm.data.reading import Reader, Source
from flwr_vertical_gmm.data.series import Series, at_one_step, on_one_grid
from flwr_vertical_gmm.data.zones import duration
from flwr_vertical_gmm.errors import InputError


@dataclass(frozen=True)
class Fleet:
    """Farms on one grid, the assumptions made in reading them, and how each table was read."""

    farms: tuple[FarmData, ...]
    notices: tuple[str, ...] = ()
    tables: tuple[Understanding, ...] = ()


def load_fleet(
    source: Source,
    capacities: str | Path | None = None,
    options: ReadOptions | None = None,
    farm_options: Mapping[str, ReadOptions] | None = None,
) -> Fleet:
    """Read a table, a folder or pattern of files, or a DataFrame.

    Each farm's power and capacity are in the unit of its input; kWh per interval becomes kW.
    The options of the farm `capacities` are those for the capacities file.
    """
    skip = None if capacities is None else Path(capacities)
    farm_options = dict(farm_options or {})
    for_capacities = farm_options.pop(SCOPE, ReadOptions()) if skip else ReadOptions()
    reader = Reader(source, options or ReadOptions(), farm_options, skip=skip)
    series = reader.read()
    if capacities is not None:
        series = _rated_from(capacities, for_capacities, series, reader.findings.notices)
    return _fleet(series, None, reader)


def load_farm(
    source: Source,
    name: str,
    options: ReadOptions | None = None,
    *,
    capacity: float | None = None,
    step: int | None = None,
    require_timezone: bool = False,
) -> Fleet:
    """Read one farm. `capacity` is in MW; `step` is the federation's, in seconds.

    Of several farms, it takes the one that the option `farm` names, or else the one called `name`.
    """
    options = options or ReadOptions()
    options = replace(options, farm=options.farm or name)
    reader = Reader(source, options, require_timezone=require_timezone)
    series = reader.read()
    if len(series) > 1:
        raise InputError(
            f"{reader.place}: {names.listed(each.data.name for each in series)} all resemble "
            f"{names.quoted(name)}. Give the reading option farm one of them exactly."
        )
    return _fleet([_rated(series[0].renamed(name), capacity)], step, reader)


def _rated(series: Series, megawatts: float | None) -> Series:
    if megawatts is None:
        return series
    capacity = units.converted_value(megawatts, "MW", series.data.unit)
    return replace(series, data=replace(series.data, capacity=capacity))


def _rated_from(
    path: str | Path, options: ReadOptions, series: Sequence[Series], notices: list[str]
) -> list[Series]:
    rated = read_capacities(path, options, notices)
    listed = list(rated)
    found = {each.data.name: names.matches(each.data.name, listed) for each in series}
    unrated = [name for name, positions in found.items() if len(positions) != 1]
    if len(unrated) == len(series):
        raise InputError(
            f"{path}: it lists {names.listed(listed) or 'nothing'}, but the data has "
            f"{names.listed(found)}. Use the same names in both."
        )
    if unrated:
        notices.append(
            f"{path}: it has no capacity for {names.listed(unrated)}, whose largest output will "
            "stand in. Add a line for each."
        )
    return [
        each if name in unrated else _rated(each, rated[listed[found[name][0]]])
        for each, name in zip(series, found, strict=True)
    ]


def _fleet(series: Sequence[Series], step: int | None, reader: Reader) -> Fleet:
    notices = reader.findings.notices
    for each in series:
        check_range(each, notices)
        check_span(each, notices)
    farms = on_one_grid(at_one_step(series, step))
    if finer := [each.data.name for each in series if each.data.step != farms[0].step]:
        notices.append(
            f"Averaged to the common step of {duration(farms[0].step)}: {names.listed(finer)}."
        )
    if empty := [farm.name for farm in farms if np.isnan(farm.power).all()]:
        text = (
            f"{reader.place}: no interval has a value for "
            f"{names.listed(empty)}. Check the export and --power. A sum needs a value of every "
            "turbine, unless you give --read absent=zero."
        )
        if len(empty) == len(farms):
            raise InputError(text)
        notices.append(text)
    return Fleet(tuple(farms), tuple(dict.fromkeys(notices)), tuple(reader.findings.tables))
