"""`vgmm read`: how a file was understood, or its clean table."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer
from rich.table import Table

from flwr_vertical_gmm.cli import console, reading_options
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.notices import Suspicion
from flwr_vertical_gmm.settings.layout import iso

if TYPE_CHECKING:
    from flwr_vertical_gmm.arrays import Floats
    from flwr_vertical_gmm.data.assembly.extraction import Understanding
    from flwr_vertical_gmm.data.farm import FarmData
    from flwr_vertical_gmm.data.fleet import Fleet
    from flwr_vertical_gmm.data.options import ReadOptions
    from flwr_vertical_gmm.data.weather.runs import WeatherRuns


_HEAD = 1 << 16


class Kind(StrEnum):
    """The last two are also the names under which those files take their options."""

    OUTPUT = "output"
    WEATHER = "weather"
    FORECAST = "forecast"


def read(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A table, or a folder or quoted pattern of them.")
    ],
    time: reading_options.Time = None,
    power: reading_options.Power = None,
    farm: reading_options.Farm = None,
    timezone: reading_options.Timezone = None,
    unit: reading_options.Unit = None,
    capacities: reading_options.Capacities = None,
    read: reading_options.Read = None,
    csv: Annotated[
        bool, typer.Option("--csv", help="Print only the clean table, with UTC times and MW.")
    ] = False,
    kind: Annotated[
        Kind | None, typer.Option(help="What the file holds, if its header does not show that.")
    ] = None,
) -> None:
    """Show how a file of output, weather runs or bought forecasts is understood."""
    from flwr_vertical_gmm.data.fleet import load_fleet
    from flwr_vertical_gmm.data.options import parse_read_options
    from flwr_vertical_gmm.data.writing import clean_table

    items = reading_options.read_items(
        read, time=time, power=power, farm=farm, timezone=timezone, unit=unit
    )
    options, scoped = parse_read_options(items)
    of_output = capacities or options.power or options.time
    sure, likely = (kind, None) if kind or of_output else _kinds(file, options, scoped)
    if sure not in (None, Kind.OUTPUT):
        return _read_runs(file, sure, options, scoped, csv)
    try:
        fleet = load_fleet(file, capacities, options, scoped)
    except InputError:
        if likely is None:
            raise
        return _read_runs(file, likely, options, scoped, csv)
    for text in fleet.notices:
        if csv or not isinstance(text, Suspicion):  # The summary lists those.
            console.notice(text)
    return _write(clean_table(fleet.farms)) if csv else _show(fleet)


def _kinds(
    file: str, options: "ReadOptions", scoped: Mapping[str, "ReadOptions"]
) -> tuple[Kind | None, Kind | None]:
    """What the first file's header shows for sure, and what to try if it cannot be output."""
    from flwr_vertical_gmm.data.columns.roles import names_output
    from flwr_vertical_gmm.data.files.decoding import NETCDF, is_json, line_codec
    from flwr_vertical_gmm.data.files.sources import read_files
    from flwr_vertical_gmm.data.runs.tables import RunSource
    from flwr_vertical_gmm.data.runs.times import has_run_times
    from flwr_vertical_gmm.data.weather.table import EARLIER
    from flwr_vertical_gmm.data.weather.wind import winds
    from flwr_vertical_gmm.forecasting.forecast_table import POINT, quantile_columns

    named = next((each for each in (Kind.WEATHER, Kind.FORECAST) if each in scoped), None)
    first = next(read_files(file, []))
    if first.content.startswith(NETCDF):
        return named or Kind.WEATHER, None
    if line_codec(first.content) == "latin-1" and (end := first.content.find(b"\n", _HEAD)) > 0:
        first = replace(first, content=first.content[:end])
    source = RunSource(file, options.overridden_by(scoped.get(named or "", options)), [])
    try:
        table = source.open(first)
    except InputError:
        return None, named
    header, timed = list(table.names), has_run_times(table)
    quantiles, wind = len(quantile_columns(header)) > 1, bool(winds(header))
    # A column called value belongs to a table with a row for each variable.
    points = [k for k in POINT.fitting(header) if header[k].lower() != "value"]
    kind = named or (Kind.FORECAST if quantiles or (points and not wind) else Kind.WEATHER)
    metered = any(map(names_output, header))
    surely = timed or (wind and is_json(first.content))
    if any(map(EARLIER.search, header)) or (surely and not metered):
        return kind, None
    likely = named or timed or quantiles or (wind and not metered)
    return None, kind if likely else None


def _read_runs(
    file: str, kind: Kind, options: "ReadOptions", scoped: Mapping[str, "ReadOptions"], csv: bool
) -> None:
    from flwr_vertical_gmm.data.weather.reading import load_weather
    from flwr_vertical_gmm.data.weather.runs import WeatherRuns
    from flwr_vertical_gmm.data.writing import clean_runs
    from flwr_vertical_gmm.forecasting.forecast_table import read_bought_forecasts

    if others := scoped.keys() - {kind}:
        raise InputError(f"{file} was read as {kind}. Leave out the options for {min(others)!r}.")
    options = options.overridden_by(scoped.get(kind, options))
    if kind is Kind.WEATHER:
        farms, notices, tables = load_weather(file, None, 0, options)
    else:
        found = read_bought_forecasts(file, None, "MW", options)
        labels = (
            [f"q{100 * level:g}" for level in found.levels] if len(found.levels) > 1 else ["point"]
        )
        columns = dict(zip(labels, found.values.T, strict=True))
        farms = {"": WeatherRuns(found.issue_times, found.target_times, columns)}
        notices, tables = found.notices, found.tables
    for text in notices:
        console.notice(text)
    if csv:
        _write(clean_runs(farms))
        return
    _show_tables(tables)
    for farm, runs in farms.items():
        _line(f"\n{'Bought forecast' if kind is Kind.FORECAST else f'Weather for {farm}'}", "bold")
        _show_runs(runs)


def _write(parts: Iterable[str]) -> None:
    # Bytes, so that the table is UTF-8 with line feeds under any locale.
    sys.stdout.buffer.writelines(part.encode() for part in parts)
    sys.stdout.buffer.flush()


def _show_tables(tables: Sequence["Understanding"]) -> None:
    for table in tables:
        _line(table.source, "bold")
        for heading, fact in table.facts.items():
            _line(f"  {heading + ':':<16}{fact}")


def _show_runs(runs: "WeatherRuns") -> None:
    import numpy as np

    from flwr_vertical_gmm.data.time.steps import usual_gap
    from flwr_vertical_gmm.data.time.zones import duration
    from flwr_vertical_gmm.data.weather.wind import meaning

    issued, leads = np.unique(runs.issue_times), (runs.target_times - runs.issue_times) / 3600
    every = f", every {duration(gap)}" if (gap := usual_gap(issued)) else ""
    _line(f"  Runs:           {len(issued):,}, from {iso(issued[0])} to {iso(issued[-1])}{every}")
    _line(f"  Hours ahead:    {leads.min():g} to {leads.max():g}\n")
    summary = _summary("Column", "Read as")
    for name, values in runs.columns.items():
        wind = meaning(name)
        height = f" at {wind.height:g} m" if wind and wind.height else ""
        role = f"wind {wind.kind}{height}" if wind else "a number"
        summary.add_row(console.printable(name), role, *_figures(values))
    console.output.print(summary)


def _summary(first: str, *others: str) -> Table:
    table = Table(box=None, pad_edge=False)
    table.add_column(first, overflow="fold")
    for heading in (*others, "Min", "Mean", "Max", "Missing"):
        table.add_column(heading, justify="right", overflow="fold")
    return table


def _show(fleet: "Fleet") -> None:
    from flwr_vertical_gmm.data.time.zones import duration

    _show_tables(fleet.tables)
    times, step = fleet.farms[0].times, fleet.farms[0].step
    _line(
        f"\nSpan: {iso(times[0])} to {iso(times[-1] + step)}, "
        f"{len(times):,} intervals of {duration(step)}\n"
    )
    summary = _summary("Farm", "Unit", "Capacity")
    for farm in fleet.farms:
        capacity = "-" if farm.capacity is None else f"{farm.capacity:,.2f}"
        summary.add_row(console.printable(farm.name), farm.unit, capacity, *_figures(farm.power))
    console.output.print(summary)
    gaps = [f"{farm.name}: {text}" for farm in fleet.farms for text in _gaps(farm)]
    suspicious = [text for text in fleet.notices if isinstance(text, Suspicion)]
    for heading, lines in (("Gaps", gaps), ("Suspicious", suspicious)):
        _line("\n  ".join([f"\n{heading}:", *lines]) if lines else f"\n{heading}: none")
    for farm in fleet.farms:
        if farm.excluded is not None:
            _line(f"Excluded for {farm.name}: {farm.excluded.sum():,} intervals")
        for since, rated in farm.capacity_changes:
            _line(f"Capacity of {farm.name} from {iso(since)}: {rated:,.2f} {farm.unit}")


def _line(text: str, style: str | None = None) -> None:
    console.output.print(console.printable(text), style=style, soft_wrap=True)


def _figures(values: "Floats") -> list[str]:
    import numpy as np

    known = values[~np.isnan(values)]
    spread = [f"{each(known):,.2f}" if len(known) else "-" for each in (np.min, np.mean, np.max)]
    return [*spread, f"{len(values) - len(known):,}"]


def _gaps(farm: "FarmData") -> list[str]:
    import numpy as np

    from flwr_vertical_gmm.data.time.steps import runs
    from flwr_vertical_gmm.data.time.zones import duration

    starts, lengths = runs(np.isnan(farm.power))
    if not len(starts):
        return []
    longest = int(lengths.argmax())
    more = f", the longest of {len(starts):,} gaps" if len(starts) > 1 else ""
    length = duration(int(lengths[longest]) * farm.step)
    return [f"{length} from {iso(farm.times[starts[longest]])}{more}"]
