"""`summary.json`: a fit's settings, outcome and traffic. It holds nothing of any farm's data.

Its keys are the fields of `Summary` and of `FitOutcome`, and those of the strategy's `traffic`. In
a simulation the traffic and the `seconds` are those of the whole run, and `fit` has them for the
first fit alone. A simulation also adds each farm's `training_rows`, and the `default_refusals` that
a node with the default policy would have given.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from math import isfinite
from pathlib import Path
from typing import Any

from flwr_vertical_gmm.federation.server.outcome import Round
from flwr_vertical_gmm.federation.server.strategy import VerticalGMMStrategy
from flwr_vertical_gmm.formats import Format
from flwr_vertical_gmm.settings import LayoutSettings

SUMMARY = "summary.json"
FORMAT = Format("summary of a run", 1, "Restore it from a backup, or fit again.")
# JSON has no NaN and no infinity.
_FIGURES = ("lower_bound", "log_likelihood", "bic", "aic")


@dataclass(frozen=True)
class Summary:
    """The fields that later runs, the status and the report go by.

    Attributes:
        owners: Each farm's node. Before release 0.3 every farm was a node of its own name.
        bytes: For each node, its payloads' bytes `up` and `down`.
        refits: In a backtest, the fits that followed this one.
        held_back: Whether it has one component only because the ledgers had no room for two.
    """

    synthetic: bool
    settings: dict[str, dict[str, Any]]
    farms: list[str]
    helpers: list[str]
    threshold: int
    rows: int
    n_components: int
    n_iter: int
    converged: bool
    rounds: list[Round]
    exchanges: int
    bytes: dict[str, dict[str, int]]
    owners: dict[str, str] = field(default_factory=dict)
    on_shares: bool = False
    held_back: bool = False
    refits: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def load(cls, folder: Path) -> "Summary":
        stored = FORMAT.load(folder / SUMMARY, cls)
        return replace(stored, owners={k: stored.owners.get(k, k) for k in stored.farms})

    @property
    def members(self) -> list[str]:
        """The names of all the fit's nodes."""
        return [*dict.fromkeys(self.owners.values()), *self.helpers]


def write_summary(folder: Path, strategy: VerticalGMMStrategy, **more: Any) -> None:
    outcome, job = strategy.outcome, strategy.job.settings
    summary = {
        "synthetic": strategy.settings.data.source is None,
        "settings": asdict(job),
        **vars(outcome),
        **{key: None for key in _FIGURES if not isfinite(getattr(outcome, key))},
        "rounds": [each._asdict() for each in outcome.rounds],
        **strategy.traffic(),
    }
    FORMAT.write(folder / SUMMARY, summary | more)


def refit_entry(layout: LayoutSettings, rows: int) -> dict[str, Any]:
    """For a backtest's list `refits`."""
    return {"start": layout.start, "end": layout.end, "rows": rows}


def added_traffic(runs: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    """What several strategies' `traffic` comes to."""
    runs, sent = list(runs), dict[str, Counter[str]]()
    for run in runs:
        for node, counts in run["bytes"].items():
            sent.setdefault(node, Counter()).update(counts)
    return {
        "exchanges": sum(run["exchanges"] for run in runs),
        "largest_message": max(run["largest_message"] for run in runs),
        "bytes": {node: dict(counts) for node, counts in sent.items()},
    }


def read_summary(folder: Path) -> dict[str, Any]:
    with FORMAT.opened(folder / SUMMARY) as fields:
        return fields


def amend_summary(folder: Path, **fields: Any) -> None:
    """Add what a simulation knows and the strategy does not."""
    FORMAT.write(folder / SUMMARY, read_summary(folder) | fields)
