"""A simulation's output folder. It appears whole or not at all."""

import os
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

from threadpoolctl import threadpool_limits

from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.node.client import MODEL_FILE, PORTFOLIOS_FOLDER
from flwr_vertical_gmm.federation.node.holdings import FarmHolding
from flwr_vertical_gmm.federation.server.summary import SUMMARY
from flwr_vertical_gmm.files import file_name
from flwr_vertical_gmm.forecasting.forecast_file import FORECAST_FILE, Receipt, read_as_written
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.scoring import scorecard
from flwr_vertical_gmm.forecasting.scoring.assessment import FarmFiles, assess_owner
from flwr_vertical_gmm.forecasting.scoring.comparing import Scoring
from flwr_vertical_gmm.forecasting.scoring.portfolios import assess_total
from flwr_vertical_gmm.forecasting.tracking import TRACKING_FILE
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.notices import Caution
from flwr_vertical_gmm.settings import DataSettings, Settings
from flwr_vertical_gmm.simulation.fleet import SimulatedFleet, own_stage

FARMS, REPORT, FORECASTS = "farms", "report.html", FORECAST_FILE
_RESULTS = (FARMS, REPORT, SUMMARY)
# Each thread that scores holds all of a farm's forecasts in memory.
_AT_ONCE = min(os.cpu_count() or 1, 4)


def folder_of(out: Path, farm: str) -> Path:
    return out / FARMS / file_name(farm)


def holding(
    out: Path,
    farm: str,
    load: Callable[[str], FarmData],
    data: DataSettings,
    on_receipt: Callable[[Receipt], None] | None = None,
) -> FarmHolding:
    """A farm that writes its forecasts into `out`. `load` gives a farm by its name."""
    stage, file = own_stage(data.stages, farm), folder_of(out, farm) / FORECASTS
    return FarmHolding(lambda: load(farm), file, stage, data.tracking, on_receipt)


def total_folder(out: Path, portfolio: str) -> Path:
    return out / PORTFOLIOS_FOLDER / file_name(portfolio)


def score(out: Path, fleet: SimulatedFleet, settings: Settings) -> None:
    """Write each farm's `scores.json`, from the files that any runtime has left in `out`."""

    def score_owner(owner: str) -> None:
        farms = [
            _files(out, e, settings.data) for e in fleet.farms if fleet.owners[e.name] == owner
        ]
        for card in assess_owner(farms, read_as_written, _scoring(settings.data)):
            card.save(folder_of(out, card.name) / scorecard.FILE_NAME)

    with threadpool_limits(1), ThreadPoolExecutor(settings.runtime.workers or _AT_ONCE) as pool:
        list(pool.map(score_owner, dict.fromkeys(fleet.owners.values())))


def score_totals(out: Path, fleet: SimulatedFleet, settings: Settings) -> Iterator[Caution]:
    """Write each portfolio's `scores.json`. Yields a warning for each that got no total."""
    for each in fleet.portfolios:
        if not ((folder := total_folder(out, each.name)) / FORECASTS).exists():
            yield Caution(
                f"The portfolio {each.name!r} got no total, since there is no issue time at which "
                "all of its farms have a forecast."
            )
            continue
        farms = {
            e.name: _files(out, e, settings.data) for e in fleet.farms if e.name in each.weights
        }
        assess_total(each, folder, farms, _scoring(settings.data)).save(
            folder / scorecard.FILE_NAME
        )


def _files(out: Path, farm: FarmData, data: DataSettings) -> FarmFiles:
    own, stage = folder_of(out, farm.name), own_stage(data.stages, farm.name)
    forecaster = Forecaster(farm, stage, (own / TRACKING_FILE).exists())
    return FarmFiles(forecaster, FarmModel.load(own / MODEL_FILE), own / FORECASTS)


def _scoring(data: DataSettings) -> Scoring:
    return Scoring.of(data.cost_short, data.cost_long, export=data.export_baselines)


def default_folder() -> Path:
    return Path("runs") / datetime.now(UTC).strftime("%Y%m%d-%H%M%S")


def require_free(out: Path, *, overwrite: bool = False, totals: bool = False) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give a folder for the results.")
    if not overwrite and any(os.path.lexists(out / name) for name in _RESULTS):
        raise InputError(f"{out} already holds results. Choose another folder, or add --overwrite.")
    if totals and os.path.lexists(out / PORTFOLIOS_FOLDER) and not _has_totals(out):
        raise InputError(
            f"{out / PORTFOLIOS_FOLDER} is no earlier result. Choose another folder, or move it."
        )
    if os.path.lexists(out / FARMS) and not (out / SUMMARY).exists():
        raise InputError(
            f"{out / FARMS} has no {SUMMARY} beside it, so it may not be an earlier result. "
            "Choose another folder, or move it away."
        )


def _has_totals(out: Path) -> bool:
    """Whether a run made the folder of portfolios. It may also hold a user's tables of them."""
    return (out / SUMMARY).exists() and any(
        out.glob(f"{PORTFOLIOS_FOLDER}/*/{scorecard.FILE_NAME}")
    )


@contextmanager
def staged(out: Path, *, overwrite: bool, totals: bool = False) -> Iterator[Path]:
    """Yield a folder whose results move into `out` on success. Other files there stay."""
    require_free(out, overwrite=overwrite, totals=totals)
    was_there = out.exists()
    draft = out / f".draft-{os.urandom(4).hex()}"
    draft.mkdir(parents=True)
    try:
        yield draft
        try:
            require_free(out, overwrite=overwrite, totals=totals)
        except InputError:
            kept = draft.rename(out / draft.name.replace(".draft", "run"))
            raise InputError(
                f"Another run wrote to {out} meanwhile. This one is in {kept}."
            ) from None
        for name in [*[PORTFOLIOS_FOLDER] * (totals or _has_totals(out)), *_RESULTS]:
            if os.path.lexists(out / name):
                (out / name).rename(draft / f"replaced-{name}")
            if (draft / name).exists():
                (draft / name).rename(out / name)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        if not was_there and not any(out.iterdir()):
            out.rmdir()
