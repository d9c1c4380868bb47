"""How the node's side of a protocol is written: as phases, each a class of steps over a state.

    class Vote(Phase[Training]):
        own: int                          # State: it is on disk before the step's reply leaves.

        @step
        def cast(self) -> None:           # Steps run in the order in which they are written.
            self.own = 1
            self.node.send(0, {"vote": self.own})

        @step
        def count(self) -> Fields:        # Peer payloads arrive with the next step.
            ...

A phase is made afresh for each message, so it works alike after a restart. The strategy calls the
steps from the same list that the node holds it to, and a new step is a new method and nothing else.
"""

from collections.abc import Callable, Mapping, MutableMapping, Sequence
from dataclasses import dataclass, field
from inspect import get_annotations
from typing import Any, ClassVar, Generic, Self, TypeVar, get_origin

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.errors import DamageError, RefusalError
from flwr_vertical_gmm.protocols.owner import Owner
from flwr_vertical_gmm.protocols.session import Farm, Session
from flwr_vertical_gmm.secure.channels import BrokenSealError, Channels
from flwr_vertical_gmm.wire import Fields

Memory = MutableMapping[str, Any]
Side = TypeVar("Side", bound=Owner)
Method = TypeVar("Method", bound=Callable[..., Fields | None])
# A step that replies with this field is taken once more.
AGAIN = "again"
_REQUIRED: Any = object()


class State:
    """Each annotated attribute lives in the session's memory, and comes back with its type.

    Assign to change one: a change in place is not stored. Deleting one erases it from the disk.
    """

    def __init__(self, memory: Memory) -> None:
        self.memory = memory

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, kind in get_annotations(cls).items():
            if ClassVar not in (kind, get_origin(kind)):
                default = vars(cls).get(name, _REQUIRED)
                setattr(cls, name, _Stored(f"{cls.__name__}.{name}", kind, default))

    @classmethod
    def read_from(cls, memory: Memory) -> Self:
        """The state alone, even of a phase, as an audit finds it."""
        state = cls.__new__(cls)
        state.memory = memory
        return state

    @classmethod
    def stored_keys(cls) -> list[str]:
        return [each.key for each in vars(cls).values() if isinstance(each, _Stored)]


@dataclass(frozen=True)
class _Stored:
    key: str
    kind: Any
    default: Any

    def __get__(self, state: State | None, _: type) -> Any:
        if state is None:
            return self
        if self.default is not _REQUIRED and self.key not in state.memory:
            return self.default
        return wire.restored(self.kind, state.memory[self.key])

    def __set__(self, state: State, value: Any) -> None:
        state.memory[self.key] = wire.plain(value)

    def __delete__(self, state: State) -> None:
        state.memory.pop(self.key, None)


@dataclass(eq=False, repr=False)
class Node(Generic[Side]):
    """All that a phase can reach while it answers one message.

    Attributes:
        owner: The node's data, policy and ledger.
        step: Counts the session's messages. No step is answered twice.
        asked: The strategy's fields.
        inbox: The last step's sealed peer payloads, by sender. `outbox` has this step's.
    """

    owner: Side
    channels: Channels
    memory: Memory
    step: int
    asked: Fields
    inbox: Mapping[int, Any]
    outbox: dict[int, bytes] = field(default_factory=dict)

    @property
    def index(self) -> int:
        """The node's place among the session's members."""
        return self.channels.index

    @property
    def farms(self) -> list[Farm]:
        """Its own. A helper has none."""
        return self.owner.session.farms_of(self.index)

    def send(self, receiver: int, fields: Fields) -> None:
        """Send a peer payload, at most one to each member. A node may send to itself."""
        self.outbox[receiver] = self.channels.seal(receiver, self.step, fields)

    def received(self, sender: int) -> Fields:
        try:
            return self.channels.open(sender, self.step - 1, self.inbox.get(sender))
        except BrokenSealError:
            raise DamageError(
                f"The payload from {self.owner.session.names[sender]!r} is missing, altered "
                "or replayed. Check the relay, then start the run again."
            ) from None


def step(method: Method) -> Method:
    """Mark a phase's method as a step. What it returns is its reply to the strategy."""
    method.is_step = True  # type: ignore[attr-defined]
    return method


class Phase(State, Generic[Side]):
    """Steps that always follow each other, and what they keep."""

    steps: ClassVar[Sequence[str]]

    def __init__(self, node: Node[Side]) -> None:
        super().__init__(node.memory)
        self.node, self.owner = node, node.owner

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.steps = [name for name, each in vars(cls).items() if hasattr(each, "is_step")]

    @property
    def session(self) -> Session:
        return self.owner.session

    def is_due(self) -> bool:
        """Where the way on depends on the job or the data, the nodes settle it themselves."""
        return True

    def is_last(self) -> bool:
        """Whether the session ends with it, though the order names phases that may follow."""
        return False


# For a session's purpose and for each phase, the phases that may come next.
Order = Mapping[str | type[Phase[Any]], Sequence[type[Phase[Any]]]]


class _Progress(State):
    """The last phase that began, and the place of its next step. That is 0 once it has ended."""

    phase: str = ""
    place: int = 0


def take_step(order: Order, node: Node[Any], name: str) -> Fields:
    """Take the step, if it is the turn of one with that name. After the last, the state goes."""
    progress = _Progress(node.memory)
    known = {each.__name__: each for following in order.values() for each in following}
    last, place = known.get(progress.phase), progress.place
    candidates = [last] if last and place else order.get(last or node.owner.session.purpose, ())
    for kind in candidates:
        if kind.steps[place] == name and (place or kind(node).is_due()):
            reply: Fields = getattr(kind(node), name)() or {}
            progress.phase = kind.__name__
            progress.place = place if reply.get(AGAIN) else (place + 1) % len(kind.steps)
            if not progress.place and (kind not in order or kind(node).is_last()):
                node.memory.clear()
            return reply
    raise out_of_order(name)


def out_of_order(step_name: str) -> RefusalError:
    return RefusalError(f"The step {step_name!r:.40} is out of order. Start the run again.")
