"""What a protocol provides: the coordinator's side, the node's side, and a few facts.

The coordinator's side is written as dialogues. A dialogue yields an `Exchange`, gets every node's
reply back, and returns its result. The node's side has one method for each step. Peer payloads
that nodes send in one step are sealed, routed and opened for them, and arrive with the next.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping, MutableMapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, TypeVar

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.errors import InputError, RefusalError
from flwr_vertical_gmm.farm_columns import Answer, Table
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.protocols import state_keys
from flwr_vertical_gmm.protocols.session import Pass, Session, held_out_from
from flwr_vertical_gmm.protocols.start import partition
from flwr_vertical_gmm.secure.channels import Channels
from flwr_vertical_gmm.settings import ProtocolSettings, Settings
from flwr_vertical_gmm.wire import Fields, wrong_shape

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
    """

    def __init__(self, session: Session) -> None:
        self.session, self.fullest, self.smallest = session, 0, 0
        self.warnings: set[str] = set()

    @abstractmethod
    def set_up(self) -> Dialogue[int]:
        """Find and prepare the training rows, adapt `session` to them, and return their number."""

    @abstractmethod
    def m_step(self, plan: Pass, start: int | None) -> Dialogue[Estimate]:
        """Estimate from the last E-step's responsibilities, or from the start of that number."""

    @abstractmethod
    def e_step(self, plan: Pass, estimate: Estimate | None) -> Dialogue[float]:
        """The mean log-likelihood of `estimate`, or of the model that the nodes hold.

        A k-means pass gives each row to its nearest centre, and its result has no meaning.
        """

    @abstractmethod
    def release(self, plan: Pass, estimate: Estimate) -> Dialogue[list[Fields]]:
        """Have every node keep the model. Returns their replies to that."""

    @abstractmethod
    def forecast(self, times: Integers, views: Integers) -> Dialogue[Fields | None]:
        """Have every farm receive its forecasts for these issue times.

        It may return the places of those that were `unserved` or `declined`.
        """


class FitLimits(ABC):
    """The node's policy and ledger, as a fit's steps meet them."""

    trusts_coordinator: bool

    @abstractmethod
    def open_job(self) -> bytes:
        """Record that the rows are about to be counted. Returns a token of the job and the data."""

    @abstractmethod
    def identify_job(self, tokens: Sequence[bytes]) -> None:
        """Take every node's token. If all are those of an earlier job, this one is a repeat."""

    @abstractmethod
    def flattened(self, rows: Floats, slots: Integers) -> Floats:
        """The farm's training rows, with no direction that points at only a few of them."""

    @abstractmethod
    def spent_rows(self, slots: Integers, farms: Sequence[str]) -> list[Integers]:
        """For each farm, the edges of the places among `slots` for which it may get no new draw."""

    @abstractmethod
    def lasting_draws(self, slots: Integers, draws: Floats, spent: Flags) -> Floats:
        """Keep this farm's new draws, and return all with its earlier ones in the spent rows."""

    @abstractmethod
    def note_round(self, start: str, number: int) -> None:
        """Record an M-step."""

    @abstractmethod
    def smallest_component(self) -> int:
        """The fewest rows that the node lets a component have."""


class ForecastLimits(ABC):
    """The same for a forecast. The last two methods take the times at which the farm has values."""

    @abstractmethod
    def check(self, times: Integers, noise: float) -> None:
        """Refuse times too far back, or a level of noise other than the model's."""

    @abstractmethod
    def revisions(self, times: Integers, values: Floats) -> Integers:
        """(n,) 1, or more where the farm's values have changed since an earlier answer."""

    @abstractmethod
    def declined(self, times: Integers, questions: Integers) -> Flags:
        """Record each time's question, but for those returned, which are one too many."""


class StepContext(ABC):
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

    @property
    @abstractmethod
    def limits(self) -> FitLimits: ...

    @property
    @abstractmethod
    def forecast_limits(self) -> ForecastLimits: ...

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
    def approve_rows(
        self, count: int, slots: Integers | None = None, filled: Sequence[str] = ()
    ) -> None:
        """Refuse too few rows; else set `memory["rows"]`, and adapt `session` to them.

        Given their slots, also hold the fit to the ledger's limits, and enter it there. `filled`
        names the farms that will get draws for their gaps.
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
    """The node's side. It is made afresh for each message, and has a method for each step.

    Attributes:
        FOLLOWS: For each step, those that may come just before it. The session's purpose, `fit`
            or `forecast`, stands before the first.
    """

    FOLLOWS: ClassVar[Mapping[str, tuple[str, ...]]]

    def __init__(self, context: StepContext) -> None:
        self.context, self.memory = context, context.memory

    @property
    def session(self) -> Session:
        return self.context.session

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

    def start_in(self, fields: Fields, plan: Pass) -> Integers | None:
        """(I,) the partition, if the message begins a start. The strategy can give no labels."""
        if "labels" in fields:
            raise RefusalError("The strategy may not choose the starting partition.")
        if (start := fields.get("start")) is None:
            return None
        if type(start) is not int or not 0 <= start < self.session.settings.model.n_init:
            raise wrong_shape()
        return partition(self.memory[state_keys.START_KEY], plan, start)


def out_of_order(step_name: str) -> RefusalError:
    return RefusalError(f"The step {step_name!r:.40} is out of order. Start the run again.")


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
        threshold: How many of so many nodes may collude.
        least_nodes: How many nodes a session of this purpose needs, in a federation of so many.
        forecast_noise: The noise that it adds to forecasts.
        least_component_rows: The smallest component that it releases, unless the settings say.
        require_room: Refuses so many nodes, rows and columns if this machine cannot hold them.
    """

    coordinator: type[Coordinator]
    node: type[Node]
    exposure: str | None
    fills_gaps: bool = False
    threshold: Callable[[ProtocolSettings, int], int] = _nothing_needed
    least_nodes: Callable[[ProtocolSettings, int, str], int] = _nothing_needed
    forecast_noise: Callable[[ProtocolSettings], float] = _no_noise
    least_component_rows: Callable[[Session], int] = _nothing_needed
    require_room: Callable[[Settings, int, int, int], object] = _nothing_needed

    def smallest_component(self, session: Session) -> int:
        stated = session.settings.protocol.min_component_rows
        return self.least_component_rows(session) if stated is None else stated
