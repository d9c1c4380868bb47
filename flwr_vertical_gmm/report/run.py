"""Reading what a simulation left in its folder."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.server.outcome import Round
from flwr_vertical_gmm.forecasting.contributions import Contributions, contributions
from flwr_vertical_gmm.forecasting.scoring.scorecard import FILE_NAME, Scorecard
from flwr_vertical_gmm.forecasting.versioned import read_versioned
from flwr_vertical_gmm.model import FarmModel

_SUMMARY_VERSION = 1


@dataclass(frozen=True)
class NodeBytes:
    up: int
    down: int


@dataclass(frozen=True)
class Summary:
    """The parts of `summary.json` that the report shows."""

    synthetic: bool
    settings: dict[str, Any]
    farms: list[str]
    rows: int
    n_components: int
    rounds: list[Round]
    converged: bool
    n_iter: int
    exchanges: int
    bytes: dict[str, NodeBytes]


def read_run(folder: Path) -> tuple[Summary, list[Scorecard]]:
    """The summary, and the scores of its farms in its order."""
    summary = _read_summary(folder / "summary.json")
    cards = map(Scorecard.load, sorted(folder.glob(f"farms/*/{FILE_NAME}")))
    by_name = {card.name: card for card in cards}
    if absent := [name for name in summary.farms if name not in by_name]:
        raise InputError(
            f"{folder} holds no scores of the farm {absent[0]!r}. Run vgmm simulate to its end."
        )
    return summary, [by_name[name] for name in summary.farms]


def read_contributions(folder: Path) -> Contributions | None:
    """Who helps whom, from any farm's copy of the model. None if the folder has none."""
    path = min(folder.glob("farms/*/model.npz"), default=None)
    return None if path is None else contributions(FarmModel.load(path))


def _read_summary(path: Path) -> Summary:
    if not path.is_file():
        raise InputError(f"There is no {path}. Give a folder that vgmm simulate has written.")
    return read_versioned(path, Summary, _SUMMARY_VERSION, "summary of a run")
