"""Every message of a fit or a forecast, as it crossed the grid. The messages wait on disk."""

from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import TypeVar

from flwr.app import Message

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.federation.node.dispatch import Dispatcher
from flwr_vertical_gmm.federation.node.session_state import SessionState
from flwr_vertical_gmm.federation.packets import Packet
from flwr_vertical_gmm.protocols.steps import State
from flwr_vertical_gmm.wire import Fields

Kept = TypeVar("Kept", bound=State)
Abridger = Callable[[str, Fields, Fields], tuple[Fields, Fields]]


@dataclass
class Transcript:
    """One session. Nodes are counted as the session counts them, in the order of their names.

    Attributes:
        step_names: The name of each step, by the step's number.
    """

    folder: Path
    step_names: dict[int, str] = field(default_factory=dict)
    _files: defaultdict[str, dict[tuple[int, str], Path]] = field(
        default_factory=lambda: defaultdict(dict)
    )

    @property
    def names(self) -> list[str]:
        return sorted(self._files)

    def steps(self, *step_names: str) -> list[int]:
        return [step for step, step_name in self.step_names.items() if step_name in step_names]

    def request(self, step: int, node: int) -> Fields:
        """Its `fields` from the strategy, and its `mail`: pairs of a sender and a peer payload."""
        return self._read(step, node, "request")

    def reply(self, step: int, node: int) -> Fields:
        """The fields for the strategy. The reply's peer payloads are in the next requests."""
        return self._read(step, node, "reply")

    def secrets(self, step: int, node: int) -> Fields:
        """The watched part of the node's memory, once it had answered the step."""
        return self._read(step, node, "secrets")

    def state(self, kind: type[Kept], step: int, node: int) -> Kept:
        return kind.read_from(self.secrets(step, node))

    def add(self, step: int, name: str, kind: str, content: bytes) -> None:
        """A file is named by its content, since nodes often get the same."""
        path = self._files[name][step, kind] = self.folder / sha256(content).hexdigest()
        if not path.exists():
            path.write_bytes(content)

    def _read(self, step: int, node: int, kind: str) -> Fields:
        return wire.decode(self._files[self.names[node]][step, kind].read_bytes())


class Recorder:
    """Called with each message and its reply.

    Args:
        node_folder: Finds a node's own folder by its name.
        watched: The states to copy from the nodes' memories, beside their channels' keys.
        abridged: Takes a step's name, request and reply, and gives what to keep of the two.

    Attributes:
        transcripts: Each session so far, in the order of their starts.
    """

    def __init__(
        self,
        folder: Path,
        node_folder: Callable[[str], Path],
        watched: Collection[type[State]],
        abridged: Abridger = lambda _, request, reply: (request, reply),
    ) -> None:
        folder.mkdir(parents=True)
        self._watched = Dispatcher.stored_keys() + [
            key for each in watched for key in each.stored_keys()
        ]
        self._folder, self._node_folder, self._abridged = folder, node_folder, abridged
        self._sessions: dict[str, Transcript] = {}
        self._requests: defaultdict[str, list[bytes]] = defaultdict(list)
        self._replies: defaultdict[str, list[bytes]] = defaultdict(list)

    @property
    def transcripts(self) -> list[Transcript]:
        return list(self._sessions.values())

    def __call__(self, message: Message, reply: Message) -> None:
        sent, answer = Packet.of(message.content), Packet.of(reply.content)
        if answer.refusal or not sent.step:
            return  # The strategy ends the run, and gives the reason.
        name = answer.sender
        self._requests[name].append(sent.body)
        self._replies[name].append(answer.body)
        if answer.part + 1 != answer.parts:
            return
        # A store is cleared when its session ends, so its secrets are taken as the run goes.
        store = SessionState.load(self._node_folder(name) / "state" / sent.purpose)
        secrets = {key: store[key] for key in self._watched if key in store}
        fields = wire.decode(b"".join(self._replies.pop(name))).get("fields", {})
        request = wire.decode(b"".join(self._requests.pop(name)))
        request, fields = self._abridged(store.step_name, request, fields)
        transcript = self._sessions.setdefault(sent.session, Transcript(self._folder))
        transcript.step_names[sent.step] = store.step_name
        transcript.add(sent.step, name, "request", wire.encode(request))
        transcript.add(sent.step, name, "reply", wire.encode(fields))
        transcript.add(sent.step, name, "secrets", wire.encode(secrets))
