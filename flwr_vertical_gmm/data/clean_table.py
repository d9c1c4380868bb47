"""Writing farms as the clean table: UTC interval starts, then a column per farm in MW."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flwr_vertical_gmm.data.columns.units import converted
from flwr_vertical_gmm.data.csv_text import as_text, csv_lines
from flwr_vertical_gmm.data.farm import FarmData

_ROWS = 50_000
_MILLIWATT_DECIMALS = 9


def clean_table(farms: Sequence[FarmData], decimals: int = _MILLIWATT_DECIMALS) -> Iterator[str]:
    """Yield CSV text, a part at a time, for farms that share their times. Excluded is empty."""
    yield csv_line(["timestamp", *(farm.name for farm in farms)])
    times = farms[0].times
    for start in range(0, len(times), _ROWS):
        rows = slice(start, start + _ROWS)
        stamps = np.datetime_as_string(times[rows].astype("datetime64[s]"), timezone="UTC")
        columns = [pa.array(stamps.tolist())]
        for farm in farms:
            power = converted(farm.power[rows], farm.unit, "MW").round(decimals) + 0.0  # No -0.
            if farm.excluded is not None:
                power[farm.excluded[rows]] = np.nan
            columns.append(pa.array(power, from_pandas=True).cast(pa.string()).fill_null(""))
        yield "\n".join(pc.binary_join_element_wise(*columns, ",").to_pylist()) + "\n"


def csv_line(texts: Sequence[str]) -> str:
    """One line, in which no cell can drive a terminal or run as a spreadsheet's formula."""
    plain = ("".join(each if each.isprintable() else " " for each in text) for text in texts)
    return csv_lines([[as_text(text) for text in plain]])
