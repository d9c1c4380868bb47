"""A transcript as one party saw it. The methods reach a transcript only through this."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.audit.transcript import Transcript
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.protocols import state_keys
from flwr_vertical_gmm.secure.channels import Channels
from flwr_vertical_gmm.wire import Fields


class Party(NamedTuple):
    """Nodes that pool what they have, with or without the strategy."""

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

    def secret(self, key: str, step: int, node: int | None = None) -> Any:
        """What any of its nodes, or that one, held under `key` after `step`. Else None."""
        nodes = (each for each in self.party.nodes if node in (None, each))
        stores = (self._transcript.secrets(step, each) for each in nodes)
        return next((store[key] for store in stores if key in store), None)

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
                channels = Channels(
                    *self._transcript.secrets(step - 1, receiver)[state_keys.CHANNELS]
                )
                for sender, payload in mail:
                    yield Letter(sender, receiver, channels.open(sender, step - 1, payload))
                continue
            for sender, payload in mail:
                with suppress(RefusalError):  # Without a key, it reads only what is not sealed.
                    yield Letter(sender, receiver, wire.decode(payload))
