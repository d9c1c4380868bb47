"""`forecast.csv`, with `missing.csv`, `scenarios.csv` and `alone.csv`. Headers tell the formats."""

import csv
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import ROUND_DOWN, Context
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.data.csv_text import as_text, csv_lines, from_text, time_texts
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.files import atomic_writer, move, remove, write_atomically
from flwr_vertical_gmm.forecasting.appending import (
    append_together,
    lines_backwards,
    recover,
    settled_bytes,
)
from flwr_vertical_gmm.forecasting.forecast import Forecast
from flwr_vertical_gmm.settings.layout import iso, seconds

FORECAST_FILE, SCENARIO_FILE, ALONE_FILE = "forecast.csv", "scenarios.csv", "alone.csv"
LEVELS = np.arange(5, 100, 5) / 100
COLUMNS = ("issue_time", "target_time", "horizon", *(f"q{100 * level:02.0f}" for level in LEVELS))
_HEADER = ",".join(COLUMNS) + "\n"
_MISSING_FILE, _MISSING_COLUMNS = "missing.csv", ("issue_time", "farm")
_DIGITS = 7
_ROWS_AT_ONCE = 10_000
_LONGEST_PAUSE = 2 * 86_400

Missing = Mapping[int, tuple[str, ...]]


class Quantiles(NamedTuple):
    """The rows of a forecast file: three (R,) arrays, and `values` (R, 19) at `LEVELS`."""

    issue_times: Integers
    target_times: Integers
    horizons: Integers
    values: Floats

    @classmethod
    def of(cls, forecast: Forecast) -> "Quantiles":
        values = np.minimum(forecast.quantile(LEVELS).T, rounded_down(forecast.available)[:, None])
        return cls(forecast.issue_times, forecast.target_times, forecast.horizons, values)

    def take(self, kept: Flags | Integers | slice) -> "Quantiles":
        issued, targets, horizons, values = self
        return Quantiles(issued[kept], targets[kept], horizons[kept], values[kept])


@dataclass(frozen=True, eq=False)
class Receipt:
    """What a live farm got from one batch of issue times. It stays on the farm's node.

    Attributes:
        rows: The rows that were added to the forecast file.
        issued: The issue times that got a forecast, which the file may have had already.
        stale: Those among them at which the farm had no current value of its own.
        declined: For each other issue time that was asked, why it got none.
        gain: The share of its pinball loss that the farm has lately saved by joining.
        coverage: The share of recent outcomes between the quantiles of 5 and 95 %. Both are None
            until an outcome is known, and without tracking.
    """

    rows: Quantiles = field(repr=False)
    issued: Sequence[int]
    stale: Sequence[int]
    declined: Mapping[int, str]
    gain: float | None = None
    coverage: float | None = None


class _LastRow(NamedTuple):
    issued: int
    step: int
    width: int


def rounded_down(ceilings: Floats) -> Floats:
    """To the file's digits, so that rounding to those lifts no value above its ceiling."""
    distinct, places = np.unique(ceilings, return_inverse=True)
    rounded = Context(_DIGITS, ROUND_DOWN).create_decimal
    return np.array([float(rounded(repr(each))) for each in distinct.tolist()])[places]


def write_forecast(path: str | Path, forecast: Forecast) -> Quantiles:
    """Replace the file and its list of missing farms. Returns the rows."""
    path, rows = Path(path), Quantiles.of(forecast)
    recover([path, path.with_name(_MISSING_FILE)])
    return _write(path, rows, forecast.missing, _HEADER)


def append_forecast(path: str | Path, forecast: Forecast) -> Quantiles:
    """Add the issue times that the file lacks, and leave its rows as they are. Returns the new."""
    return append_rows(Path(path), Quantiles.of(forecast), forecast.missing)


def append_scenarios(path: Path, rows: Quantiles) -> None:
    """`rows` has a column for each scenario. They are rounded down to the largest's four digits."""
    if len(rows.values):
        largest = np.maximum(rows.values.max(axis=1, keepdims=True), 1e-6)
        grains = 10.0 ** (3 - np.floor(np.log10(largest)))
        values = np.floor(rows.values * grains + 1e-9) / grains
        append_rows(path, rows._replace(values=values), None, _scenario_header(values.shape[1]))


def append_rows(
    path: Path, rows: Quantiles, missing: Missing | None = None, header: str = _HEADER
) -> Quantiles:
    """As `append_forecast`. With no `missing`, the file has no such list beside it.

    The file stays in order of issue time, so only its end is read and written. A time before its
    last one is the exception, and costs a copy of the file. A file of another step, or of another
    number of scenarios, is put aside.
    """
    files = [path] if missing is None else [path, path.with_name(_MISSING_FILE)]
    recover(files)
    if not path.exists():
        return _write(path, rows, missing, header)
    if not len(rows.issue_times):
        return rows
    first = int(rows.issue_times[0])
    step = (rows.target_times[0] - first) // rows.horizons[0]
    if (last := _last_row(path, header)) and last[1:] != (step, rows.values.shape[1]):
        _put_aside(files, last)
        return _write(path, rows, missing, header)
    # Release 0.1 added old issue times at the end, so an end that lies far back proves nothing.
    trusted = last is None or first - last.issued <= _LONGEST_PAUSE
    issued = {line.partition(",")[0] for line in _lines_from(path, first if trusted else None)}
    rows = rows.take(np.array([time not in issued for time in time_texts(rows.issue_times)], bool))
    if not len(rows.issue_times):
        return rows
    new = {time: (missing or {}).get(time, ()) for time in rows.issue_times.tolist()}
    if iso(rows.issue_times[0]) > max(issued, default=""):
        heading = [] if files[-1].exists() else [_MISSING_COLUMNS]
        listed = csv_lines([*heading, *named]) if (named := _missing_rows(new)) else ""
        append_together(dict(zip(files, [as_lines(rows), listed.encode()], strict=False)))
    else:
        lines = [*_lines_from(path, None), *as_lines(rows).decode().splitlines()]
        # The forecast goes last. After a crash between the two, the repeat rewrites these entries.
        if missing is not None:
            _write_missing(path, {**read_missing(path), **new})
        lines.sort(key=lambda line: line.partition(",")[0])
        write_atomically(path, header + "\n".join(lines) + "\n")
    return rows


def _write(path: Path, rows: Quantiles, missing: Missing | None, header: str) -> Quantiles:
    if missing is not None:
        _write_missing(path, missing)
    with atomic_writer(path) as file:
        file.write(header.encode())
        for first in range(0, len(rows.values), _ROWS_AT_ONCE):
            file.write(as_lines(rows.take(slice(first, first + _ROWS_AT_ONCE))))
    return rows


def _scenario_header(count: int) -> str:
    return ",".join([*COLUMNS[:3], *(f"s{number + 1}" for number in range(count))]) + "\n"


def read_since(path: str | Path, after: int | None) -> Quantiles:
    """The rows issued later than `after`, from the end of a file that only vgmm has written."""
    path = Path(path)
    cells = [line.split(",") for line in _lines_from(path, after)] if path.exists() else []
    try:
        times = [[seconds(row[0]), seconds(row[1]), int(row[2])] for row in cells]
        values = np.array([row[3:] for row in cells], np.float64).reshape(len(cells), len(LEVELS))
    except (ValueError, IndexError):
        raise _foreign(path) from None
    issued, targets, horizons = np.array(times, dtype=np.int64).reshape(-1, 3).T
    rows = Quantiles(issued, targets, horizons, values).take(np.lexsort((targets, issued)))
    return rows if after is None else rows.take(rows.issue_times > after)


def read_forecast(path: str | Path) -> Quantiles:
    """The file's rows, by issue time and horizon. A spreadsheet may have saved it again."""
    from flwr_vertical_gmm.forecasting.forecast_table import read_own_forecasts

    path = Path(path)
    settled = settled_bytes(path)
    if path.is_file() and min(path.stat().st_size, settled) == len(_HEADER):
        none = np.empty(0, dtype=np.int64)
        if path.read_bytes().startswith(_HEADER.encode()):
            return Quantiles(none, none, none, np.empty((0, len(LEVELS))))
    issued, targets, horizons, levels, values, *_ = read_own_forecasts(path, settled)
    if horizons is None or not np.array_equal(levels, LEVELS):
        raise InputError(f"{path} is not a forecast file of vgmm, whose header is {_HEADER[:-1]}.")
    if (broken := np.isnan(values).any(axis=1) | (horizons % 1 != 0) | (horizons < 1)).any():
        raise InputError(
            f"{path}: a row issued at {iso(issued[broken][0])} lacks a quantile or a whole "
            "horizon. Remove that row, or restore the file."
        )
    rows = Quantiles(issued, targets, horizons.astype(np.int64), values)
    return rows.take(np.lexsort((targets, issued)))


def read_as_written(path: Path) -> Quantiles:
    """Quantiles or scenarios that only vgmm has written. No limit on users' files holds here."""
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    with path.open("rb") as file:
        names = file.readline().decode(errors="replace").rstrip().split(",")
        file.seek(0)
        content = file.read(min(settled_bytes(path), path.stat().st_size))
    kinds = [*[pa.timestamp("s", "UTC")] * 2, pa.int64(), *[pa.float64()] * len(names)]
    options = arrow_csv.ConvertOptions(column_types=dict(zip(names, kinds, strict=False)))
    try:
        table = arrow_csv.read_csv(pa.BufferReader(content), convert_options=options)
        issued, targets, horizons = (np.asarray(e.cast(pa.int64())) for e in table.columns[:3])
        return Quantiles(issued, targets, horizons, np.column_stack(table.columns[3:]))
    except ValueError:
        raise InputError(f"{path} is not as vgmm writes it. Restore it, or move it away.") from None


def forecasts_in(
    folder: Path, after: int | None = None, name: str = FORECAST_FILE
) -> Iterator[Quantiles]:
    """Each forecast file's rows issued after that time, for models of earlier steps too."""
    for path in [*sorted(folder.glob(f"{Path(name).stem}-*s-until-*.csv")), folder / name]:
        yield read_since(path, after)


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


def _last_row(path: Path, header: str) -> _LastRow | None:
    """None for a file that holds its header alone."""
    with path.open("rb") as file:
        own = file.readline(1 << 16).decode(errors="replace").rstrip() + "\n"
    width = own.count(",") - 2
    if own != (header if header == _HEADER else _scenario_header(width)):
        raise _foreign(path)
    if (line := next(lines_backwards(path))[-1]) == own.rstrip():
        return None
    try:
        issued, target, horizon, *values = line.split(",")
        if len(values) == width:
            step = (seconds(target) - seconds(issued)) // int(horizon)
            return _LastRow(seconds(issued), step, width)
    except (ValueError, ZeroDivisionError):
        pass
    raise _foreign(path)


def _lines_from(path: Path, first: int | None) -> list[str]:
    """The file's last rows: at least those issued from `first` on, and all for None."""
    batches = []
    for lines in lines_backwards(path):
        batches.append(lines)
        if first is not None and lines[0] < iso(first):
            break
    return [
        line for lines in reversed(batches) for line in lines if not line.startswith(COLUMNS[0])
    ]


def _put_aside(files: Sequence[Path], last: _LastRow) -> None:
    ending = f"-{last.step}s-until-{iso(last.issued).replace(':', '')}"
    while files[0].with_stem(files[0].stem + ending).exists():
        ending += "-again"
    for each in reversed(files):
        if each.exists():
            move(each, each.with_stem(each.stem + ending))


def _foreign(path: Path) -> InputError:
    return InputError(
        f"{path} is not a forecast file as vgmm writes it, so nothing was added to it. "
        "Move it away, and a new one will be started."
    )


def _missing_rows(missing: Missing) -> list[tuple[str, str]]:
    return [(iso(time), as_text(name)) for time in sorted(missing) for name in missing[time]]


def _write_missing(forecast_path: Path, missing: Missing) -> None:
    path = forecast_path.with_name(_MISSING_FILE)
    if rows := _missing_rows(missing):
        write_atomically(path, csv_lines([_MISSING_COLUMNS, *rows]))
    else:
        remove(path)


def as_lines(rows: Quantiles) -> bytes:
    """Arrow writes numbers several times as fast as Python does."""
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    places = np.clip(_DIGITS - 1 - np.floor(np.log10(np.maximum(rows.values, 1e-22))), -22, 22)
    up, down = 10.0 ** np.maximum(places, 0), 10.0 ** np.maximum(-places, 0)
    rounded = np.round(rows.values * up / down) * down / up
    cells = [time_texts(rows.issue_times), time_texts(rows.target_times), rows.horizons, *rounded.T]
    options, text = arrow_csv.WriteOptions(include_header=False, quoting_style="none"), BytesIO()
    arrow_csv.write_csv(pa.table(cells, names=list(map(str, range(len(cells))))), text, options)
    return text.getvalue()
