"""The public port, in front of a stand-in for the SuperLink."""

import asyncio

import httpx
import pytest

from flwr_vertical_gmm.deploy.gateway import MOST_REQUEST_BYTES, Gateway


def through_gateway(superlink, method, path, **request):
    async def call():
        upstream = httpx.AsyncClient(transport=httpx.MockTransport(superlink), base_url="http://a")
        transport = httpx.ASGITransport(Gateway(upstream))
        async with httpx.AsyncClient(transport=transport, base_url="http://b") as node:
            return await node.request(method, path, **request)

    return asyncio.run(call())


def never(request):
    pytest.fail(f"The SuperLink was asked for {request.url}.")


def test_a_nodes_request_and_its_answer_pass_unchanged():
    def superlink(request):
        assert (request.url.path, request.content) == ("/v1/fleet/push-object", b"\0\xff")
        return httpx.Response(403, content=b"\1", headers={"seen": request.headers["signature"]})

    path, headers = "/v1/fleet/push-object", {"signature": "s"}
    answer = through_gateway(superlink, "POST", path, content=b"\0\xff", headers=headers)
    assert (answer.status_code, answer.content, answer.headers["seen"]) == (403, b"\1", "s")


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
