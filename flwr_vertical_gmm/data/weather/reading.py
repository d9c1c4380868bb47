"""Reading weather runs from a file, a folder or a pattern."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from flwr_vertical_gmm.data.assembly.extraction import Understanding
from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.files.sources import File, read_files
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.runs.sorter import RunSorter, farms_in
from flwr_vertical_gmm.data.runs.tables import RunSource, joined
from flwr_vertical_gmm.data.weather.checks import doubts
from flwr_vertical_gmm.data.weather.runs import WEATHER_SCOPE, WeatherRuns
from flwr_vertical_gmm.data.weather.table import read_rows
from flwr_vertical_gmm.data.weather.wind import winds
from flwr_vertical_gmm.data.wording import option, scoped


class Weather(NamedTuple):
    """The runs of each farm that has any, the assumptions made, and how each table was read."""

    runs: dict[str, WeatherRuns]
    notices: tuple[str, ...]
    tables: tuple[Understanding, ...] = ()


def load_weather(
    source: str | Path,
    farms: Sequence[str] | None,
    delay: int = 0,
    options: ReadOptions | None = None,
) -> Weather:
    """Read the weather runs of some farms.

    Args:
        source: A file, folder or pattern.
        farms: The farms' names. None takes those that the source has.
        delay: Seconds from a run's issue time until a farm has it.
        options: How to read the files. `extras` picks the columns to use.
    """
    notices: list[str] = []
    with scoped(WEATHER_SCOPE):
        opened = RunSource(str(source), options or ReadOptions(), notices)
        files: Iterable[File] = read_files(source, notices)
        if farms is None:
            farms = farms_in(opened, files := list(files))
        sorter = RunSorter(opened, farms, read_rows)
        sorter.read(files)
        runs = weather_of(sorter, delay)
    return Weather(runs, tuple(dict.fromkeys(notices)), tuple(opened.tables))


def weather_of(sorter: RunSorter, delay: int) -> dict[str, WeatherRuns]:
    source, runs = sorter.source, dict[str, WeatherRuns]()
    parts = sorter.by_farm()
    for farm, rows in parts.items():
        if shared := [other for other in runs if parts[other] is rows]:
            runs[farm] = runs[shared[0]]
            continue
        runs[farm] = joined(source.name, rows, delay)
        own = farm in sorter.parts and len(parts) > 1
        source.notices += doubts(source.name + f", for {names.quoted(farm)}" * own, runs[farm])
    if any(not winds(each.columns) for each in runs.values()):
        source.notices.append(
            f"{source.name}: no column was recognised as wind, so all count alike. For a better "
            f"forecast, name it, as in {option('rename', 'COLUMN=speed')}."
        )
    source.tell_unused_options(["extras"])
    return runs
