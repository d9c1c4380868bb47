"""What the coordinator keeps of its fit, forecasts and service. None of it is a farm's."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.server.summary import FORMAT, SUMMARY
from flwr_vertical_gmm.files import write_atomically
from flwr_vertical_gmm.formats import as_dataclass, require_version
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.settings.parsing import settings_from

T = TypeVar("T")
_SERVED, _SERVED_VERSION = "served.json", 2
_SERVICE, _SERVICE_VERSION = "service.json", 1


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
    helpers: list[str]

    @property
    def members(self) -> list[str]:
        return [*self.farms, *self.helpers]


class LastFit(NamedTuple):
    settings: Settings
    outline: Outline
    summary: dict[str, Any]

    @classmethod
    def load(cls, folder: Path) -> "LastFit":
        if not (path := folder / SUMMARY).exists():
            raise InputError("No fit has finished yet. Run `vgmm coordinator fit` first.")
        summary = _read(path, FORMAT.version, "Restore it from a backup, or fit again.")
        outline = _checked(path, summary, Outline)
        return cls(settings_from(outline.settings), outline, summary)


@dataclass(frozen=True)
class Owed:
    """An issue time that is to be asked for again.

    Attributes:
        absent: The farms that got no forecast because they did not take part.
        answered: Whether the others got one. They did not if no farm had values.
    """

    time: int
    absent: list[str]
    answered: bool


@dataclass(frozen=True)
class Served:
    """How far the forecasts have got. Times are in seconds since 1970.

    Attributes:
        until: The last issue time that was asked for.
        absent: Why each of the model's members that did not take part then did not.
        newest: The last issue time at which a farm got a forecast.
    """

    until: int
    absent: dict[str, str]
    newest: int | None = None
    owed: list[Owed] = field(default_factory=list)

    def save(self, folder: Path) -> None:
        _write(folder / _SERVED, _SERVED_VERSION, asdict(self))

    @classmethod
    def load(cls, folder: Path) -> "Served | None":
        if not (path := folder / _SERVED).exists():
            return None
        fields = _read(path, _SERVED_VERSION, "Delete it: no forecast is written twice.")
        if fields["format_version"] == 1:
            fields["newest"] = fields.get("until")
        return _checked(path, fields, cls)


@dataclass
class ServiceRecord:
    """What the forecast service tells `status`, and remembers over a restart.

    Attributes:
        delay: The seconds from an interval's end to its forecast.
        failure: Why the last try to forecast failed. It is empty if that try did not.
        refit_failure: The same for the last scheduled refit.
        refit_tried: When that refit began, in seconds since 1970.
        refit_unfinished: Whether the folder's checkpoint, if there is one, is that refit's.
    """

    delay: float = 0
    failures: int = 0
    failure: str = ""
    refit_failures: int = 0
    refit_failure: str = ""
    refit_tried: int = 0
    refit_unfinished: bool = False

    def save(self, folder: Path) -> None:
        _write(folder / _SERVICE, _SERVICE_VERSION, asdict(self))

    @classmethod
    def load(cls, folder: Path) -> "ServiceRecord":
        if not (path := folder / _SERVICE).exists():
            return cls()
        remedy = "Delete it: only the counts of failures are lost."
        return _checked(path, _read(path, _SERVICE_VERSION, remedy), cls)


def _write(path: Path, version: int, fields: dict[str, Any]) -> None:
    write_atomically(path, json.dumps({"format_version": version, **fields}, indent=2) + "\n")


def _read(path: Path, latest: int, remedy: str) -> dict[str, Any]:
    try:
        fields = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict) or type(fields.get("format_version")) is not int:
        raise InputError(f"{path} is damaged. {remedy}")
    require_version(path, fields["format_version"], latest)
    return fields


def _checked(path: Path, fields: dict[str, Any], kind: type[T]) -> T:
    try:
        return as_dataclass(kind, fields)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
