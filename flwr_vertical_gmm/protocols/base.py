"""What a protocol provides: the coordinator's side, the node's side, and a few facts.

The coordinator's side is written as dialogues. A dialogue yields an `Exchange`, gets every node's
reply back, and returns its result. The node's side has one method for each stage. Peer payloads
that nodes send in one stage are sealed, routed and opened for them, and arrive with the next.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping, MutableMapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, TypeVar

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.protocols.session import Pass, Session, held_out_from
from flwr_vertical_gmm.secure.channels import Channels
from flwr_vertical_gmm.settings import ProtocolSettings, Settings
from flwr_vertical_gmm.tables import Answer, Table
from flwr_vertical_gmm.wire import Fields, wrong_shape

T = TypeVar("T")


class Exchange(NamedTuple):
    """One message to every node: the fields for all, and those for single nodes by index."""

    stage: str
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
    """The strategy's side of one session."""

    def __init__(self, session: Session) -> None:
        self.session = session
        self.warnings: set[str] = set()

    @abstractmethod
    def set_up(self) -> Dialogue[int]:
        """Find the rows that all farms have, prepare them, and return their number."""

    @abstractmethod
    def m_step(self, plan: Pass, labels: Integers | None) -> Dialogue[Estimate]:
        """Estimate from the last E-step's responsibilities, or from a public partition."""

    @abstractmethod
    def e_step(self, plan: Pass, estimate: Estimate | None) -> Dialogue[float]:
        """The mean log-likelihood of `estimate`, or of the model that the nodes hold.

        A k-means pass gives each row to its nearest centre, and its result has no meaning.
        """

    @abstractmethod
    def release(self, plan: Pass, estimate: Estimate) -> Dialogue[None]:
        """Have every node keep the model."""

    @abstractmethod
    def forecast(self, times: Integers, views: Integers) -> Dialogue[None]:
        """Have every farm receive its forecasts for these issue times."""


class Seat(ABC):
    """All that the node's side of a protocol can reach while it answers one message.

    Attributes:
        index: This node's place among the session's members.
        step: Counts the session's messages. No step is answered twice.
        memory: Lasts for the session. It takes arrays and whatever a message can carry.
        inbox: The peer payloads of the previous step, by sender. Each is opened when it is read.
    """

    index: int
    step: int
    session: Session
    channels: Channels
    memory: MutableMapping[str, Any]
    inbox: Mapping[int, Fields]

    @abstractmethod
    def send(self, receiver: int, fields: Fields) -> None:
        """Send a peer payload, at most one to each member. A node may send to itself."""

    @abstractmethod
    def own_key(self, purpose: str) -> bytes:
        """A key that this node alone has, and has in every session."""

    @abstractmethod
    def table(self) -> Table:
        """This farm's training columns."""

    @abstractmethod
    def approve_rows(self, count: int, slots: Integers | None = None) -> None:
        """Refuse if the farms have too few rows in common; else set `memory["rows"]`.

        Given their slots, also refuse if they differ from an earlier model's in only a few.
        """

    @abstractmethod
    def model(self) -> FarmModel:
        """The model that this node holds from an earlier fit."""

    @abstractmethod
    def keep(self, mixture: Mixture) -> None:
        """Store the fitted model. It serves once every node has stored it."""

    @abstractmethod
    def current(self, times: Integers) -> Floats:
        """(n, width) this farm's columns at each issue time, NaN where it has no value."""

    @abstractmethod
    def deliver(self, answers: Sequence[Answer]) -> None:
        """Hand this farm its forecasts."""


class Node:
    """The node's side. It is made afresh for each message, and has a method for each stage.

    Attributes:
        FOLLOWS: For each stage, those that may come just before it. The session's purpose, `fit`
            or `forecast`, stands before the first.
    """

    FOLLOWS: ClassVar[Mapping[str, tuple[str, ...]]]

    def __init__(self, seat: Seat) -> None:
        self.seat, self.session, self.memory = seat, seat.session, seat.memory

    def plan_in(self, fields: Fields) -> Pass:
        """The message's pass, if the settings allow it. One over a few rows would expose them."""
        plan, rows, model = Pass(*fields["plan"]), self.memory["rows"], self.session.settings.model
        spans = [(0, rows)]
        if model.select == "heldout":
            spans += [(0, held_out_from(rows)), (held_out_from(rows), rows)]
        most = min(model.n_components, rows)
        if (plan.first, plan.last) not in spans or not 1 <= plan.components <= most:
            raise wrong_shape()
        return plan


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
        threshold: How many of so many nodes may collude.
        least_nodes: How many nodes a session of this purpose needs, in a federation of so many.
        forecast_noise: The noise that it adds to forecasts.
        least_component_rows: The smallest component that it releases, unless the settings say.
        require_room: Refuses so many nodes, rows and columns if this machine cannot hold them.
    """

    coordinator: type[Coordinator]
    node: type[Node]
    exposure: str | None
    threshold: Callable[[ProtocolSettings, int], int] = _nothing_needed
    least_nodes: Callable[[ProtocolSettings, int, str], int] = _nothing_needed
    forecast_noise: Callable[[ProtocolSettings], float] = _no_noise
    least_component_rows: Callable[[Session], int] = _nothing_needed
    require_room: Callable[[Settings, int, int, int], object] = _nothing_needed

    def smallest_component(self, session: Session) -> int:
        stated = session.settings.protocol.min_component_rows
        return self.least_component_rows(session) if stated is None else stated
