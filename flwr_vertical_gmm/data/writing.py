"""Writing farms and their weather as tables that read back without any option."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.data.columns.units import converted
from flwr_vertical_gmm.data.csv_text import as_text, csv_lines, time_texts
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.data.weather.runs import WeatherRuns
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.files import atomic_writer, write_atomically

_ROWS = 50_000
_MILLIWATT_DECIMALS = 9


def clean_table(farms: Sequence[FarmData], decimals: int = _MILLIWATT_DECIMALS) -> Iterator[str]:
    """Yield CSV text, a part at a time, for farms that share their times. Excluded is empty."""
    yield csv_line(["timestamp", *(farm.name for farm in farms)])
    times = farms[0].times
    for start in range(0, len(times), _ROWS):
        rows = slice(start, start + _ROWS)
        columns = [pa.array(time_texts(times[rows]))]
        for farm in farms:
            power = converted(farm.power[rows], farm.unit, "MW").round(decimals) + 0.0  # No -0.
            if farm.excluded is not None:
                power[farm.excluded[rows]] = np.nan
            columns.append(_texts(power))
        yield _lines(columns)


def clean_runs(farms: Mapping[str, WeatherRuns]) -> Iterator[str]:
    """Yield CSV text in the manual's form. The runs of one farm alone need no column for it."""
    labels = list(dict.fromkeys(name for runs in farms.values() for name in runs.columns))
    yield csv_line([*["farm"] * (len(farms) > 1), "issue_time", "target_time", *labels])
    for farm, runs in farms.items():
        for start in range(0, len(runs), _ROWS):
            part = runs.take(slice(start, start + _ROWS))
            lacking = np.full(len(part), np.nan)
            columns = [csv_line([farm]).rstrip()] * (len(farms) > 1)
            columns += (pa.array(time_texts(t)) for t in (part.issue_times, part.target_times))
            yield _lines([*columns, *(_texts(part.columns.get(k, lacking)) for k in labels)])


def _texts(values: Floats) -> pa.Array:
    return pa.array(values, from_pandas=True).cast(pa.string()).fill_null("")


def _lines(columns: Sequence[object]) -> str:
    return "\n".join(pc.binary_join_element_wise(*columns, ",").to_pylist()) + "\n"


def csv_line(texts: Sequence[str]) -> str:
    """One line, in which no cell can drive a terminal or run as a spreadsheet's formula."""
    plain = ("".join(each if each.isprintable() else " " for each in text) for text in texts)
    return csv_lines([[as_text(text) for text in plain]])


def write_weather(path: Path, runs: WeatherRuns) -> None:
    """The file is private, since a farm may not be licensed to pass its weather on."""
    with atomic_writer(path, private=True) as file:
        file.writelines(part.encode() for part in clean_runs({"": runs}))


def write_fleet(farms: Sequence[FarmData], out: Path) -> list[Path]:
    """Write a table of all farms, their capacities, and a file for each farm's own node."""
    capacities = [("farm", "capacity_mw"), *((f.name, f"{f.capacity:g}") for f in farms)]
    contents = {
        out / "hourly.csv": clean_table(farms),
        out / "capacities.csv": map(csv_line, capacities),
        **{out / "farms" / f"{farm.name}.csv": clean_table([farm]) for farm in farms},
    }
    if taken := [path for path in (*contents, out / "farms") if path.exists()]:
        raise InputError(f"{taken[0]} exists. Give --out another folder.")
    for path, lines in contents.items():
        write_atomically(path, "".join(lines))
    return list(contents)
