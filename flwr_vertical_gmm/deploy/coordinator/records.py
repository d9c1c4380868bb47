"""What the coordinator keeps of its fit, forecasts and service. None of it is a farm's."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import NamedTuple

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.server.summary import SUMMARY, Summary
from flwr_vertical_gmm.formats import Format, as_dataclass
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.settings.parsing import settings_from

_SERVED_FILE, _SERVICE_FILE = "served.json", "service.json"
_SERVED = Format("record of forecasts", 2, "Delete it: no forecast is written twice.")
_SERVICE = Format("record of the service", 2, "Delete it: only the counts of failures are lost.")


class LastFit(NamedTuple):
    settings: Settings
    summary: Summary

    @classmethod
    def load(cls, folder: Path) -> "LastFit":
        if not (folder / SUMMARY).exists():
            raise InputError("No fit has finished yet. Run `vgmm coordinator fit` first.")
        summary = Summary.load(folder)
        return cls(settings_from(summary.settings), summary)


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
        absent: Why each node that did not take part then did not, and each farm that went without
            though its node took part.
        newest: The last issue time at which a farm got a forecast.
    """

    until: int
    absent: dict[str, str]
    newest: int | None = None
    owed: list[Owed] = field(default_factory=list)

    def save(self, folder: Path) -> None:
        _SERVED.write(folder / _SERVED_FILE, asdict(self))

    @classmethod
    def load(cls, folder: Path) -> "Served | None":
        if not (path := folder / _SERVED_FILE).exists():
            return None
        with _SERVED.opened(path) as fields:
            # Version 1 has no `newest`: it served every time that it asked for.
            return as_dataclass(cls, {"newest": fields["until"]} | fields)


@dataclass
class ServiceRecord:
    """What the forecast service tells `status`, and remembers over a restart.

    Attributes:
        delay: The seconds from an interval's end to its forecast.
        failure: Why the last try to forecast failed. It is empty if that try did not.
        refit_failure: The same for the last scheduled refit.
        refit_tried: When that refit began, in seconds since 1970.
        refit_unfinished: Whether the folder's checkpoint, if there is one, is that refit's.
        refit_broke: Whether a scheduled refit has broken down since the model was fitted.
        stranded: Whether a member lacks the model, and so gets no forecasts until the next fit.
    """

    delay: float = 0
    failures: int = 0
    failure: str = ""
    refit_failures: int = 0
    refit_failure: str = ""
    refit_tried: int = 0
    refit_unfinished: bool = False
    refit_broke: bool = False
    stranded: bool = False

    def save(self, folder: Path) -> None:
        _SERVICE.write(folder / _SERVICE_FILE, asdict(self))

    @classmethod
    def load(cls, folder: Path) -> "ServiceRecord":
        path = folder / _SERVICE_FILE
        return _SERVICE.load(path, cls) if path.exists() else cls()
