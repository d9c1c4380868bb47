"""A simulation's output folder. It appears whole or not at all."""

import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from datetime import UTC, datetime
from math import isfinite
from pathlib import Path
from typing import Any

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.holdings import FarmHolding
from flwr_vertical_gmm.federation.strategy import VerticalGMMStrategy
from flwr_vertical_gmm.files import write_atomically
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.tables import Answer

SUMMARY_VERSION = 1
FARMS, SUMMARY, REPORT, FORECASTS = "farms", "summary.json", "report.html", "forecast.csv"
_RESULTS = (FARMS, REPORT, SUMMARY)


class ScoredHolding(FarmHolding):
    """A farm whose record covers the test period, so that it can score its own forecasts."""

    def receive(self, model: FarmModel, answers: Sequence[Answer]) -> None:
        from flwr_vertical_gmm.forecasting.results import save_results

        save_results(self.forecast_file.parent, self.forecaster(), model, answers)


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


def write_summary(folder: Path, strategy: VerticalGMMStrategy, **more: Any) -> None:
    outcome = strategy.outcome
    summary = {
        "format_version": SUMMARY_VERSION,
        "synthetic": strategy.settings.data.source is None,
        "settings": asdict(strategy.settings),
        **vars(outcome),
        "lower_bound": outcome.lower_bound if isfinite(outcome.lower_bound) else None,
        "rounds": [each._asdict() for each in outcome.rounds],
        **strategy.traffic(),
        **more,
    }
    write_atomically(folder / SUMMARY, json.dumps(summary, indent=2, ensure_ascii=False) + "\n")


def read_summary(folder: Path) -> dict[str, Any]:
    summary: dict[str, Any] = json.loads((folder / SUMMARY).read_bytes())
    return summary
