"""`summary.json`: a fit's settings, outcome and traffic. It holds nothing of any farm's data."""

import json
from dataclasses import asdict
from math import isfinite
from pathlib import Path
from typing import Any

from flwr_vertical_gmm.federation.server.strategy import VerticalGMMStrategy
from flwr_vertical_gmm.files import write_atomically

SUMMARY, SUMMARY_VERSION = "summary.json", 1
# JSON has no NaN and no infinity.
_FIGURES = ("lower_bound", "log_likelihood", "bic", "aic")


def write_summary(folder: Path, strategy: VerticalGMMStrategy, **more: Any) -> None:
    outcome = strategy.outcome
    summary = {
        "format_version": SUMMARY_VERSION,
        "synthetic": strategy.settings.data.source is None,
        "settings": asdict(strategy.settings),
        **vars(outcome),
        **{key: None for key in _FIGURES if not isfinite(getattr(outcome, key))},
        "rounds": [each._asdict() for each in outcome.rounds],
        **strategy.traffic(),
        **more,
    }
    write_atomically(folder / SUMMARY, json.dumps(summary, indent=2, ensure_ascii=False) + "\n")


def read_summary(folder: Path) -> dict[str, Any]:
    summary: dict[str, Any] = json.loads((folder / SUMMARY).read_bytes())
    return summary
