"""A simulation's output folder. It appears whole or not at all."""

import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.farm_columns import Answer
from flwr_vertical_gmm.federation.node.holdings import FarmHolding
from flwr_vertical_gmm.federation.server.summary import SUMMARY, read_summary
from flwr_vertical_gmm.files import file_name, write_atomically
from flwr_vertical_gmm.model import FarmModel

if TYPE_CHECKING:
    from flwr_vertical_gmm.forecasting.scoring.scorecard import Scorecard

FARMS, REPORT, FORECASTS = "farms", "report.html", "forecast.csv"
_RESULTS = (FARMS, REPORT, SUMMARY)


class ScoredHolding(FarmHolding):
    """A farm whose record covers the test period, so that it can score its own forecasts."""

    def receive(self, model: FarmModel, answers: Sequence[Answer]) -> None:
        from flwr_vertical_gmm.forecasting.results import save_results

        save_results(self.forecast_file.parent, self.forecaster(), model, answers)


def amend_summary(folder: Path, **fields: Any) -> None:
    """Add what the simulation knows and the strategy does not."""
    text = json.dumps(read_summary(folder) | fields, indent=2, ensure_ascii=False)
    write_atomically(folder / SUMMARY, text + "\n")


def scorecard_of(out: Path, farm: str) -> "Scorecard":
    from flwr_vertical_gmm.forecasting.scoring.scorecard import FILE_NAME, Scorecard

    return Scorecard.load(out / FARMS / file_name(farm) / FILE_NAME)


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
