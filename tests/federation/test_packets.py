import pytest
from flwr.app import ConfigRecord, Error, Message, RecordDict

from flwr_vertical_gmm import FederationError, __version__
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.federation.packets import Packet
from tests.harness import Federation, clustered


@pytest.mark.parametrize("size", [0, 10, 2_000_000])
def test_a_packet_comes_back_whole(size):
    packet = Packet("session", "fit", 3, body=bytes(size))
    assert Packet.of(packet.content()) == packet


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
