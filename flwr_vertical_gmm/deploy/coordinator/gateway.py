"""The coordinator's public port. It passes the nodes' requests to the SuperLink, and no others.

A SuperLink serves nodes and submitters on one port, and authenticates only the nodes. Were that
port public, any farm could run code beside the strategy, and so collude with it.

Flower answers a node's poll at once. Here a node may ask for an empty answer to be held back until
there is a message for it. It then asks again, so a connection that has died loses no message.
"""

import asyncio
import re
import socket
import threading
from collections.abc import Awaitable, Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import httpx
import uvicorn

from flwr_vertical_gmm import __version__
from flwr_vertical_gmm.deploy import certificates
from flwr_vertical_gmm.deploy.address import LOOPBACK, Address
from flwr_vertical_gmm.deploy.coordinator.doorbell import Doorbell
from flwr_vertical_gmm.deploy.coordinator.folder import CONFIG_FILE, CoordinatorFolder
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.runtime.flower_internals import fleet_pb2

Event = dict[str, Any]
Receive = Callable[[], Awaitable[Event]]
Headers = list[tuple[bytes, bytes]]
Send = Callable[[Event], Awaitable[None]]

# Flower sends a message in chunks of 5 MiB, one in each request.
MOST_REQUEST_BYTES = 6 << 20
_FLEET_PATH = re.compile(r"/v1/fleet/[a-z-]+")
_PER_CONNECTION = {b"connection", b"content-length", b"host", b"keep-alive", b"transfer-encoding"}
_PULL, _PUSH = "/v1/fleet/pull-messages", "/v1/fleet/push-messages"
_WAIT, _HELD, _VERSION = b"vgmm-wait", "vgmm-held", b"vgmm-version"
# Another app's run does not ring, so its messages are this late at worst.
_MOST_HOLD_SECONDS = 30
# A second run's message may have been waiting behind the one that a node has just answered.
_UNASKED_HOLD_SECONDS = 1
_EMPTY = {"content-type": "application/protobuf"}
_SECONDS = 60


class Gateway:
    """An ASGI app in front of the SuperLink that `upstream` reaches."""

    def __init__(self, upstream: httpx.AsyncClient, bell: Doorbell) -> None:
        self._upstream, self._bell = upstream, bell
        self._polls: dict[asyncio.Event, int] = {}
        self._replying: set[int] = set()
        # The nodes that no run has rung for since the SuperLink was last asked for them.
        self._unrung: set[int] = set()

    async def __call__(self, scope: Event, receive: Receive, send: Send) -> None:
        answer = await self._answer(scope, receive)
        # Uvicorn adds these two itself.
        headers = _passed(answer.headers.raw, but={b"date", b"server"})
        headers += [(b"content-length", b"%d" % len(answer.content))]
        headers += [(_VERSION, __version__.encode())]
        await send(
            {"type": "http.response.start", "status": answer.status_code, "headers": headers}
        )
        await send({"type": "http.response.body", "body": answer.content})

    async def answer_bell(self) -> None:
        """Wait for a ring, and end the held polls of the nodes that it is for."""
        # In a thread, since the event loop of Windows cannot watch a socket.
        nodes = await asyncio.to_thread(self._bell.heard, _MOST_HOLD_SECONDS)
        self._unrung -= nodes
        for woken, node in self._polls.items():
            if node in nodes:
                woken.set()

    def release_all(self) -> None:
        for woken in self._polls:
            woken.set()

    async def _answer(self, scope: Event, receive: Receive) -> httpx.Response:
        if scope["method"] != "POST" or not _FLEET_PATH.fullmatch(scope["path"]):
            return httpx.Response(404, text="This port serves SuperNodes only.")
        body, more = bytearray(), True
        while more:
            event = await receive()
            body += event.get("body", b"")
            more = event.get("more_body", False)
            if len(body) > MOST_REQUEST_BYTES:
                return httpx.Response(413, text=f"The limit is {MOST_REQUEST_BYTES:,} bytes.")
            if event["type"] == "http.disconnect":
                return httpx.Response(400)
        path, headers = scope["path"], _passed(scope["headers"])
        try:
            if path == _PULL:
                return await self._poll(bytes(body), headers)
            answer = await self._upstream.post(path, content=bytes(body), headers=headers)
        except httpx.TransportError:
            return httpx.Response(503, text="The SuperLink does not answer.")
        if path == _PUSH and answer.is_success:
            self._replying.add(_node_of(fleet_pb2.PushMessagesRequest(), bytes(body)))
        return answer

    async def _poll(self, body: bytes, headers: Headers) -> httpx.Response:
        node, woken = _node_of(fleet_pb2.PullMessagesRequest(), body), asyncio.Event()
        wait, replied = _wait_asked(headers), node in self._replying
        if replied:  # It polls again only once all of its reply is uploaded.
            self._replying.remove(node)
            self._bell.ring([node])
        self._polls[woken] = node  # Before asking, or a ring in between would be missed.
        try:
            if replied and wait and node in self._unrung:
                # The run has yet to read that reply, so asking would only keep the SuperLink busy.
                answer, wait = httpx.Response(200, headers=_EMPTY), _UNASKED_HOLD_SECONDS
            else:
                answer = await self._upstream.post(_PULL, content=body, headers=headers)
                if answer.is_success and not woken.is_set():
                    self._unrung.add(node)
            if answer.is_success and not answer.content and wait:
                with suppress(TimeoutError):
                    await asyncio.wait_for(woken.wait(), wait)
                answer.headers[_HELD] = "1"
            return answer
        finally:
            del self._polls[woken]


class _CalmServer(uvicorn.Server):
    async def main_loop(self) -> None:
        """Uvicorn's own wakes ten times as often, and renews the date only each tenth time."""
        while not await self.on_tick(0):
            await asyncio.sleep(1)


@contextmanager
def serving(folder: CoordinatorFolder, bell: Doorbell) -> Iterator[threading.Thread]:
    """Serve the public port in a thread, for the length of the block."""
    config = folder.config
    upstream = httpx.AsyncClient(
        base_url=f"https://{LOOPBACK}:{config.superlink_port}",
        verify=certificates.trusting(folder.authority),
        timeout=_SECONDS,
        # Shorter than the SuperLink's five seconds, or it would close a connection as we use it.
        limits=httpx.Limits(keepalive_expiry=4),
        trust_env=False,
    )
    gateway = Gateway(upstream, bell)
    server = _CalmServer(
        uvicorn.Config(
            gateway,
            interface="asgi3",
            lifespan="off",
            ws="none",
            log_level="warning",
            timeout_keep_alive=_SECONDS,
            timeout_graceful_shutdown=1,
            ssl_certfile=folder.certificate,
            ssl_keyfile=folder.key,
        )
    )

    async def serve(public: socket.socket) -> None:
        async with upstream:
            serving = asyncio.create_task(server.serve([public]))
            serving.add_done_callback(lambda _: bell.wake())
            while not (serving.done() or server.should_exit):
                await gateway.answer_bell()
            while not (await asyncio.wait([serving], timeout=0.1))[0]:
                gateway.release_all()
            serving.result()

    def run(public: socket.socket) -> None:
        with asyncio.Runner(loop_factory=server.config.get_loop_factory()) as runner:
            runner.run(serve(public))

    with listening(config.listen, Address.of(config.address).port) as public:
        thread = threading.Thread(target=run, args=(public,), daemon=True)
        thread.start()
        try:
            yield thread
        finally:
            server.should_exit = True
            bell.wake()
            thread.join(_SECONDS)


def listening(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        bound = socket.create_server((host, port), family=family)
    except OSError as error:
        raise InputError(
            f"Cannot listen on {Address(host, port)}: {error.strerror}. "
            f"Stop what uses that port, or change it in {CONFIG_FILE}."
        ) from None
    # Accepted connections inherit it. Without it, each small reply waits 40 ms.
    bound.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return bound


def _passed(headers: Headers, but: Collection[bytes] = ()) -> Headers:
    left_out = {*_PER_CONNECTION, *but}
    return [(name, value) for name, value in headers if name.lower() not in left_out]


def _wait_asked(headers: Headers) -> int:
    asked = dict(headers).get(_WAIT, b"")
    return min(int(asked), _MOST_HOLD_SECONDS) if asked.isdigit() and len(asked) < 9 else 0


def _node_of(request: Any, body: bytes) -> int:
    """Who a request says it is from. The SuperLink checks that, and answers a damaged one."""
    with suppress(Exception):
        request.ParseFromString(body)
    return int(request.node.node_id)
