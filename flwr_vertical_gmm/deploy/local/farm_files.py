"""A farm that is already read, as the files and the configuration that a node needs."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np

from flwr_vertical_gmm.data.availability import ALWAYS_KNOWN, NO_END, Availability
from flwr_vertical_gmm.data.columns import units
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.writing import write_weather
from flwr_vertical_gmm.deploy.node.config import DataConfig
from flwr_vertical_gmm.settings.layout import iso

# Extra columns keep their names, so these must be unlike any of them.
_TIME, _POWER, _EXCLUDED = "vgmm time", "vgmm power", "vgmm excluded"


def exported(farm: FarmData, path: Path, stage: str | None, *, tracking: bool = True) -> DataConfig:
    """Write one farm's series to a file of its own, with every digit. Returns how to read it."""
    columns = {_POWER: farm.power, **farm.extras}
    read = ReadOptions(time=_TIME, power=_POWER, unit=farm.unit, step=farm.step, stamps="start")
    read = replace(read, decimal=".", separator=",", extras=list(farm.extras))
    read = replace(read, sign="positive", cumulative=False)
    read.parts = "most" if farm.partial_intervals else None
    cells = [[iso(time) for time in farm.times.tolist()]]
    cells += [["" if np.isnan(x) else repr(x) for x in each.tolist()] for each in columns.values()]
    header = [_TIME, *columns]
    if farm.excluded is not None:
        header.append(_EXCLUDED)
        cells.append([str(int(flag)) for flag in farm.excluded])
        read.exclude = _EXCLUDED
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([header, *zip(*cells, strict=True)])
    capacity = farm.capacity and units.converted_value(farm.capacity, farm.unit, "MW")
    config = DataConfig(str(path), capacity, stage, read, forecast_read=farm.forecast_read)
    config.share_implied, config.tracking = farm.share_implied, tracking
    config.capacity_mw_from = {
        iso(time): units.converted_value(value, farm.unit, "MW")
        for time, value in farm.capacity_changes
    }
    if farm.weather is not None:
        write_weather(weather := path.with_suffix(".weather.csv"), farm.weather)
        config.weather, config.weather_delay = str(weather), farm.weather.delay
    if farm.availability is not None:
        _write_availability(schedule := path.with_suffix(".availability.csv"), farm.availability)
        config.availability = str(schedule)
    return config


def _write_availability(path: Path, schedule: Availability) -> None:
    times = [
        ["" if time in (ALWAYS_KNOWN, NO_END) else iso(time) for time in each.tolist()]
        for each in (schedule.starts, schedule.ends, schedule.known_at)
    ]
    kinds = np.where(schedule.limits, "limit", "turbines").tolist()
    rows = zip(*times, schedule.megawatts.tolist(), kinds, strict=True)
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([("start", "end", "known_at", "available_mw", "kind"), *rows])
