"""The node's end of the Fleet API, against a small server that plays the SuperLink."""

import time
from email.utils import formatdate
from itertools import chain, repeat
from types import SimpleNamespace

import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, RecordDict

from flwr_vertical_gmm import InputError, __version__
from flwr_vertical_gmm.deploy import certificates
from flwr_vertical_gmm.deploy.address import Address
from flwr_vertical_gmm.deploy.node import check, messages
from flwr_vertical_gmm.deploy.node import link as link_module
from flwr_vertical_gmm.deploy.node.link import LinkError, UnreachableError
from flwr_vertical_gmm.federation.packets import Packet
from flwr_vertical_gmm.federation.runtime.flower_internals import (
    fleet_pb2,
    message_from_proto,
)
from tests.deploy.node.farms import vgmm


def echo(message, context):
    return Message(message.content, reply_to=message)


def test_check_calls_a_node_ready_only_once_it_is_admitted(federation, superlink):
    folder = federation.nodes["a"].path
    assert "ready to start" in vgmm("check", folder).output
    superlink.answers["activate-node"] = 412
    result = vgmm("check", folder)
    assert "has not admitted this node" in str(result.exception)
    assert "is ready" not in result.output


def test_check_does_not_call_a_node_ready_if_it_cannot_ask(federation):
    result = vgmm("check", federation.nodes["a"].path)
    assert result.exit_code == 0
    assert "cannot be reached" in result.output and "is ready" not in result.output


def test_another_servers_certificate_is_refused_before_any_request(federation, superlink):
    node = federation.nodes["a"]
    node.authority.write_bytes(certificates.issue(Address("localhost", 1)).authority)
    with pytest.raises(InputError, match="does not match"):
        check.check(node, print, print)
    assert superlink.calls == []


@pytest.mark.parametrize(
    ("behind", "words"),
    [(600, r"is (59\d|60\d) s fast"), (-600, r"is (59\d|60\d) s slow"), (-100, "no longer knows")],
)
def test_a_wrong_clock_is_named_as_such(superlink, link, behind, words):
    superlink.behind, superlink.answers["activate-node"] = behind, 401
    with pytest.raises(LinkError, match=words), link.online():
        pass


def test_a_node_that_is_online_already_is_told_from_one_not_admitted(superlink, link):
    def activate(body):
        return 412 if fleet_pb2.ActivateNodeRequest.FromString(body).heartbeat_interval else 400

    superlink.answers["activate-node"] = activate
    with pytest.raises(LinkError, match="online already"), link.online():
        pass


def test_a_sign_off_that_failed_is_made_up_for_before_the_next_start(superlink, link):
    activated = fleet_pb2.ActivateNodeResponse(node_id=7).SerializeToString()
    superlink.answers = {"activate-node": activated, "pull-messages": 503, "deactivate-node": 503}
    with pytest.raises(UnreachableError), link.online():
        messages.answer_next(link, echo)
    del superlink.answers["deactivate-node"], superlink.calls[:]
    with link.online():
        assert [name for name, _ in superlink.calls] == ["deactivate-node", "activate-node"]


def test_a_message_is_answered_with_no_call_for_its_run_or_its_bundle(superlink, link):
    superlink.offer(Packet(body=b"x").content())
    assert messages.answer_next(link, echo)
    called = {name for name, _ in superlink.calls}
    assert called == {"pull-messages", "pull-object", "confirm-message-received", "push-messages"}


def test_a_run_that_has_ended_does_not_break_the_connection(superlink, link):
    superlink.offer(Packet(body=b"x").content())
    superlink.answers["push-messages"] = 403
    assert messages.answer_next(link, echo)


@pytest.mark.parametrize(
    "content",
    [
        lambda: {"a": ConfigRecord({"bytes": bytes(7_000_000)})},
        lambda: {str(k): ConfigRecord({"k": k}) for k in range(20)},
        lambda: {"a": ArrayRecord({"b": Array("uint8", (1,), "bytes", bytes(48_000_000))})},
    ],
    ids=["one large object", "many objects", "one chunk many times"],
)
def test_a_message_over_the_limits_is_refused_unread(superlink, link, content, monkeypatch):
    replies = []
    monkeypatch.setattr(messages, "_send", lambda link, depot, reply: replies.append(reply))
    superlink.offer(RecordDict(content()))
    messages.answer_next(link, lambda *_: pytest.fail("It reached the client."))
    assert "exceeds 28,000,000 bytes" in str(
        [each.deflate() for each in replies[0].objects.values()]
    )


@pytest.mark.parametrize("answer", [b"<html>", 307, 404, bytes(7_000_000)], ids=range(4))
def test_any_other_response_is_an_error_that_the_node_outlives(superlink, link, answer):
    superlink.answers["pull-messages"] = answer
    with pytest.raises(LinkError):
        messages.answer_next(link, echo)
    assert len(superlink.calls) == 1


@pytest.mark.parametrize("release", ["0.2.0", __version__, None])
def test_check_warns_of_another_release_and_of_a_clock_that_is_still_let_in(
    federation, superlink, release
):
    superlink.behind, superlink.headers = -100, {"vgmm-version": release} if release else {}
    text = vgmm("check", federation.nodes["a"].path).output
    assert (f"release {__version__}, and the coordinator" in text) == (release == "0.2.0")
    assert "s slow" in text


@pytest.mark.parametrize(
    ("sent", "received", "warned"), [(0, 9, 0), (-9, 1, 0), (6, 15, 1), (-15, -6, 1)]
)
def test_a_slow_round_trip_is_no_wrong_clock(superlink, link, monkeypatch, sent, received, warned):
    """The times are the node's, counted from when the SuperLink stamps its answer."""
    now = int(time.time())
    superlink.headers = {"date": formatdate(now)}
    clock = chain([now + sent], repeat(now + received))
    monkeypatch.setattr(
        link_module, "time", SimpleNamespace(time=clock.__next__, monotonic=time.monotonic)
    )
    link.require_admitted()
    assert len(link.cautions()) == warned


def test_a_message_that_comes_whole_is_answered_whole_in_two_requests(superlink, link):
    superlink.offer(Packet(body=b"x").content(), whole=True)
    assert messages.answer_next(link, echo)
    names, bodies = zip(*superlink.calls, strict=True)
    assert names == ("pull-messages", "push-messages")
    (reply,) = fleet_pb2.PushMessagesRequest.FromString(bodies[-1]).messages_list
    assert Packet.of(message_from_proto(reply).content).body == b"x"
