"""What a protocol provides: the node's phases, the coordinator's side, and a few facts.

The coordinator's side is written as dialogues. A dialogue yields an `Exchange`, gets every node's
reply back, and returns its result.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.protocols.session import Pass, Session
from flwr_vertical_gmm.protocols.steps import AGAIN, Order, Phase
from flwr_vertical_gmm.secure import sealed_sum
from flwr_vertical_gmm.settings import ProtocolSettings
from flwr_vertical_gmm.wire import Fields

T = TypeVar("T")


class Exchange(NamedTuple):
    """One message to every node: the fields for all, and those for single nodes by index."""

    name: str
    fields: Fields | None = None
    personal: Mapping[int, Fields] | None = None


Dialogue = Generator[Exchange, list[Fields], T]


@dataclass(frozen=True, eq=False)
class Estimate:
    """What the coordinator holds after an M-step. A checkpoint stores exactly this.

    Attributes:
        counts: (J,) the effective rows of each component.
        fields: Whatever the protocol needs to run an E-step or a release, also in a later session.
    """

    counts: Floats
    fields: Fields = field(repr=False)


class Coordinator(ABC):
    """The strategy's side of one session.

    Attributes:
        fullest: After `set_up`, how many rows the farm with the most has.
        smallest: After `set_up`, the fewest rows that the nodes allow in a component.
        expectation: After `set_up`, what to tell the user of a fit that will be slow.
    """

    def __init__(self, session: Session) -> None:
        self.session, self.fullest, self.smallest = session, 0, 0
        self.expectation = ""
        self.warnings: set[str] = set()
        self._sealed_total: Fields = {}

    def relay(
        self,
        phase: type[Phase[Any]],
        fields: Fields | None = None,
        personal: Mapping[int, Fields] | None = None,
    ) -> Dialogue[list[Fields]]:
        """Take the nodes through a phase, whose first step gets the fields. Returns the replies."""
        for name in phase.steps:
            replies = yield from self.take(name, fields, personal)
            fields = personal = None
        return replies

    def take(
        self, name: str, fields: Fields | None = None, personal: Mapping[int, Fields] | None = None
    ) -> Dialogue[list[Fields]]:
        """One step, as often as the nodes want it. A sealed sum goes back with the next step."""
        while True:
            replies = yield Exchange(name, (fields or {}) | self._sealed_total, personal)
            self._sealed_total = sealed_sum.added_up(replies)
            if not all(reply.get(AGAIN) for reply in replies):
                return replies

    @abstractmethod
    def set_up(self) -> Dialogue[None]:
        """Find and prepare the training rows, and give `session` their number."""

    @abstractmethod
    def m_step(self, plan: Pass, start: int | None) -> Dialogue[Estimate]:
        """Estimate from the last E-step's responsibilities, or from the start of that number."""

    @abstractmethod
    def e_step(self, plan: Pass, estimate: Estimate | None) -> Dialogue[float | None]:
        """The mean log-likelihood of `estimate`, or of the model that the nodes hold.

        There is none in k-means, nor from nodes that do not trust the coordinator.
        """

    @abstractmethod
    def release(self, plan: Pass, estimate: Estimate) -> Dialogue[list[Fields]]:
        """Have every node keep the model. Returns their replies to that."""

    @abstractmethod
    def forecast(self, times: Integers, views: Integers) -> Dialogue[list[Fields]]:
        """Have every receiver get its forecasts for these issue times. Returns the last replies.

        They may give the places of the times that were `unserved` or `declined`.
        """


def _nothing_needed(*_: object) -> int:
    return 0


def _no_noise(settings: ProtocolSettings) -> float:
    if settings.forecast_noise:
        raise InputError(
            f"The {settings.name} protocol adds no forecast noise. Leave that setting out."
        )
    return 0.0


@dataclass(frozen=True)
class Protocol:
    """A protocol, as the rest of the package sees it.

    Attributes:
        exposure: What it gives away, to be said whenever it runs. None if it is private.
        fills_gaps: Whether it can train on the rows that only some farms have.
        totals: The phase that gives portfolios' totals after a forecast, if it has one.
        threshold: How many of so many nodes may collude.
        least_nodes: How many nodes a session of this purpose needs, in a federation of so many.
        forecast_noise: The noise that it adds to forecasts.
        least_component_rows: The smallest component that it releases, unless the settings say.
        require_room: Refuses a fit that this machine cannot hold.
    """

    coordinator: type[Coordinator]
    order: Order
    exposure: str | None
    fills_gaps: bool = False
    totals: type[Phase[Any]] | None = None
    threshold: Callable[[ProtocolSettings, int], int] = _nothing_needed
    least_nodes: Callable[[ProtocolSettings, int, str], int] = _nothing_needed
    forecast_noise: Callable[[ProtocolSettings], float] = _no_noise
    least_component_rows: Callable[[Session], int] = _nothing_needed
    require_room: Callable[[Session], object] = _nothing_needed

    def smallest_component(self, session: Session) -> int:
        stated = session.settings.protocol.min_component_rows
        return self.least_component_rows(session) if stated is None else stated
