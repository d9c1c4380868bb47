"""What the coordinator keeps of its last fit and its last forecasts. None of it is a farm's."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

from flwr_vertical_gmm.deploy.documents import FORMAT_VERSION, validated
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.files import write_atomically
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.settings.parsing import settings_from
from flwr_vertical_gmm.simulation.results import SUMMARY

_SERVED = "served.json"


@dataclass(frozen=True)
class Outline:
    """The part of `summary.json` that later runs and the status go by."""

    settings: dict[str, dict[str, Any]]
    farms: list[str]
    rows: int
    n_components: int
    threshold: int
    n_iter: int
    converged: bool


class LastFit(NamedTuple):
    settings: Settings
    outline: Outline
    summary: dict[str, Any]

    @classmethod
    def load(cls, folder: Path) -> "LastFit":
        if not (path := folder / SUMMARY).exists():
            raise InputError("No fit has finished yet. Run `vgmm coordinator fit` first.")
        summary = _read(path, "Restore it from a backup, or fit again.")
        needed = summary.keys() & {"format_version", *Outline.__annotations__}
        outline = validated(path, {key: summary[key] for key in needed}, Outline)
        return cls(settings_from(outline.settings), outline, summary)


@dataclass(frozen=True)
class Served:
    """The newest forecasts.

    Attributes:
        until: The last issue time that was served, in seconds since 1970.
        absent: Why each admitted node that did not take part did not.
    """

    until: int
    absent: dict[str, str]

    def save(self, folder: Path) -> None:
        fields = {"format_version": FORMAT_VERSION, **asdict(self)}
        write_atomically(folder / _SERVED, json.dumps(fields, indent=2) + "\n")

    @classmethod
    def load(cls, folder: Path) -> "Served | None":
        if not (path := folder / _SERVED).exists():
            return None
        return validated(path, _read(path, "Delete it: no forecast is written twice."), cls)


def _read(path: Path, remedy: str) -> dict[str, Any]:
    try:
        fields = json.loads(path.read_bytes())
    except ValueError:
        fields = None
    if not isinstance(fields, dict):
        raise InputError(f"{path} is damaged. {remedy}")
    return fields
