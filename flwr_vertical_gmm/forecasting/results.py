"""What a simulated farm leaves in its own folder."""

from collections.abc import Sequence
from pathlib import Path

from flwr_vertical_gmm.farm_columns import Answer
from flwr_vertical_gmm.forecasting.forecast_file import write_forecast
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.scoring import scorecard
from flwr_vertical_gmm.forecasting.scoring.assessment import assess
from flwr_vertical_gmm.model import FarmModel


def save_results(
    folder: Path, forecaster: Forecaster, model: FarmModel, answers: Sequence[Answer]
) -> None:
    """Write `forecast.csv` and the farm's own scores of it, `scores.json`."""
    rows = write_forecast(folder / "forecast.csv", forecaster.forecast(model, answers))
    # The farm alone is tracked only if it is tracked in the fleet.
    rival = Forecaster(forecaster.farm, forecaster.stage, forecaster.tracks(model, answers))
    assess(rival, model, rows).save(folder / scorecard.FILE_NAME)
