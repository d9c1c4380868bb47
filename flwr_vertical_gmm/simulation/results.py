"""A simulation's output folder. It appears whole or not at all."""

import os
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.node.client import MODEL_FILE
from flwr_vertical_gmm.federation.node.holdings import FarmHolding
from flwr_vertical_gmm.federation.server.summary import SUMMARY
from flwr_vertical_gmm.files import file_name
from flwr_vertical_gmm.forecasting.forecast_file import COLUMNS, LEVELS, Quantiles, Receipt
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.scoring import scorecard
from flwr_vertical_gmm.forecasting.scoring.assessment import FarmFiles, assess_owner
from flwr_vertical_gmm.forecasting.tracking import TRACKING_FILE
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.settings import DataSettings, Settings
from flwr_vertical_gmm.simulation.fleet import SimulatedFleet, own_stage

FARMS, REPORT, FORECASTS = "farms", "report.html", "forecast.csv"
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


def score(out: Path, fleet: SimulatedFleet, settings: Settings) -> None:
    """Write each farm's `scores.json`, from the files that any runtime has left in `out`."""

    def files_of(farm: FarmData) -> FarmFiles:
        own, stage = folder_of(out, farm.name), own_stage(settings.data.stages, farm.name)
        forecaster = Forecaster(farm, stage, (own / TRACKING_FILE).exists())
        return FarmFiles(forecaster, FarmModel.load(own / MODEL_FILE), own / FORECASTS)

    def score_owner(owner: str) -> None:
        farms = [files_of(farm) for farm in fleet.farms if fleet.owners[farm.name] == owner]
        for card in assess_owner(farms, _as_written):
            card.save(folder_of(out, card.name) / scorecard.FILE_NAME)

    with threadpool_limits(1), ThreadPoolExecutor(settings.runtime.workers or _AT_ONCE) as pool:
        list(pool.map(score_owner, dict.fromkeys(fleet.owners.values())))


def _as_written(path: Path) -> Quantiles:
    """A file that this run wrote needs no checks, and may pass the limits on a user's files."""
    import pyarrow as pa
    from pyarrow import csv

    time = pa.timestamp("s", "UTC")
    kinds = dict(zip(COLUMNS, [time, time, pa.int64(), *[pa.float64()] * len(LEVELS)], strict=True))
    table = csv.read_csv(path, convert_options=csv.ConvertOptions(column_types=kinds))
    issued, targets, horizons = (np.asarray(each.cast(pa.int64())) for each in table.columns[:3])
    return Quantiles(issued, targets, horizons, np.column_stack(table.columns[3:]))


def default_folder() -> Path:
    return Path("runs") / datetime.now(UTC).strftime("%Y%m%d-%H%M%S")


def require_free(out: Path, *, overwrite: bool = False) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give a folder for the results.")
    if not overwrite and any(os.path.lexists(out / name) for name in _RESULTS):
        raise InputError(f"{out} already holds results. Choose another folder, or add --overwrite.")
    if os.path.lexists(out / FARMS) and not (out / SUMMARY).exists():
        raise InputError(
            f"{out / FARMS} has no {SUMMARY} beside it, so it may not be an earlier result. "
            "Choose another folder, or move it away."
        )


@contextmanager
def staged(out: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield a folder whose results move into `out` on success. Other files there stay."""
    require_free(out, overwrite=overwrite)
    was_there = out.exists()
    draft = out / f".draft-{os.urandom(4).hex()}"
    draft.mkdir(parents=True)
    try:
        yield draft
        try:
            require_free(out, overwrite=overwrite)
        except InputError:
            kept = draft.rename(out / draft.name.replace(".draft", "run"))
            raise InputError(
                f"Another run wrote to {out} meanwhile. This one is in {kept}."
            ) from None
        for name in _RESULTS:
            if os.path.lexists(out / name):
                (out / name).rename(draft / f"replaced-{name}")
            if (draft / name).exists():
                (draft / name).rename(out / name)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        if not was_there and not any(out.iterdir()):
            out.rmdir()
