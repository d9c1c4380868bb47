"""A deployed farm's scores, from nothing but its own files."""

from collections.abc import Callable, Sequence
from pathlib import Path

from flwr_vertical_gmm.data.fleet import load_farm
from flwr_vertical_gmm.data.options import ReadOptions, parse_read_options
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.forecasting.assessment import assess
from flwr_vertical_gmm.forecasting.forecast_file import read_forecast
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.scorecard import Scorecard
from flwr_vertical_gmm.model import FarmModel


def score_files(
    model_file: Path,
    forecast_file: Path,
    data: str,
    read: Sequence[str],
    stage: str | None,
    notice: Callable[[str], None],
) -> Scorecard:
    """`read` holds the reading options for `data`, as `KEY=VALUE`."""
    model, rows = FarmModel.load(model_file), read_forecast(forecast_file)
    step = model.layout.step_seconds
    if (rows.target_times != rows.issue_times + step * rows.horizons).any():
        raise InputError(
            f"{forecast_file}: its horizons do not count the model's steps of {step} s. "
            "Give the forecast file that belongs to this model."
        )
    options, by_farm = parse_read_options(read)
    fleet = load_farm(
        data, model.name, options.overridden_by(by_farm.get(model.name, ReadOptions()))
    )
    for text in fleet.notices:
        notice(text)
    return assess(Forecaster(fleet.farms[0], stage), model, rows)
