"""A deployed owner's report, from nothing but its own files."""

from collections.abc import Callable, Sequence
from pathlib import Path

from flwr_vertical_gmm.deploy.node.farm_folder import NOT_IN_MODEL, about
from flwr_vertical_gmm.deploy.node.farm_source import sources_of
from flwr_vertical_gmm.deploy.node.folder import NodeFolder
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.policy import Policy
from flwr_vertical_gmm.files import write_atomically
from flwr_vertical_gmm.forecasting.contributions import contributions
from flwr_vertical_gmm.forecasting.forecast_file import read_forecast
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.scoring.assessment import FarmFiles, assess_owner
from flwr_vertical_gmm.forecasting.scoring.comparing import Scoring
from flwr_vertical_gmm.forecasting.stages.implied import uses_weather
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.notices import Caution
from flwr_vertical_gmm.report.findings import further, headline
from flwr_vertical_gmm.report.page import render


def write_own_report(
    out: Path,
    farms: Sequence[FarmFiles],
    tell: Callable[[str], None],
    policy: Policy | None,
    only: str | None = None,
    scoring: Scoring | None = None,
) -> str:
    """Score one owner's farms, write their page, and return its headline.

    Each forecaster must hold its farm's output and weather from the start of training. With
    `only`, the other farms count in the owner's own fleet, and are not shown.
    """
    cards = [
        card
        for card in assess_owner(farms, scoring=scoring or Scoring())
        if only in (None, card.name)
    ]
    for note in (note for card in cards for note in card.notes):
        tell(Caution(note))
    model = farms[0].model
    shown = policy.exposures(model) if policy else []
    exposures = {model.owners[model.name]: shown} if shown else None
    write_atomically(out, render(cards, None, contributions(model), exposures))
    return "\n".join(filter(None, [headline(cards, None), *further(cards, ())]))


def files_of(
    node: NodeFolder, model: FarmModel, names: Sequence[str], tell: Callable[[str], None]
) -> list[FarmFiles]:
    """Those of the node's farms that can be scored. It is an error if a node's only one cannot."""
    found: list[FarmFiles] = []
    notices: list[str] = []
    for name, source in sources_of({name: node.farms[name] for name in names}).items():
        farm = source.farm
        try:
            own = FarmModel.load(farm.model_file) if farm.model_file.exists() else None
            if own is None or own.fingerprint != model.fingerprint or name not in own.owners:
                raise InputError(NOT_IN_MODEL)
            fleet = source.whole()
            forecaster = Forecaster(fleet.farms[0], farm.stage, farm.config.tracking)
            found.append(checked(FarmFiles(forecaster, own, farm.forecast_file)))
            notices += fleet.notices
        except (InputError, OSError) as error:
            if len(node.farms) == 1:
                raise
            notices.append(Caution(about(name, f"it is left out. {error}", node.farms)))
    for notice in dict.fromkeys(notices):
        tell(notice)
    return found


def checked(files: FarmFiles) -> FarmFiles:
    """Refuse files that do not belong together."""
    model, step = files.model, files.model.layout.step_seconds
    files.forecaster.series(model)
    if files.forecast_file.exists():
        rows = read_forecast(files.forecast_file)
        if (rows.target_times != rows.issue_times + step * rows.horizons).any():
            raise InputError(
                f"{files.forecast_file}: its horizons do not count the model's steps of {step} s. "
                "Give the forecast file that belongs to this model."
            )
    if uses_weather(model.local) and files.forecaster.farm.weather is None:
        raise InputError(
            f"Farm {model.name!r}: its model was fitted with weather, and without it the gain by "
            "joining would be overstated. Give the weather runs too."
        )
    return files
