"""Writing one farm's weather runs as a table that reads back to the same numbers."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from flwr_vertical_gmm.data.csv_text import csv_lines
from flwr_vertical_gmm.data.weather.runs import WeatherRuns
from flwr_vertical_gmm.files import atomic_writer


def write_weather(path: Path, runs: WeatherRuns) -> None:
    """The file is private, since a farm may not be licensed to pass its weather on."""
    times = (
        pa.array(np.datetime_as_string(each.astype("datetime64[s]"), timezone="UTC").tolist())
        for each in (runs.issue_times, runs.target_times)
    )
    columns = [*times, *(pa.array(each, from_pandas=True) for each in runs.columns.values())]
    table = pa.table(columns, names=[str(index) for index in range(len(columns))])
    with atomic_writer(path, private=True) as file:
        file.write(csv_lines([["issue_time", "target_time", *runs.columns]]).encode())
        options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
        pyarrow.csv.write_csv(table, file, options)
