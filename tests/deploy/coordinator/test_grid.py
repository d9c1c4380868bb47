"""A run's waiting, on a stand-in for the SuperLink that never answers in a node's place."""

from types import SimpleNamespace

import pytest
from flwr.app import Error, Message

from flwr_vertical_gmm.deploy.coordinator import grid as grid_module
from flwr_vertical_gmm.deploy.coordinator.grid import WatchfulGrid
from flwr_vertical_gmm.deploy.coordinator.post import Post
from flwr_vertical_gmm.deploy.parcels import Depot, Incoming, Outgoing
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.federation.packets import Packet
from flwr_vertical_gmm.federation.runtime import flower_internals as flower
from flwr_vertical_gmm.federation.runtime.flower_internals import message_pb2, runtime_pb2

WHOLE, STOCK, DIES_UPLOADING, SILENT = "whole", "stock", "dies uploading", "silent"


class SuperLink:
    """It is the grid, its client, the doorbell and the clock. `events` happen at their times."""

    has_peers = False

    def __init__(self, manners):
        self.manners, self.online = manners, dict.fromkeys(manners, "first")
        self.now, self.events, self.sent, self.uploads = 0.0, {}, [], 0
        self.replies, self.objects = [], {}
        self._runtime_client, self.run = self, SimpleNamespace(run_id=flower.ensure_run())

    def heard(self, wait=0):
        self.now += wait
        for when in [when for when in self.events if when <= self.now]:
            self.events.pop(when)()
        return set()

    def ring(self, nodes): ...

    def get_nodes(self):
        return [SimpleNamespace(node_id=k, last_activated_at=e) for k, e in self.online.items()]

    def PushMessages(self, request):  # noqa: N802
        for message in map(flower.message_from_proto, request.messages_list):
            self.sent.append(node := message.metadata.dst_node_id)
            if (manner := self.manners[node]) != SILENT:
                answer = Message(Packet(body=b"x").content(), reply_to=message)
                self.replies.append(reply := Outgoing(answer, whole=manner == WHOLE))
                if manner == STOCK:
                    reply.envelope.content.Clear()
                    self.objects |= {name: each.deflate() for name, each in reply.objects.items()}
        trees = request.message_object_trees
        return runtime_pb2.PushAppMessagesResponse(
            message_ids=[each.object_id for each in trees],
            objects_to_push=[each.object_id for each in trees],
        )

    def PushObject(self, request):  # noqa: N802
        self.uploads += 1
        return message_pb2.PushObjectResponse(stored=True)

    def PullMessages(self, request):  # noqa: N802
        replies, self.replies = self.replies, []
        return runtime_pb2.PullAppMessagesResponse(
            messages_list=[each.envelope for each in replies],
            message_object_trees=[each.tree for each in replies],
        )

    def PullObject(self, request):  # noqa: N802
        content = self.objects.get(request.object_id, b"")
        return message_pb2.PullObjectResponse(
            object_found=True, object_available=bool(content), object_content=content
        )

    def ConfirmMessageReceived(self, request): ...  # noqa: N802


@pytest.fixture
def superlink(monkeypatch):
    def made(*manners):
        link = SuperLink(dict(enumerate(manners, 100)))
        monkeypatch.setattr(grid_module, "time", SimpleNamespace(monotonic=lambda: link.now))
        post = Post(link, link)

        def exchange(timeout, patient=False):
            asked = [Message(Packet(body=b"?").content(), node, "query") for node in link.manners]
            grid = WatchfulGrid(post, link.manners, patient=patient)
            replies = grid.send_and_receive(asked, timeout=timeout)
            return sorted(e.metadata.src_node_id for e in replies if e.has_content() and e.content)

        link.exchange = exchange
        return link

    return made


def test_only_a_node_that_takes_messages_whole_goes_without_objects(superlink):
    link = superlink(WHOLE, STOCK)
    assert (link.exchange(20), link.uploads) == ([100, 101], 2)
    assert (link.exchange(20), link.uploads) == ([100, 101], 3)


def test_a_node_that_dies_during_its_upload_costs_only_the_time_out(superlink):
    link = superlink(DIES_UPLOADING, STOCK, WHOLE)
    assert link.exchange(20) == [101, 102]
    assert 20 <= link.now < 22


@pytest.mark.parametrize("manner", [SILENT, DIES_UPLOADING])
def test_a_forecast_gives_up_a_node_once_it_is_offline(superlink, manner):
    link = superlink(manner, WHOLE)
    link.events[20] = lambda: link.online.pop(100)
    assert link.exchange(600) == [101]
    assert 20 <= link.now < 25


@pytest.mark.parametrize("manner", [SILENT, DIES_UPLOADING])
def test_a_fit_waits_for_a_node_and_sends_again_when_it_is_back(superlink, manner):
    link = superlink(manner, WHOLE)
    link.events[20] = lambda: link.online.pop(100)
    link.events[300] = lambda: (
        link.online.update({100: "second"}),
        link.manners.update({100: STOCK}),
    )
    assert link.exchange(600, patient=True) == [100, 101]
    assert link.sent == [100, 101, 100]


def test_a_reply_counts_only_as_that_of_its_envelopes_sender():
    link = SuperLink({})
    own, other = (
        Outgoing(Message(Packet().content(), reply_to=asked), whole=False)
        for asked in (Message(Packet().content(), node, "query") for node in (100, 101))
    )
    link.objects = {name: each.deflate() for name, each in other.objects.items()}
    depot = Depot(link, flower.SUPERLINK, link.run.run_id)
    assert Incoming(other.envelope, other.tree).fetch(depot).metadata.src_node_id == 101
    with pytest.raises(RefusalError, match="another sender"):
        Incoming(own.envelope, other.tree).fetch(depot)


def test_an_error_with_many_objects_does_not_end_the_run(superlink):
    link, tree = superlink(SILENT, WHOLE), message_pb2.ObjectTree
    error = Message(Error(0, "x"), reply_to=Message(Packet().content(), 100, "query"))
    objects = tree(object_id="a", children=[tree(object_id=str(k)) for k in range(17)])
    link.replies.append(SimpleNamespace(envelope=flower.message_to_proto(error), tree=objects))
    assert link.exchange(20) == [101]
