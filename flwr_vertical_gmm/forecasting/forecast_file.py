"""`forecast.csv`, and `missing.csv` beside it. Their headers identify their formats."""

import csv
from collections.abc import Mapping
from decimal import ROUND_DOWN, Context
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.files import write_atomically
from flwr_vertical_gmm.forecasting.csv_text import as_text, csv_lines, from_text
from flwr_vertical_gmm.forecasting.forecast import Forecast
from flwr_vertical_gmm.settings.layout import iso, seconds

LEVELS = np.arange(5, 100, 5) / 100
COLUMNS = ("issue_time", "target_time", "horizon", *(f"q{100 * level:02.0f}" for level in LEVELS))
_HEADER = ",".join(COLUMNS) + "\n"
_MISSING_FILE, _MISSING_COLUMNS = "missing.csv", ("issue_time", "farm")
_DIGITS = 7

Missing = Mapping[int, tuple[str, ...]]


class Quantiles(NamedTuple):
    """The rows of a forecast file: three (R,) arrays, and `values` (R, 19) at `LEVELS`."""

    issue_times: Integers
    target_times: Integers
    horizons: Integers
    values: Floats

    @classmethod
    def of(cls, forecast: Forecast) -> "Quantiles":
        # Rounding to the file's digits must not lift a quantile above the capacity.
        ceiling = float(Context(_DIGITS, ROUND_DOWN).create_decimal(repr(float(forecast.capacity))))
        values = np.minimum(forecast.quantile(LEVELS).T, ceiling)
        return cls(forecast.issue_times, forecast.target_times, forecast.horizons, values)

    def take(self, kept: Flags | Integers) -> "Quantiles":
        issued, targets, horizons, values = self
        return Quantiles(issued[kept], targets[kept], horizons[kept], values[kept])


def write_forecast(path: str | Path, forecast: Forecast) -> Quantiles:
    """Replace the file and its list of missing farms. Returns the rows."""
    rows = Quantiles.of(forecast)
    _write_missing(Path(path), forecast.missing)
    write_atomically(Path(path), _HEADER + _lines(rows))
    return rows


def append_forecast(path: str | Path, forecast: Forecast) -> Quantiles:
    """Add the issue times that the file lacks, and leave its rows as they are. Returns the new."""
    path = Path(path)
    if not path.exists():
        return write_forecast(path, forecast)
    earlier = path.read_bytes()
    header, *lines = earlier.decode(errors="replace").splitlines() or [""]
    if header + "\n" != _HEADER or (lines and lines[-1].count(",") != len(COLUMNS) - 1):
        raise InputError(
            f"{path} is not a forecast file as vgmm writes it, so nothing was added to it. "
            "Move it away, and a new one will be started."
        )
    issued = {line.partition(",")[0] for line in lines}
    rows = Quantiles.of(forecast)
    rows = rows.take(np.array([time not in issued for time in _texts(rows.issue_times)], bool))
    if len(rows.issue_times):
        # The forecast goes last. After a crash between the two, the repeat rewrites this entry.
        missing = {time: names for time, names in read_missing(path).items() if iso(time) in issued}
        missing |= {time: forecast.missing.get(time, ()) for time in rows.issue_times.tolist()}
        _write_missing(path, missing)
        ending = b"" if earlier.endswith(b"\n") else b"\n"
        write_atomically(path, earlier + ending + _lines(rows).encode())
    return rows


def read_forecast(path: str | Path) -> Quantiles:
    """The file's rows, by issue time and horizon. A spreadsheet may have saved it again."""
    from flwr_vertical_gmm.forecasting.forecast_table import read_forecast_table

    if Path(path).is_file() and Path(path).stat().st_size == len(_HEADER):
        none = np.empty(0, dtype=np.int64)
        if Path(path).read_bytes() == _HEADER.encode():
            return Quantiles(none, none, none, np.empty((0, len(LEVELS))))
    issued, targets, horizons, levels, values = read_forecast_table(path)
    if horizons is None or not np.array_equal(levels, LEVELS):
        raise InputError(f"{path} is not a forecast file of vgmm, whose header is {_HEADER[:-1]}.")
    if (broken := np.isnan(values).any(axis=1) | (horizons % 1 != 0) | (horizons < 1)).any():
        raise InputError(
            f"{path}: a row issued at {iso(issued[broken][0])} lacks a quantile or a whole "
            "horizon. Remove that row, or restore the file."
        )
    rows = Quantiles(issued, targets, horizons.astype(np.int64), values)
    return rows.take(np.lexsort((targets, issued)))


def read_missing(forecast_path: str | Path) -> Missing:
    """The farms that had no current values, by issue time, from the file beside a forecast."""
    path = Path(forecast_path).with_name(_MISSING_FILE)
    if not path.exists():
        return {}
    missing: dict[int, tuple[str, ...]] = {}
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            header, *rows = filter(None, csv.reader(file))
        for time, name in rows:
            missing[seconds(time)] = (*missing.get(seconds(time), ()), from_text(name))
        if tuple(header) == _MISSING_COLUMNS:
            return missing
    except (ValueError, csv.Error):
        pass
    raise InputError(f"{path} is not a list of missing farms as vgmm writes it. Move it away.")


def _write_missing(forecast_path: Path, missing: Missing) -> None:
    path = forecast_path.with_name(_MISSING_FILE)
    rows = [(iso(time), as_text(name)) for time in sorted(missing) for name in missing[time]]
    if rows:
        write_atomically(path, csv_lines([_MISSING_COLUMNS, *rows]))
    else:
        path.unlink(missing_ok=True)


def _lines(rows: Quantiles) -> str:
    line = "%s,%s,%d" + f",%.{_DIGITS}g" * len(LEVELS) + "\n"
    cells = _texts(rows.issue_times), _texts(rows.target_times), rows.horizons.tolist()
    return "".join(
        line % (*when, *values) for *when, values in zip(*cells, rows.values.tolist(), strict=True)
    )


def _texts(times: Integers) -> list[str]:
    return list(np.datetime_as_string(times.astype("datetime64[s]"), timezone="UTC").tolist())
