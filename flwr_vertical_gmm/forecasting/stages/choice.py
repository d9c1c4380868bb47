"""What every local stage offers, and the way from what a user wrote to one."""

from pathlib import Path
from typing import Protocol

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.farm_columns import Arrays
from flwr_vertical_gmm.forecasting.scale import Scale
from flwr_vertical_gmm.forecasting.series import Series
from flwr_vertical_gmm.forecasting.stages.outside import OutsideFile, OutsideForecast
from flwr_vertical_gmm.forecasting.stages.plain import PlainStage
from flwr_vertical_gmm.forecasting.stages.quantile import QuantileStage
from flwr_vertical_gmm.settings import LayoutSettings

StageChoice = str | OutsideForecast | None

# Models hold the stage's arrays. Whatever changes their meaning needs a new version.
STAGE_VERSION = 2
_FILE, _OBJECT = "file:", "object"


class Stage(Protocol):
    """A stage holds no state: `fit` returns plain arrays, and the other methods take them back."""

    @property
    def name(self) -> str: ...

    def width(self, farm: FarmData, layout: LayoutSettings) -> int:
        """The number of columns from `given`. It follows from configuration, never from values."""

    def fit(self, training: Series, times: Integers, layout: LayoutSettings) -> Arrays:
        """Learn from the rows at `times`, which have a present value and the anchors' outcomes."""

    def usual_spreads(self, fitted: Arrays, layout: LayoutSettings) -> Floats:
        """(width,) how much each column of a row varies at a farm that runs as usual."""

    def given(
        self, fitted: Arrays, series: Series, times: Integers, layout: LayoutSettings
    ) -> Floats:
        """(n, g) the columns of the rows at `times` that are never targets, NaN if unknown."""

    def targets(self, fitted: Arrays, series: Series, times: Integers, steps: Integers) -> Floats:
        """(n, K) the columns that stand for the output that many steps after each time."""

    def scale(self, fitted: Arrays, series: Series, times: Integers, horizons: Integers) -> Scale:
        """What the target columns stand for at these issue times."""

    def implied_now(self, fitted: Arrays, series: Series, times: Integers) -> Floats:
        """(n,) the angle that the farm's other inputs suggest at these times, NaN with none."""

    def notes(
        self, fitted: Arrays, series: Series, times: Integers, horizons: Integers
    ) -> list[str]:
        """What the farm's owner should know about the stage's forecasts at these issue times."""


_BUILT_IN: dict[str, Stage] = {
    "none": PlainStage("none", angular=False),
    "arcsine": PlainStage("arcsine", angular=True),
    "quantile": QuantileStage(),
}


def chosen_stage(farm: FarmData, choice: StageChoice, layout: LayoutSettings) -> Stage:
    """The stage to fit."""
    if choice is None:
        choice = layout.stage
    if choice == "auto":
        choice = "quantile" if layout.periods is None else "none"
    return _stage(farm, choice)


def gives_scores(stage: Stage) -> bool:
    """Whether its target columns are normal scores under the farm's own forecast."""
    return not isinstance(stage, PlainStage)


def usual_spreads(local: Arrays, layout: LayoutSettings, width: int) -> Floats:
    """(width,) those of a fitted stage's columns. Zeros if they come from no stage of ours."""
    if "stage" not in local or not local.get("training_rows", 1):
        return np.zeros(width)
    stage = _BUILT_IN.get(str(local["stage"]), _BUILT_IN["quantile"])
    return (
        spreads if len(spreads := stage.usual_spreads(local, layout)) == width else np.zeros(width)
    )


def stage_record(stage: Stage) -> Arrays:
    return {"stage": np.array(stage.name), "stage_version": np.array(STAGE_VERSION)}


def fitted_stage(farm: FarmData, choice: StageChoice, local: Arrays) -> Stage:
    """The stage that a model was fitted with. `choice` only says where an outside forecast is."""
    if "stage" not in local or int(local.get("stage_version", 1)) > STAGE_VERSION:
        raise InputError(
            f"Farm {farm.name!r}: its model holds no local stage that this release knows. "
            "Upgrade flwr-vertical-gmm, or fit again."
        )
    name = str(local["stage"])
    if name in _BUILT_IN:
        return _BUILT_IN[name]
    if choice is not None and (not isinstance(choice, str) or choice.startswith(_FILE)):
        return _stage(farm, choice)
    if name == _OBJECT:
        raise InputError(
            f"Farm {farm.name!r}: its model was fitted with a Python object as its local stage. "
            "Give that object, or a file of its forecasts, as the stage again."
        )
    return _stage(farm, name)


def _stage(farm: FarmData, choice: str | OutsideForecast) -> Stage:
    if isinstance(choice, OutsideForecast):
        return QuantileStage(_OBJECT, choice)
    if not isinstance(choice, str):
        raise InputError(
            f"Farm {farm.name!r}: a {type(choice).__name__} cannot be a local stage. "
            "Give a name, or an object with `levels` and `predict(issue_times, target_times)`."
        )
    if choice.startswith(_FILE):
        path = Path(choice.removeprefix(_FILE)).expanduser().absolute()
        return QuantileStage(
            f"{_FILE}{path}", OutsideFile(farm.name, path, farm.unit, farm.forecast_read)
        )
    if choice not in _BUILT_IN:
        raise InputError(
            f"Farm {farm.name!r}: there is no local stage {choice!r}. "
            f"Give auto, {', '.join(_BUILT_IN)} or file:PATH."
        )
    return _BUILT_IN[choice]
