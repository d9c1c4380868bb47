"""A transcript as one party saw it. The methods reach a transcript only through this."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.audit.transcript import Kept, Transcript
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.federation.node.dispatch import Dispatcher
from flwr_vertical_gmm.wire import Fields


class Party(NamedTuple):
    """Nodes that pool what they have, with or without the strategy. Owners come before helpers."""

    nodes: tuple[int, ...] = ()
    strategy: bool = False


class Letter(NamedTuple):
    """A peer payload that the party could read."""

    sender: int
    receiver: int
    fields: Fields


class PartyView:
    def __init__(self, transcript: Transcript, party: Party) -> None:
        self._transcript, self.party = transcript, party
        self.steps = transcript.steps
        self._seen = range(len(transcript.names)) if party.strategy else party.nodes

    def step_name(self, step: int) -> str:
        return self._transcript.step_names[step]

    def state(self, kind: type[Kept], step: int) -> Kept | None:
        """What its first node held after `step`. The strategy alone has none."""
        states = self.states(kind, step)
        return states[0] if states else None

    def states(self, kind: type[Kept], step: int) -> list[Kept]:
        return [self._transcript.state(kind, step, node) for node in self.party.nodes]

    def fields(self, step: int) -> Fields:
        """What the strategy sent to the first node whose messages the party sees."""
        fields: Fields = self._transcript.request(step, self._seen[0])["fields"]
        return fields

    def replies(self, step: int) -> dict[int, Fields]:
        return {node: self._transcript.reply(step, node) for node in self._seen}

    def letters(self, step: int) -> Iterator[Letter]:
        """The peer payloads that came with `step`, as far as the party can read them."""
        for receiver in self._seen:
            mail = self._transcript.request(step, receiver)["mail"]
            if mail and receiver in self.party.nodes:
                channels = self._transcript.state(Dispatcher, step - 1, receiver).channels
                for sender, payload in mail:
                    yield Letter(sender, receiver, channels.open(sender, step - 1, payload))
                continue
            for sender, payload in mail:
                with suppress(RefusalError):  # Without a key, it reads only what is not sealed.
                    yield Letter(sender, receiver, wire.decode(payload))
