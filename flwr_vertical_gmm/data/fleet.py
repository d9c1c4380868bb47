"""Reading farms' exports into series on one time grid."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from flwr_vertical_gmm.arrays import Flags
from flwr_vertical_gmm.data.assembly.capacities import SCOPE, Rating, read_capacities
from flwr_vertical_gmm.data.assembly.extraction import Findings, Understanding
from flwr_vertical_gmm.data.assembly.meters import check_meter
from flwr_vertical_gmm.data.assembly.plausibility import check_range, check_span, check_stretches
from flwr_vertical_gmm.data.assembly.reading import Reader, Source, place_of
from flwr_vertical_gmm.data.assembly.readings import Readings, at_one_step, on_one_grid
from flwr_vertical_gmm.data.assembly.stoppages import with_stoppages
from flwr_vertical_gmm.data.bad_rows import CONTEXT_SECONDS, BadRows
from flwr_vertical_gmm.data.columns import names, units
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.data.files.sources import File
from flwr_vertical_gmm.data.growing import GrowingSource, Watch, newest_value
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.time.zones import NEVER, duration
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.notices import Caution
from flwr_vertical_gmm.settings.layout import seconds

Capacities: TypeAlias = "str | Path | Mapping[str, float] | pd.Series"


@dataclass(frozen=True)
class Fleet:
    """Farms on one grid, the assumptions made in reading them, and how each table was read.

    `steps` has each farm's own step in seconds, before they were averaged to one.
    """

    farms: tuple[FarmData, ...]
    notices: tuple[str, ...] = ()
    tables: tuple[Understanding, ...] = ()
    steps: Mapping[str, int] = field(default_factory=dict)


def load_fleet(
    source: Source,
    capacities: "Capacities | None" = None,
    options: ReadOptions | None = None,
    farm_options: Mapping[str, ReadOptions] | None = None,
    *,
    ignore: Iterable[str | Path] = (),
) -> Fleet:
    """Read the farms in a table, a folder or pattern of files, or a DataFrame.

    Each farm's power and capacity are in the unit of its input; kWh per interval becomes kW.

    Args:
        source: The path of a file or a folder, a pattern such as `scada/*.csv`, or a DataFrame.
        capacities: The path of a table of farms and capacities, or MW by each farm's name.
        options: What the files do not say about themselves, for all farms.
        farm_options: Options for single farms, by name. Those under the name `capacities` are for
            the table of capacities.
        ignore: Files among those of `source` that hold no output, such as a table of owners.

    Returns:
        The `farms` on one grid of times, and `notices` of what was assumed or looks suspicious.

    Raises:
        InputError: If the data is ambiguous or implausible. The message names the remedy.

    Examples:
        >>> from pathlib import Path
        >>> from flwr_vertical_gmm import load_fleet
        >>> lines = ["time,north (kW)", "2024-01-31T00:00Z,1500", "2024-01-31T01:00Z,2500"]
        >>> _ = Path("export.csv").write_text("\\n".join(lines))
        >>> (farm,) = load_fleet("export.csv", capacities={"north": 3}).farms
        >>> farm.name, farm.power.tolist(), farm.capacity, farm.unit, farm.step
        ('north', [1500.0, 2500.0], 3000.0, 'kW', 3600)
    """
    table = Path(capacities) if isinstance(capacities, str | os.PathLike) else None
    farm_options = dict(farm_options or {})
    for_capacities = farm_options.pop(SCOPE, ReadOptions()) if table else ReadOptions()
    skip = [Path(each) for each in (table, *ignore) if each]
    reader = Reader(source, options or ReadOptions(), farm_options, skip=skip)
    series, notices = reader.read(), reader.findings.notices
    if table:
        series = _all_rated(series, read_capacities(table, for_capacities, notices), table, notices)
    elif isinstance(capacities, Mapping | pd.Series):
        ratings = {str(name): {NEVER: _megawatts(name, mw)} for name, mw in capacities.items()}
        series = _all_rated(series, ratings, "capacities", notices)
    elif capacities is not None:
        raise InputError("Give capacities as the path of a table, or as MW by each farm's name.")
    scoped = len(series) > 1 or bool(farm_options)
    return _fleet(_checked(series, scoped, notices), None, reader.place, reader.findings)


@dataclass(frozen=True)
class OneFarm(Fleet):
    """`bad_times` are where bad rows became gaps. `first` is the time of the oldest row seen."""

    bad_times: Sequence[int] = ()
    first: int = 0


def load_farm(
    source: Source,
    name: str,
    options: ReadOptions | None = None,
    *,
    capacity: float | None = None,
    step: int | None = None,
    require_timezone: bool = False,
    capacity_from: Mapping[str, float] | None = None,
    watch: Watch | None = None,
    since: int | None = None,
    exact: bool = False,
    impossible: Callable[[FarmData], Flags] | None = None,
) -> OneFarm:
    """Read one farm: of several, the one that the option `farm` names, or else `name`.

    Args:
        source: As for `load_fleet`.
        name: The farm's name in the result.
        options: What the files do not say about themselves.
        capacity: In MW.
        step: The step to average to, in seconds.
        require_timezone: Whether to refuse times with no zone, rather than read them as UTC.
        capacity_from: MW by the ISO date or time from which it holds in place of `capacity`.
        watch: For files that are still being written. A last line that may be unfinished is then
            left out.
        since: Give only the rows from this UTC time on, but at least the newest value. Little
            more than that is parsed, so the notices about the whole record are not given.
        exact: Whether to refuse a source whose only farm has another name. Set it where farms
            share a source, so that none is given another's output when its own is gone.
        impossible: Picks the values that cannot be the farm's. With it, these are gaps, and so
            are a few rows that cannot be read. A DataFrame must then begin `CONTEXT_SECONDS`
            before `since`.
    """
    options = options or ReadOptions()
    options = replace(options, farm=options.farm or name)
    rating = {
        seconds(str(date)): _megawatts(name, mw) for date, mw in (capacity_from or {}).items()
    }
    rating |= {} if capacity is None else {NEVER: capacity}
    findings = Findings()

    def read(files: list[File] | None, notices: list[str]) -> tuple[Readings, set[str]]:
        bad = BadRows() if impossible else None

        def attempt() -> tuple[list[Readings], Reader]:
            reader = Reader(
                source, options, {}, require_timezone, (), Findings(), files, exact, bad
            )
            return reader.read(), reader

        series, reader = bad.retried(attempt) if bad else attempt()
        notices += reader.findings.notices
        if len(series) > 1:
            raise InputError(
                f"{reader.place}: {names.listed(each.data.name for each in series)} all resemble "
                f"{names.quoted(name)}. Give {option('farm')} one of them exactly."
            )
        findings.tables = reader.findings.tables
        own = _rated(series[0].renamed(name), rating)
        if bad and impossible:
            own = _with_gaps(own, bad, impossible(own.data))
        return _checked([own], False, notices)[0], reader.opened

    if isinstance(source, pd.DataFrame) or (watch is None and since is None):
        series = read(None, findings.notices)[0]
    else:
        growing = GrowingSource(source, watch or Watch(), options.separator, read)
        if since is None:
            series = growing.whole(findings.notices)
        else:
            series = growing.recent(since - CONTEXT_SECONDS * bool(impossible), findings.notices)
    first, bad_times = int(series.data.times[0]), [t for t in series.bad_times if t >= (since or 0)]
    if since is not None:
        series = series.since(min(since, newest_value(series)))
    fleet = _fleet([series], step, place_of(source), findings)
    return OneFarm(**vars(fleet), bad_times=bad_times, first=first)


def _with_gaps(series: Readings, bad: BadRows, impossible: Flags) -> Readings:
    farm, gaps = series.data, impossible
    if series.options.sum:  # A turbine's bad cell must not count as zero.
        gaps = gaps | np.isin(farm.times, bad.times(series.origins, exact=True))
    times = np.union1d(farm.times[impossible], bad.times(series.origins))
    data = replace(farm, power=np.where(gaps, np.nan, farm.power))
    return replace(series, data=data, bad_times=times.tolist())


def _megawatts(farm: object, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise InputError(
            f"The capacity of {names.quoted(str(farm))} cannot be {value!r}. "
            "Give a positive number of MW."
        )
    return float(value)


def _rated(series: Readings, rating: Rating) -> Readings:
    if not rating:
        return series
    (_, capacity), *changes = (
        (since, units.converted_value(rating[since], "MW", series.data.unit))
        for since in sorted(rating)
    )
    data = replace(series.data, capacity=capacity, capacity_changes=tuple(changes))
    return replace(series, data=data)


def _all_rated(
    series: Sequence[Readings], ratings: Mapping[str, Rating], place: object, notices: list[str]
) -> list[Readings]:
    listed = list(ratings)
    found = {each.data.name: names.matches(each.data.name, listed) for each in series}
    unrated = [name for name, positions in found.items() if len(positions) != 1]
    if len(unrated) == len(series):
        raise InputError(
            f"{place}: it lists {names.listed(listed) or 'nothing'}, but the data has "
            f"{names.listed(found)}. Use the same names in both."
        )
    if unrated:
        notices.append(
            f"{place}: it has no capacity for {names.listed(unrated)}, whose largest output will "
            "stand in. Add one for each."
        )
    matched = {listed[position] for positions in found.values() for position in positions}
    if twins := [
        name for name in listed if name not in matched and names.matches(name, [*matched])
    ]:
        notices.append(
            f"{place}: {names.listed(twins)} was not used, being spelled a little unlike a farm "
            "that has a capacity. If it is the same farm, spell it the same."
        )
    return [
        each if name in unrated else _rated(each, ratings[listed[found[name][0]]])
        for each, name in zip(series, found, strict=True)
    ]


def _checked(series: Sequence[Readings], scoped: bool, notices: list[str]) -> list[Readings]:
    """With `scoped`, a remedy is an option for the one farm that needs it."""
    for each in series:
        scope = each.data.name if scoped else None
        notices += check_meter(each, scope)
        check_range(each, scope, notices)
        check_span(each, notices)
    return list(series)


def _fleet(series: Sequence[Readings], step: int | None, place: str, findings: Findings) -> Fleet:
    notices = findings.notices
    farms = on_one_grid(at_one_step(with_stoppages(series, notices), step))
    if finer := [each.data.name for each in series if each.data.step != farms[0].step]:
        notices.append(
            f"Averaged to the common step of {duration(farms[0].step)}: {names.listed(finer)}."
        )
    check_stretches(farms, notices)
    if empty := [k for k, farm in enumerate(farms) if np.isnan(farm.power).all()]:
        text = (
            f"{place}: no interval has a value for {names.listed(farms[k].name for k in empty)}. "
            + _remedy_for_no_value(series[empty[0]])
        )
        if len(empty) == len(farms):
            raise InputError(text)
        notices.append(Caution(text))
    steps = {each.data.name: each.data.step for each in series}
    return Fleet(tuple(farms), tuple(dict.fromkeys(notices)), tuple(findings.tables), steps)


def _remedy_for_no_value(series: Readings) -> str:
    options = series.options
    if not np.isnan(series.data.power).all():
        remedy = "" if options.parts == "most" else f", or give {option('parts', 'most')}"
        return f"Every longer interval lacks some of its parts. Check the export{remedy}."
    lenient = [option("absent", "zero")] * (options.absent != "zero")
    lenient += [option("empty", "zero")] * (options.empty == "gap")
    if options.sum and len(series.origins) > 1 and lenient:
        return f"A sum needs a value of every turbine, unless you give {' and '.join(lenient)}."
    return f"Check the export and {option('power')}."
