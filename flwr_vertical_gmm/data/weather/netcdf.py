"""The weather in a NetCDF file as a table, read through xarray.

A grid has too many cells to become text, so its points and members are averaged here.
"""

import io
import warnings
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd

from flwr_vertical_gmm.data import limits
from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.columns.finding import bare
from flwr_vertical_gmm.data.files.sources import File
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.weather.checks import coded, missing_remedy
from flwr_vertical_gmm.data.weather.wind import MEMBER, averaged
from flwr_vertical_gmm.errors import InputError

_STANDARD_NAMES = {"forecast_reference_time": "issue_time", "forecast_period": "lead"}


def netcdf_frame(file: File, options: ReadOptions, notices: list[str]) -> pd.DataFrame:
    engine = "scipy" if file.content.startswith(b"CDF") else "h5netcdf"
    try:
        import xarray

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern attributes that are not used.
            content = io.BytesIO(file.content)
            with xarray.open_dataset(
                content, engine=engine, decode_timedelta=False, decode_coords="all"
            ) as dataset:
                return _frame(file.name, dataset, options, notices)
    except ImportError as error:
        raise InputError(
            f"{file.name}: it is NetCDF, which needs an extra. "
            "Run pip install 'flwr-vertical-gmm[netcdf]'."
        ) from error
    except InputError:
        raise
    except Exception as error:  # The engines have no error class of their own for a damaged file.
        raise InputError(
            f"{file.name}: the NetCDF file cannot be opened ({error}). Fetch it again."
        ) from error


def _frame(place: str, dataset: Any, options: ReadOptions, notices: list[str]) -> pd.DataFrame:
    # A dimension that an option picks from, or whose points may be farms, stays in the table.
    picked = [bare(each.partition("=")[0]) for each in (*options.where, options.farm_column or "")]
    picked += ["station", "station_id", "location"]
    kept = {
        dimension
        for name, each in dataset.variables.items()
        if each.dtype.kind in "OSU" or names.matches(str(name), picked)
        for dimension in each.dims
    }
    over = [d for d in dataset.sizes if d not in kept and MEMBER.fitting([str(d)])]
    if several := [str(each) for each in over if dataset.sizes[each] > 1]:
        notices.append(f"Values in NetCDF were averaged over {names.listed(several)}.")
    means = dataset.drop_dims(over)
    for name, variable in dataset.data_vars.items():
        limits.check(place, variable.size, limits.CELLS, "values in a variable")
        if own := [each for each in over if each in variable.dims]:
            variable = variable.where(~variable.isin(_numbers(options.missing)))
            if (odd := coded(_label(variable), variable.values)).any():
                code = f"{variable.values[odd][0]:g}"
                raise InputError(f"{place}: {code} in {str(name)!r} {missing_remedy(code)}")
            means[name] = averaged(_label(variable), variable, methodcaller("mean", own))
            means[name].attrs = variable.attrs
    used = {dimension for each in means.data_vars.values() for dimension in each.dims}
    means = means.drop_dims([each for each in means.sizes if each not in used])
    means = means if used else means.expand_dims("_")
    limits.check_shape(place, int(np.prod(list(means.sizes.values()))), len(means.variables))
    frame: pd.DataFrame = means.to_dataframe().reset_index(drop=not used)
    for name in frame.select_dtypes("datetime"):  # As the CF conventions have it.
        frame[name] = frame[name].dt.tz_localize("UTC")
    for name in [each for each in frame if each in means and means[each].dtype.kind == "S"]:
        frame[name] = frame[name].str.decode("utf-8")
    return frame.rename(columns={name: _label(means[name]) for name in means.variables})


def _label(variable: Any) -> str:
    name = _STANDARD_NAMES.get(variable.attrs.get("standard_name"), variable.name)
    return f"{name} ({unit})" if (unit := variable.attrs.get("units")) else str(name)


def _numbers(texts: list[str]) -> list[float]:
    """As doubles and as singles, since 99.9 is another number in each."""
    numbers = pd.to_numeric(pd.Series(texts, dtype=str), errors="coerce").to_numpy(np.float64)
    return [*numbers, *numbers.astype(np.float32)]
