"""What a node's owner allows. It outranks whatever the coordinator asks for."""

import sys
from dataclasses import dataclass, replace

from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.session import FORECAST, Session
from flwr_vertical_gmm.settings import ProtocolSettings


@dataclass(frozen=True)
class Policy:
    """The defaults suit a deployed farm.

    Attributes:
        protocols: The protocols that the node takes part in.
        min_threshold: None is the protocol's default for the size of the roster.
        min_forecast_noise: The least noise on the forecasts that its values go into.
        min_rows: The fewest common rows that it fits on.
        min_component_rows: The fewest rows in a component, and between two models. None is the
            protocol's default for the widest farm.
        max_payload_bytes: The largest request that it takes, in all its parts.
    """

    protocols: tuple[str, ...] = ("blind",)
    min_threshold: int | None = None
    min_forecast_noise: float = 0.1
    min_rows: int = 200
    min_component_rows: int | None = None
    max_payload_bytes: int = 2_000_000_000

    @classmethod
    def accepting(cls, protocol: str) -> "Policy":
        """For a simulation, whose user is every farm's owner and has chosen the settings."""
        return cls((protocol,), 0, 0.0, 0, 0, sys.maxsize)

    def check_terms(self, settings: ProtocolSettings, nodes: int, purpose: str) -> None:
        if settings.name not in self.protocols:
            raise RefusalError(
                f"Its policy does not allow the protocol {settings.name!r}. "
                f"Use {' or '.join(self.protocols)}."
            )
        protocol = protocol_named(settings.name)
        if protocol.exposure:
            return  # An owner who allows this has no privacy left for the other limits to keep.
        usual = protocol.threshold(replace(settings, threshold=None), nodes)
        least = usual if self.min_threshold is None else self.min_threshold
        _require("threshold", protocol.threshold(settings, nodes), least)
        if purpose == FORECAST:
            _require("forecast noise", protocol.forecast_noise(settings), self.min_forecast_noise)

    def check_rows(self, rows: int) -> None:
        _require("number of common rows", rows, self.min_rows)

    def check_components(self, session: Session, smallest: float) -> None:
        if smallest < (least := self._smallest_group(session)):
            raise RefusalError(
                f"A component holds fewer than the {least} rows that its policy requires. "
                "Use fewer components."
            )

    def check_change(self, session: Session, changed: int) -> None:
        """Two models differ by the sums of the rows between them, as a component would show."""
        if 0 < changed < (least := self._smallest_group(session)):
            raise RefusalError(
                f"Only {changed} rows differ from those of an earlier model, and the two together "
                f"would expose them. Wait until {least} differ, or train on the same period."
            )

    def _smallest_group(self, session: Session) -> int:
        if self.min_component_rows is not None:
            return self.min_component_rows
        return protocol_named(session.settings.protocol.name).least_component_rows(session)


def _require(what: str, value: float, least: float) -> None:
    if value < least:
        raise RefusalError(
            f"The {what} is {value}, and its policy requires at least {least}. "
            "Raise it, or ask the node's owner to change the policy."
        )
