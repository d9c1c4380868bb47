"""Phases: one list of steps for both sides, over a typed state that outlives each message."""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.federation.node.session_state import SessionState
from flwr_vertical_gmm.protocols.pooled.coordinator import PooledCoordinator
from flwr_vertical_gmm.protocols.steps import AGAIN, Node, Phase, step, take_step
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.secure.shared import Seat, Shared

RING = Ring(3)


class Tally(NamedTuple):
    doublings: int
    labels: dict[str, Floats]


class Doubling(Phase):
    value: Shared
    tally: Tally

    @step
    def begin(self):
        whole = RING.encode(np.arange(5000.0), 0)
        self.value = Shared(whole, RING, 0, 1, Seat(1, 3, 0))
        self.tally = Tally(self.node.asked["times"], {"array at": np.array("text")})

    @step
    def double(self):
        self.value += self.value
        self.tally = self.tally._replace(doublings=self.tally.doublings - 1)
        return {AGAIN: self.tally.doublings > 0}

    @step
    def tell(self):
        last, seat = RING.decode(self.value.residues, 0)[-1], self.value.seat
        del self.value
        return {"last": last, "size": seat.size, "label": str(self.tally.labels["array at"])}


class Ending(Phase):
    def is_due(self):
        return self.node.asked.get("due", True)

    @step
    def end(self):
        pass


ORDER = {"fit": [Doubling], Doubling: [Ending]}


def answer(folder, name, fields=None):
    """As a new process would: from nothing but the files."""
    state = SessionState.load(folder)
    owner = SimpleNamespace(session=SimpleNamespace(purpose="fit"))
    reply = take_step(ORDER, Node(owner, None, state, state.step + 1, fields or {}, {}), name)
    state.commit(name, b"", b"")
    return reply


def relayed(folder, phase, fields):
    dialogue, names, replies = PooledCoordinator(None).relay(phase, fields), [], None
    try:
        while exchange := dialogue.send(replies):
            names.append(exchange.name)
            replies = [answer(folder, exchange.name, exchange.fields)]
    except StopIteration as end:
        return names, end.value[0]


def test_a_long_phase_keeps_its_typed_state_from_one_process_to_the_next(tmp_path):
    names, reply = relayed(tmp_path, Doubling, {"times": 40})
    assert names == ["begin", *["double"] * 40, "tell"]
    assert reply == {"last": 4999 * 2.0**40, "size": 3, "label": "text"}
    assert not list(tmp_path.glob("*Doubling.value"))
    answer(tmp_path, "end")
    assert not SessionState.load(tmp_path)


@pytest.mark.parametrize(
    "names",
    [
        ["double"],
        ["begin", "begin"],
        ["begin", "tell"],
        ["begin", "double", "tell"],
        ["begin", "double", "double", "double"],
        ["begin", "double", "double", "end"],
        ["begin", "is_due"],
    ],
)
def test_a_step_out_of_its_turn_is_refused(tmp_path, names):
    for name in names[:-1]:
        answer(tmp_path, name, {"times": 2})
    with pytest.raises(RefusalError, match="out of order"):
        answer(tmp_path, names[-1])


def test_a_phase_that_is_not_due_is_refused(tmp_path):
    relayed(tmp_path, Doubling, {"times": 1})
    with pytest.raises(RefusalError, match="out of order"):
        answer(tmp_path, "end", {"due": False})
