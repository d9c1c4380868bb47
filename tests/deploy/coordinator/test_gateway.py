"""The public port, in front of a stand-in for the SuperLink."""

import asyncio
from contextlib import closing

import httpx
import pytest

from flwr_vertical_gmm import __version__
from flwr_vertical_gmm.deploy.coordinator import gateway
from flwr_vertical_gmm.deploy.coordinator.doorbell import Doorbell
from flwr_vertical_gmm.deploy.coordinator.gateway import MOST_REQUEST_BYTES, Gateway
from flwr_vertical_gmm.federation.runtime.flower_internals import fleet_pb2, node_pb2

PULL, WAIT = "/v1/fleet/pull-messages", {"vgmm-wait": "20"}


def played(superlink, play):
    """Run `play(node, run)`: a node's HTTP client, and the doorbell of a run."""

    async def call(bell, run):
        upstream = httpx.AsyncClient(transport=httpx.MockTransport(superlink), base_url="http://a")
        app = Gateway(upstream, bell)

        async def listen():
            while True:
                await app.answer_bell()

        listening = asyncio.create_task(listen())
        transport = httpx.ASGITransport(app)
        async with httpx.AsyncClient(transport=transport, base_url="http://b") as node:
            try:
                return await asyncio.wait_for(play(node, run), 60)
            finally:
                listening.cancel()
                bell.wake()

    with closing(Doorbell()) as bell, closing(Doorbell(bell.port)) as run:
        return asyncio.run(call(bell, run))


def through_gateway(superlink, method, path, **request):
    return played(superlink, lambda node, _: node.request(method, path, **request))


def from_node(number, kind=fleet_pb2.PullMessagesRequest):
    return kind(node=node_pb2.Node(node_id=number)).SerializeToString()


def empty(request):
    return httpx.Response(200)


@pytest.fixture
def endless_hold(monkeypatch):
    """Only a ring can end a hold."""
    monkeypatch.setattr(gateway, "_wait_asked", lambda headers: 600)


def never(request):
    pytest.fail(f"The SuperLink was asked for {request.url}.")


def test_a_nodes_request_and_its_answer_pass_unchanged():
    def superlink(request):
        assert (request.url.path, request.content) == ("/v1/fleet/push-object", b"\0\xff")
        return httpx.Response(403, content=b"\1", headers={"seen": request.headers["signature"]})

    path, headers = "/v1/fleet/push-object", {"signature": "s"}
    answer = through_gateway(superlink, "POST", path, content=b"\0\xff", headers=headers)
    assert (answer.status_code, answer.content, answer.headers["seen"]) == (403, b"\1", "s")
    assert answer.headers["vgmm-version"] == __version__


@pytest.mark.parametrize(
    "path",
    ["/v1/control/start-run", "/v1/runtime/acquire-task", "/v1/fleet/%2e%2e/control/start-run"],
)
def test_nothing_else_reaches_the_superlink(path):
    assert through_gateway(never, "POST", path).status_code == 404


def test_an_endless_request_is_cut_off_at_the_limit():
    sent = []

    async def endless():
        while True:
            sent.append(1 << 20)
            yield bytes(1 << 20)

    answer = through_gateway(never, "POST", "/v1/fleet/push-object", content=endless())
    assert answer.status_code == 413
    assert sum(sent) == MOST_REQUEST_BYTES + (1 << 20)


def test_a_superlink_that_is_down_is_worth_another_try():
    def down(request):
        raise httpx.ConnectError("refused")

    assert through_gateway(down, "POST", "/v1/fleet/pull-messages").status_code == 503


def test_a_poll_is_held_until_a_run_rings_for_that_node(endless_hold):
    asked = []

    async def play(node, run):
        polls = [asyncio.create_task(node.post(PULL, content=from_node(n))) for n in (7, 2**63)]
        while len(asked) < 2:
            await asyncio.sleep(0.01)
        run.ring([2**63])
        answer = await polls[1]
        assert (answer.content, answer.headers["vgmm-held"]) == (b"", "1")
        assert not polls[0].done()
        assert len(asked) == 2, "Asking for a node that may be gone would lose its message."

    played(lambda request: asked.append(request) or empty(request), play)


def test_a_ring_while_the_superlink_is_asked_is_not_missed(endless_hold):
    runs = []

    async def superlink(request):
        runs[0].ring([7])
        await asyncio.sleep(0.05)
        return empty(request)

    def play(node, run):
        runs.append(run)
        return node.post(PULL, content=from_node(7))

    assert played(superlink, play).headers["vgmm-held"] == "1"


@pytest.mark.parametrize(
    ("headers", "answer"),
    [
        ({}, httpx.Response(200)),
        ({"vgmm-wait": "soon"}, httpx.Response(200)),
        (WAIT, httpx.Response(200, content=b"a message")),
        (WAIT, httpx.Response(401)),
    ],
    ids=["stock SuperNode", "no number", "message", "stranger"],
)
def test_no_other_poll_is_held(headers, answer):
    found = through_gateway(lambda _: answer, "POST", PULL, content=b"\xff", headers=headers)
    assert (found.status_code, found.content) == (answer.status_code, answer.content)
    assert "vgmm-held" not in found.headers


def test_a_hold_ends_by_itself(monkeypatch):
    monkeypatch.setattr(gateway, "_MOST_HOLD_SECONDS", 0.01)
    assert through_gateway(empty, "POST", PULL, headers={"vgmm-wait": "999"}).headers["vgmm-held"]


def test_a_run_hears_of_a_reply_once_it_is_uploaded_whole():
    async def play(node, run):
        run.ring([7])
        await asyncio.sleep(0.01)
        await node.post(PULL, content=from_node(7))
        reply = from_node(7, fleet_pb2.PushMessagesRequest)
        await node.post("/v1/fleet/push-messages", content=reply)
        await node.post("/v1/fleet/push-object")
        assert run.heard() == set()
        await node.post(PULL, content=from_node(7))
        assert run.heard(30) == {7}

    played(empty, play)


@pytest.mark.parametrize("rung", [False, True])
def test_after_a_reply_the_superlink_is_asked_only_if_a_run_has_rung(monkeypatch, rung):
    monkeypatch.setattr(gateway, "_UNASKED_HOLD_SECONDS", 0.01)
    asked = []

    async def play(node, run):
        await node.post(PULL, content=from_node(7), headers=WAIT)
        run.ring([7] * rung)
        await asyncio.sleep(0.3 * rung)
        reply = from_node(7, fleet_pb2.PushMessagesRequest)
        await node.post("/v1/fleet/push-messages", content=reply)
        return [(await node.post(PULL, content=from_node(7), headers=WAIT)).content for _ in "12"]

    def superlink(request):
        asked.append(request.url.path)
        return httpx.Response(200, content=b"a message")

    assert played(superlink, play) == [b"a message" * rung, b"a message"]
    assert asked.count(PULL) == 2 + rung
