"""The coordinator's public port. It passes the nodes' requests to the SuperLink, and no others.

A SuperLink serves nodes and submitters on one port, and authenticates only the nodes. Were that
port public, any farm could run code beside the strategy, and so collude with it.
"""

import re
import socket
import threading
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import Any

import httpx
import uvicorn

from flwr_vertical_gmm.deploy import certificates
from flwr_vertical_gmm.deploy.address import LOOPBACK, Address
from flwr_vertical_gmm.deploy.coordinator_folder import CONFIG_FILE, CoordinatorFolder
from flwr_vertical_gmm.errors import InputError

Event = dict[str, Any]
Receive = Callable[[], Awaitable[Event]]
Send = Callable[[Event], Awaitable[None]]

# Flower sends a message in chunks of 5 MiB, one in each request.
MOST_REQUEST_BYTES = 6 << 20
_FLEET_PATH = re.compile(r"/v1/fleet/[a-z-]+")
_PER_CONNECTION = {b"connection", b"content-length", b"host", b"keep-alive", b"transfer-encoding"}
_SECONDS = 60


class Gateway:
    """An ASGI app in front of the SuperLink that `upstream` reaches."""

    def __init__(self, upstream: httpx.AsyncClient) -> None:
        self._upstream = upstream

    async def __call__(self, scope: Event, receive: Receive, send: Send) -> None:
        answer = await self._answer(scope, receive)
        headers = [*_passed(answer.headers.raw), (b"content-length", b"%d" % len(answer.content))]
        await send(
            {"type": "http.response.start", "status": answer.status_code, "headers": headers}
        )
        await send({"type": "http.response.body", "body": answer.content})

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
        try:
            return await self._upstream.post(
                scope["path"], content=bytes(body), headers=_passed(scope["headers"])
            )
        except httpx.TransportError:
            return httpx.Response(503, text="The SuperLink does not answer.")


@contextmanager
def serving(folder: CoordinatorFolder) -> Iterator[threading.Thread]:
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
    server = uvicorn.Server(
        uvicorn.Config(
            Gateway(upstream),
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
    with listening(config.listen, Address.of(config.address).port) as public:
        thread = threading.Thread(target=server.run, args=([public],), daemon=True)
        thread.start()
        try:
            yield thread
        finally:
            server.should_exit = True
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


def _passed(headers: list[tuple[bytes, bytes]]) -> list[tuple[bytes, bytes]]:
    return [(name, value) for name, value in headers if name.lower() not in _PER_CONNECTION]
