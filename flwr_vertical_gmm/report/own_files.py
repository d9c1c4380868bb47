"""A deployed farm's report, from nothing but its own files."""

from pathlib import Path

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.files import write_atomically
from flwr_vertical_gmm.forecasting.contributions import contributions
from flwr_vertical_gmm.forecasting.forecast_file import read_forecast
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.scoring.assessment import assess
from flwr_vertical_gmm.forecasting.stages.implied import uses_weather
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.report.findings import headline
from flwr_vertical_gmm.report.page import render


def write_farm_report(
    out: Path, forecaster: Forecaster, model: FarmModel, forecast_file: Path
) -> str:
    """Score a farm's forecast file, write its page, and return the page's headline.

    The forecaster's farm must hold its output, and its weather, from the start of training.
    """
    rows, step = read_forecast(forecast_file), model.layout.step_seconds
    if (rows.target_times != rows.issue_times + step * rows.horizons).any():
        raise InputError(
            f"{forecast_file}: its horizons do not count the model's steps of {step} s. "
            "Give the forecast file that belongs to this model."
        )
    if uses_weather(model.local) and forecaster.farm.weather is None:
        raise InputError(
            f"Farm {model.name!r}: its model was fitted with weather, and without it the gain by "
            "joining would be overstated. Give the weather runs too."
        )
    cards = [assess(forecaster, model, rows)]
    write_atomically(out, render(cards, None, contributions(model)))
    return headline(cards, None)
