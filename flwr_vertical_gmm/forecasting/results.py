"""What a simulated farm leaves in its own folder."""

from collections.abc import Sequence
from pathlib import Path

from flwr_vertical_gmm.forecasting import scorecard
from flwr_vertical_gmm.forecasting.assessment import assess
from flwr_vertical_gmm.forecasting.forecast_file import write_forecast
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.tables import Answer


def save_results(
    folder: Path, forecaster: Forecaster, model: FarmModel, answers: Sequence[Answer]
) -> None:
    """Write `forecast.csv` and the farm's own scores of it, `scores.json`."""
    rows = write_forecast(folder / "forecast.csv", forecaster.forecast(model, answers))
    assess(forecaster, model, rows).save(folder / scorecard.FILE_NAME)
