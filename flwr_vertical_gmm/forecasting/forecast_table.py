"""Reading a table of forecasts, whether vgmm wrote it or a vendor did."""

import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data.assembly.extraction import Understanding
from flwr_vertical_gmm.data.columns import names, units
from flwr_vertical_gmm.data.columns.finding import Role, bare, spelled
from flwr_vertical_gmm.data.columns.numbers import read_numbers
from flwr_vertical_gmm.data.files import cells
from flwr_vertical_gmm.data.files.cells import first
from flwr_vertical_gmm.data.files.sources import data_paths, read_files
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.growing import Look, Watch
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.runs.sorter import RunSorter, farms_in
from flwr_vertical_gmm.data.runs.tables import Rows, RunSource, joined, member_numbers, slices
from flwr_vertical_gmm.data.weather.checks import coded, hindsight, missing_remedy
from flwr_vertical_gmm.data.weather.runs import FORECAST_SCOPE
from flwr_vertical_gmm.data.weather.wind import MEMBER
from flwr_vertical_gmm.data.wording import NO_OPTIONS, option, scoped, worded
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.notices import Caution

_LOG = logging.getLogger(__name__)
_FORM = "Give it the columns issue_time, target_time, and point or quantiles such as q10,q50,q90."
_OUTPUT = r"(wind)?(power|output|generation|production)"
POINT = Role(
    "point",
    [
        spelled(rf"({_OUTPUT})?(forecast|prediction)|(forecast|predicted|expected)({_OUTPUT})?"),
        spelled(rf"mean|median|value|{_OUTPUT}"),
    ],
    "power",
)
_LEVEL = Role("quantile", [spelled("percentile|level|probability|variable")])
_NUMBER = r"(\d+(?:[.,]\d+)?)"
_ABOUT = r"(?:(?:(?:wind )?power|output|generation|production|forecast|quantile) )*"
# Those of the first form that any column has. OpenSTEF writes quantile_P10.
_QUANTILES = (rf"q ?{_NUMBER}", rf"{_ABOUT}(?:[pq]|quantile|percentile) ?{_NUMBER}|{_NUMBER} ?%")
_HORIZON = "horizon"


class ForecastTable(NamedTuple):
    """R rows in order of target time and then issue time, with `values` (R, L) at `levels` (L,).

    A point forecast has the one level 0.5. `horizons` is None unless vgmm wrote the file.
    """

    issue_times: Integers
    target_times: Integers
    horizons: Floats | None
    levels: Floats
    values: Floats
    notices: tuple[str, ...]
    tables: tuple[Understanding, ...]


def read_own_forecasts(path: Path, settled: int) -> ForecastTable:
    """The first `settled` bytes of a file of vgmm's, which a spreadsheet may have saved again."""
    with worded(NO_OPTIONS):
        source = RunSource(str(path), ReadOptions(), [], default=None)
        files = [replace(f, content=f.content[:settled]) for f in read_files(path, source.notices)]
        parts = [rows for file in files for rows in _rows(source.open(file), source, None)]
        return _joined(source, parts)


def read_bought_forecasts(
    path: str | Path, farm: str | None, unit: str, options: ReadOptions
) -> ForecastTable:
    """A file, folder or pattern. Columns that name a unit of power are converted to `unit`."""
    with scoped(FORECAST_SCOPE):
        source = RunSource(str(path), options, [], default=None)
        look = Look(
            path, data_paths(path, source.notices), Watch(), options.separator, patient=False
        )
        files = look.files(source.notices)
        for text in look.cautions:
            _LOG.warning("%s", text)
        if farm is None and len(farms := farms_in(source, files)) > 1:
            raise InputError(
                f"{path}: it has forecasts for several farms. Give {option('farm')} one of: "
                f"{names.listed(farms)}."
            )
        sorter = RunSorter(source, [farm or farms[0]], lambda table, _, s: _rows(table, s, unit))
        sorter.read(files)
        (parts,) = sorter.by_farm().values()
        source.tell_unused_options(["power", "unit"])
        return _joined(source, parts)


def quantile_columns(header: list[str]) -> dict[int, float]:
    """The level that each column's name gives, as it is written."""
    plain = [names.folded(bare(name)) for name in header]
    # A column called point goes before any but q10 and its like.
    for form in _QUANTILES[: 1 if "point" in plain else None]:
        found = {k: m for k, name in enumerate(plain) if (m := re.fullmatch(form, name))}
        levels = {k: float(m[m.lastindex or 0].replace(",", ".")) for k, m in found.items()}
        # A lone P90 is no forecast, and P1, P2 and P3 are turbines.
        low, high = min(levels.values(), default=np.inf), max(levels.values(), default=0)
        if levels and (form is _QUANTILES[0] or low <= 50 <= high or low <= 0.5 <= high < 1):
            return levels
    return {}


def _rows(table: TextTable, source: RunSource, unit: str | None) -> Iterator[Rows]:
    """With no `unit`, the table is vgmm's own, and its values are taken as they are."""
    options, times = source.options, source.times(table)
    free = [k for k in range(len(table.names)) if k not in times.columns]
    groups = _levels(table, free, options)
    used = list(dict.fromkeys(column for _, levels in groups for column in levels))
    members = member_numbers(
        table, [k for k in free if k not in used and MEMBER.fitting(table.names, [k])]
    )
    for rows, levels in groups:
        part = table.take(rows)
        labels = {column: f"q{level:g}" for column, level in levels.items()}
        if unit is None:
            labels |= dict.fromkeys(Role(_HORIZON).fitting(table.names)[:1], _HORIZON)
        columns = {
            label: _bought(part, k, source, unit) if unit else read_numbers(part, k, options)
            for k, label in labels.items()
        }
        yield Rows(
            times.issued[rows], times.targets[rows], columns, part.places, members[rows], times
        )
    source.use.mark_missing(options, (table.columns[column] for column in used))
    source.understood(table, times, {"Values": table.labels(used)})


def _levels(
    table: TextTable, free: list[int], options: ReadOptions
) -> list[tuple[Integers, dict[int, float]]]:
    """Groups of rows, each with its columns' levels in percent."""
    every = np.arange(len(table))
    groups = [(every, {} if options.power else quantile_columns(list(table.names)))]
    if not groups[0][1]:
        if (point := POINT.find(table, options, free)) is None:
            raise InputError(
                f"{table.source}: it has no column of forecasts. {_FORM} Or name one, as in "
                f"{option('rename', 'COLUMN=q10')} or {POINT.remedy()}."
            )
        keys = _LEVEL.fitting(table.names, free)[:1]  # There may be a row for each quantile.
        parts = list(slices(table, keys, 99)) if keys else []
        named = quantile_columns([re.sub(r"^(?=[\d.,]+$)", "p", c[keys[0]]) for c, _ in parts])
        groups = [(parts[k][1], {point: level}) for k, level in named.items()]
        groups = groups or [(every, {point: 50.0})]
    written = [level for _, levels in groups for level in levels.values()]
    scale = 100 if max(written) < 1 else 1
    if len(set(written)) < len(written) or not all(1 <= scale * each <= 99 for each in written):
        raise InputError(
            f"{table.source}: its quantiles are not different levels from q01 to q99. "
            "Write levels in percent, each once."
        )
    return [(rows, {k: scale * level for k, level in levels.items()}) for rows, levels in groups]


def _bought(table: TextTable, column: int, source: RunSource, unit: str) -> Floats:
    options, name = source.options, table.names[column]
    values = read_numbers(table, column, options)
    # A code hides among values of its own size, but no forecast is far below zero.
    if (odd := coded("", values) | (values <= -max(99, np.nanmax(values, initial=0) / 2))).any():
        code = table.columns[column][first(odd)].as_py()
        raise InputError(f"{table.quote(first(odd), column)} {missing_remedy(code)}")
    stated = units.unit_in(name) or units.unit_in_title(table.title)
    for place in Role("unit").fitting(table.names)[:1]:
        if len(texts := cells.distinct(table.columns[place])[0]) > 1:
            raise InputError(f"{table.source}: it has the units {names.listed(texts)}. Export one.")
        stated = stated or units.unit_in(f"({texts[0]})")
    stated = units.parse_unit(options.unit) if options.unit else stated
    if stated is None or stated == unit:
        return values
    if any(each not in ("W", "kW", "MW", "GW") for each in (stated, unit)):
        raise InputError(f"{table.source}: its forecasts are in {stated}. Give them in {unit}.")
    return units.converted(values, stated, unit)


def _joined(source: RunSource, parts: list[Rows]) -> ForecastTable:
    runs = joined(source.name, parts)
    labels = sorted(
        {k for part in parts for k in part.columns} - {_HORIZON}, key=lambda k: float(k[1:])
    )
    levels = np.array([float(label[1:]) / 100 for label in labels])
    order = np.lexsort((runs.issue_times, runs.target_times))
    empty = np.full(len(runs), np.nan)
    values = np.column_stack([runs.columns.get(label, empty)[order] for label in labels])
    if (values[:, 0] > values[:, -1]).sum() > (values[:, 0] < values[:, -1]).sum():
        levels, values = (1 - levels[::-1]).round(6), values[:, ::-1]
        source.notices.append(
            f"{source.name}: its values fall as their level rises, so P90 was read as the output "
            "that is exceeded 9 times in 10, and so on."
        )
    source.notices += (Caution(f"{source.name}: {each}") for each in hindsight(runs, runs.columns))
    return ForecastTable(
        runs.issue_times[order],
        runs.target_times[order],
        runs.columns[_HORIZON][order] if _HORIZON in runs.columns else None,
        levels,
        values,
        tuple(dict.fromkeys(source.notices)),
        tuple(source.tables),
    )
