"""A party's health and Prometheus metrics over HTTP, for its owner's own monitoring.

There is no authentication, so the port is on loopback unless the owner names another host.
"""

import json
import re
import socket
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Literal, NamedTuple

from flwr_vertical_gmm.deploy.address import LOOPBACK, Address
from flwr_vertical_gmm.errors import InputError, VgmmError

_FORM = re.compile(r"(?:\[([0-9a-f:.]+)\]:|([a-z0-9.-]+):)?([0-9]{1,5})")
_PREFIX = "vgmm_"
_REQUEST_SECONDS = 10


class Metric(NamedTuple):
    """One sample. A value of None is not known yet, and is left out."""

    name: str
    description: str
    value: float | None
    kind: Literal["gauge", "counter"] = "gauge"
    labels: Mapping[str, str] = {}


class Observation(NamedTuple):
    """A party at one moment. It is healthy if it has no problems."""

    problems: Sequence[str]
    metrics: Sequence[Metric]


def listen_address(text: str) -> Address:
    """`PORT` on loopback, or `HOST:PORT`."""
    found = _FORM.fullmatch(text.strip().lower())
    if not found or not 0 < int(found[3]) < 1 << 16:
        raise InputError(
            f"Metrics cannot be served at {text!r}. Give a port, such as 9464, or HOST:PORT."
        )
    return Address(found[1] or found[2] or LOOPBACK, int(found[3]))


@contextmanager
def serving(listen: str | None, observe: Callable[[], Observation]) -> Iterator[None]:
    """Serve /health and /metrics for the length of the block, or nothing if `listen` is None.

    `observe` is called in another thread, once for each request.
    """
    if listen is None:
        yield
        return
    address = listen_address(listen)
    try:
        server = _Server(address, observe)
    except OSError as error:
        raise InputError(
            f"Cannot serve metrics at {address}: {error.strerror}. Choose another port."
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


def exposition(observation: Observation) -> bytes:
    """Prometheus's text format. Each name gains `vgmm_`, and a counter's also `_total`."""
    from prometheus_client import CollectorRegistry, Gauge, generate_latest
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
    from prometheus_client.registry import Collector

    families: dict[str, CounterMetricFamily | GaugeMetricFamily] = {}
    for name, description, value, kind, labels in observation.metrics:
        if value is not None:
            family = CounterMetricFamily if kind == "counter" else GaugeMetricFamily
            new = family(_PREFIX + name, description, labels=list(labels))
            families.setdefault(name, new).add_metric(list(labels.values()), value)

    class Observed(Collector):
        def collect(self) -> list[CounterMetricFamily | GaugeMetricFamily]:
            return list(families.values())

    registry = CollectorRegistry()
    healthy = Gauge(_PREFIX + "healthy", "1 if /health lists no problem.", registry=registry)
    healthy.set(not observation.problems)
    registry.register(Observed())
    return generate_latest(registry)


class _Server(ThreadingHTTPServer):
    def __init__(self, address: Address, observe: Callable[[], Observation]) -> None:
        self.address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        self._observe = observe
        super().__init__(address, _Handler)

    def observation(self) -> Observation:
        try:
            return self._observe()
        except (VgmmError, OSError) as error:
            return Observation([str(error)], [])

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A monitor that hangs up early is no news for the party's log."""


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = _REQUEST_SECONDS

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if path == "/metrics":
            text = exposition(self.server.observation())
            self._send(HTTPStatus.OK, "text/plain; version=0.0.4; charset=utf-8", text)
        elif path == "/health":
            problems = list(self.server.observation().problems)
            body = json.dumps({"healthy": not problems, "problems": problems}) + "\n"
            status = HTTPStatus.SERVICE_UNAVAILABLE if problems else HTTPStatus.OK
            self._send(status, "application/json", body.encode())
        else:
            self._send(HTTPStatus.NOT_FOUND, "text/plain", b"Ask for /health or /metrics.\n")

    def _send(self, status: HTTPStatus, kind: str, body: bytes) -> None:
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Requests are not logged."""
