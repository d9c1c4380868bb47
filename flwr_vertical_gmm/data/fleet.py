"""Reading farms' exports into series on one time grid."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.resample import resample


@dataclass(frozen=True)
class Fleet:
    """Farms on one grid, and the assumptions that were made in reading them."""

    farms: tuple[FarmData, ...]
    notices: tuple[str, ...] = ()


def load_fleet(
    source: str | Path | pd.DataFrame,
    capacities: str | Path | None = None,
    options: ReadOptions | None = None,
    farm_options: Mapping[str, ReadOptions] | None = None,
) -> Fleet:
    """Read a clean wide table: ISO times first, then a column per farm in MW."""
    frame = source if isinstance(source, pd.DataFrame) else pd.read_csv(source, index_col=0)
    times = pd.to_datetime(frame.index, utc=True).as_unit("s").astype("int64").to_numpy()
    rated = {} if capacities is None else pd.read_csv(capacities, index_col=0).iloc[:, 0].to_dict()
    step = int(np.diff(times).min())
    return Fleet(
        tuple(
            FarmData(name, times, frame[name].to_numpy(), step, rated.get(name))
            for name in frame.columns
        )
    )


def load_farm(
    source: str | Path | pd.DataFrame,
    name: str,
    options: ReadOptions | None = None,
    *,
    capacity: float | None = None,
    step: int | None = None,
    require_timezone: bool = False,
) -> Fleet:
    """Read one farm. `capacity` is in MW; `step` is the federation's, in seconds."""
    farms = load_fleet(source, options=options).farms
    farm = next((each for each in farms if each.name == name), farms[0])
    return Fleet((resample(replace(farm, name=name, capacity=capacity), step or farm.step),))
