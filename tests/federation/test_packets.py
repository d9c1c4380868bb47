import numpy as np
import pytest
from flwr.app import ConfigRecord, Error, Message, RecordDict
from flwr.common.serde import recorddict_from_proto, recorddict_to_proto

from flwr_vertical_gmm import FederationError, __version__
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.federation.packets import _INLINE_BYTES, PART_BYTES, Packet
from tests.harness import Federation, clustered


@pytest.mark.parametrize(
    ("size", "in_array"),
    [
        (0, False),
        (10, False),
        (_INLINE_BYTES, False),
        (_INLINE_BYTES + 1, True),
        (PART_BYTES, True),
    ],
)
def test_a_packet_comes_back_whole_and_a_large_body_travels_as_an_array(size, in_array):
    packet = Packet("session", "fit", 3, body=np.random.default_rng(0).bytes(size))
    content = packet.content()
    assert ("body" in content.array_records) == in_array
    assert ("body" in content["header"]) == (size > 0 and not in_array)
    assert Packet.of(recorddict_from_proto(recorddict_to_proto(content))) == packet


def test_a_body_beyond_one_part_is_refused():
    with pytest.raises(RefusalError, match="Send it in parts"):
        Packet.of(Packet(body=bytes(PART_BYTES + 1)).content())


@pytest.mark.parametrize(
    ("header", "release"), [({"version": 1}, "0.1.0"), ({"version": 9, "release": "4.2"}, "4.2")]
)
def test_both_sides_are_told_both_releases(tmp_path, header, release):
    content = RecordDict({"header": ConfigRecord({**header, "step": 1})})
    with pytest.raises(RefusalError, match=f"release {release} .* other {__version__}") as caught:
        Packet.of(content)

    federation = Federation.of(tmp_path, clustered(50, 4), [1] * 4)
    with federation.grid() as grid:
        (key,) = grid.push_messages([Message(content, 100, "query")])
        (reply,) = grid.pull_messages([key])
    assert reply.content["header"] == {"version": header["version"], "refusal": str(caught.value)}


def test_flowers_reason_for_an_error_is_passed_on(tmp_path):
    federation = Federation.of(tmp_path, clustered(50, 4), [1] * 4)
    with federation.grid() as grid:
        grid.send_and_receive = lambda messages, timeout: [
            Message(Error(2, "The message has expired."), reply_to=each) for each in messages
        ]
        with pytest.raises(FederationError, match="Flower says: The message has expired"):
            federation.strategy().start(grid)
