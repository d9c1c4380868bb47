"""From what a user wrote to a local stage."""

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.forecasting.stages.base import Stage
from flwr_vertical_gmm.forecasting.stages.plain import PlainStage
from flwr_vertical_gmm.settings import LayoutSettings
from flwr_vertical_gmm.tables import Arrays

StageChoice = str | None

_BUILT_IN: dict[str, Stage] = {
    stage.name: stage
    for stage in (PlainStage("none", angular=False), PlainStage("arcsine", angular=True))
}


def chosen_stage(farm: str, choice: StageChoice, layout: LayoutSettings) -> Stage:
    """The stage to fit."""
    choice = choice or layout.stage
    if choice not in _BUILT_IN:
        raise InputError(
            f"Farm {farm!r}: there is no local stage {choice!r}. Give {', '.join(_BUILT_IN)}."
        )
    return _BUILT_IN[choice]


def fitted_stage(farm: str, choice: StageChoice, local: Arrays) -> Stage:
    """The stage that a model was fitted with."""
    return _BUILT_IN[str(local["stage"])]
