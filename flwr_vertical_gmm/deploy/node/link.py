"""A node's connection to the SuperLink's Fleet API: TLS, authentication and heartbeats.

It does a SuperNode's part of the API, but for runs and their app bundles. It never asks for those,
so no code and no run config that a submitter ships can reach this machine.
"""

import random
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from email.utils import parsedate_to_datetime
from pathlib import Path

import httpx
from cryptography.hazmat.primitives.asymmetric import ec

from flwr_vertical_gmm import __version__
from flwr_vertical_gmm.deploy import certificates
from flwr_vertical_gmm.deploy.address import LOOPBACK, Address
from flwr_vertical_gmm.errors import FederationError, InputError
from flwr_vertical_gmm.federation.runtime import flower_internals as flower
from flwr_vertical_gmm.federation.runtime.flower_internals import fleet_pb2, heartbeat_pb2

# The SuperLink counts a node as offline after two such intervals without a heartbeat.
HEARTBEAT_INTERVAL = 10
# Flower sends a message in chunks of 5 MiB, one in each response.
MOST_RESPONSE_BYTES = 6 << 20
# The SuperLink takes a signature that is from 5 s ahead of its clock to 305 s behind.
FASTEST_CLOCK, SLOWEST_CLOCK = 5, 305
_CLOCK_WARNING = 3
# The coordinator's gateway may hold a poll for so long, and says whether it can.
_WAIT_HEADER, _WAIT_SECONDS, _HELD_HEADER = "vgmm-wait", 30, "vgmm-held"
# The gateway names its release. A stock SuperLink has none.
_RELEASE_HEADER = "vgmm-version"
# OpenSSL's codes for a certificate that it does not accept.
_NOT_YET_VALID, _EXPIRED = 9, 10
# A beat that fails is soon repeated, so the next still comes in time. Pauses vary, since nodes
# that beat together would each time open new connections from the gateway to the SuperLink.
_BEAT_PAUSES, _BEAT_AGAIN, _BEAT_SECONDS = (8, 12), 1, 4
_SILENCE_SECONDS, _RESPONSE_SECONDS = 60, 600


class LinkError(FederationError):
    """The connection failed. The text says why, for the node's owner."""


class UnreachableError(LinkError):
    """Nothing answers, which may well pass."""


class ClockError(LinkError):
    """This machine's clock is too far from the coordinator's."""


class RunEndedError(LinkError):
    """The run that a message belongs to is over."""


class OversizedError(LinkError):
    """A response was given up before it filled the memory."""


class Link:
    """One node's end of the API. Every call raises a `LinkError` if it fails.

    Attributes:
        api: Flower's client, whose requests this object sends.
        node: The node's number, once it has been online.
        holds_polls: Whether the last poll waited at the coordinator for a message.
        clock_error: Seconds by which this machine is ahead of the coordinator, at the least.
        expiry: When the coordinator's certificate stops being accepted, once it has answered.
        release: The coordinator's, once it has answered.
    """

    def __init__(self, address: Address, authority: Path, key: ec.EllipticCurvePrivateKey) -> None:
        self._address, self._authority = address, authority
        self._public_key = flower.public_key_to_bytes(key.public_key())
        self._web = httpx.Client(
            verify=certificates.trusting(authority),
            limits=httpx.Limits(keepalive_expiry=30),
            trust_env=address.host != LOOPBACK,  # A company's proxy cannot reach loopback.
        )
        signing = flower.NodeAuthHttpInterceptor(key, key.public_key())
        # Flower's own connection stays unused: it would follow redirects and read any size.
        self.api = flower.FleetHttpClient(
            f"https://{address}", interceptors=[signing, self], verify=False
        )
        self.node = flower.node_pb2.Node()
        self.holds_polls, self.clock_error, self.release = False, 0.0, __version__
        self.expiry: int | None = None
        self._certificate = b""

    def close(self) -> None:
        self.api.close()
        self._web.close()

    def require_admitted(self) -> None:
        """Changes nothing: the SuperLink looks up the key, and then declines the interval of 0."""
        try:
            self._activate(0)
        except _DeclinedError as declined:
            if declined.status == httpx.codes.PRECONDITION_FAILED:
                raise LinkError(
                    f"The coordinator at {self._address} has not admitted this node. "
                    "Send it the node's card, for `vgmm coordinator admit`."
                ) from None
            if declined.status != httpx.codes.BAD_REQUEST:
                raise

    def cautions(self) -> list[str]:
        """What the last response showed that is likely to stop the node's work."""
        found = [_clock_problem(self.clock_error)] if abs(self.clock_error) > _CLOCK_WARNING else []
        if self.release != __version__:
            found.append(
                f"This node runs release {__version__}, and the coordinator {self.release}. "
                "Install the same release everywhere."
            )
        return found

    def expiry_warning(self) -> str | None:
        warning = certificates.expiry_warning(self.expiry, time.time())
        return warning and f"{warning} Ask the coordinator for a new roster bundle."

    @contextmanager
    def online(self) -> Iterator[None]:
        """Each time a node comes online, the coordinator sends an unanswered message again."""
        self._sign_off()  # A broken connection may have kept it from doing so.
        try:
            self.node = flower.node_pb2.Node(node_id=self._activate(HEARTBEAT_INTERVAL))
        except _DeclinedError as declined:
            if declined.status != httpx.codes.PRECONDITION_FAILED:
                raise
            self.require_admitted()
            raise LinkError(
                "The coordinator has this node online already. After a crash, that lasts "
                f"{2 * HEARTBEAT_INTERVAL} s. Otherwise a copy of the node runs elsewhere: stop it."
            ) from None
        done = threading.Event()
        heart = threading.Thread(target=self._beat, args=(done,), daemon=True)
        heart.start()
        try:
            yield
        finally:
            done.set()
            heart.join(_BEAT_SECONDS)
            self._sign_off()

    def intercept(
        self, context: flower.ProtobufRequestContext, call_next: object
    ) -> httpx.Response:
        """Send one request of `api`."""
        request, kind = context.request, type(context.message)
        request.headers["accept-encoding"] = "identity"
        if polling := kind is fleet_pb2.PullMessagesRequest:
            request.headers[_WAIT_HEADER] = str(_WAIT_SECONDS)
        brief = kind in (fleet_pb2.DeactivateNodeRequest, heartbeat_pb2.SendNodeHeartbeatRequest)
        patience = httpx.Timeout(_BEAT_SECONDS if brief else _SILENCE_SECONDS, connect=10)
        request.extensions["timeout"] = patience.as_dict()
        try:
            sent, response = time.time(), self._received(request)
        except httpx.TransportError as error:
            raise self._no_connection(error) from None
        with suppress(IndexError, ValueError):
            # The header drops the fraction, and the server renews it once a second.
            stated = parsedate_to_datetime(response.headers.get_list("date")[0]).timestamp()
            # It was stamped at some moment of the round trip, however long that took.
            self.clock_error = min(max(0, sent - stated - 1), time.time() - stated - 1)
        self.release = response.headers.get(_RELEASE_HEADER, __version__)[:20]
        if response.status_code != httpx.codes.OK:
            raise self._declined(response.status_code)
        if polling:
            self.holds_polls = _HELD_HEADER in response.headers
        return response

    def _received(self, request: httpx.Request) -> httpx.Response:
        response, content = self._web.send(request, stream=True), bytearray()
        deadline = time.monotonic() + _RESPONSE_SECONDS
        try:
            self._note_certificate(response)
            for piece in response.iter_raw():
                content += piece
                if len(content) > MOST_RESPONSE_BYTES:
                    raise OversizedError(f"A response exceeds {MOST_RESPONSE_BYTES:,} bytes.")
                if time.monotonic() > deadline:
                    raise httpx.ReadTimeout("its response never ends")
        finally:
            response.close()
        response.headers.pop("content-encoding", None)  # Unpacking could make it any size.
        return httpx.Response(
            response.status_code, headers=response.headers, content=bytes(content), request=request
        )

    def _note_certificate(self, response: httpx.Response) -> None:
        tls = response.extensions["network_stream"].get_extra_info("ssl_object")
        if tls and (shown := tls.getpeercert(True)) != self._certificate:
            with suppress(InputError, OSError):  # `join` may be replacing the file.
                self.expiry = certificates.expiry_of(shown, self._authority)
            self._certificate = shown

    def _activate(self, interval: float) -> int:
        request = fleet_pb2.ActivateNodeRequest(
            public_key=self._public_key, heartbeat_interval=interval
        )
        with understood():
            return self.api.ActivateNode(request).node_id

    def _sign_off(self) -> None:
        if not self.node.node_id:
            return
        try:
            with understood():
                self.api.DeactivateNode(fleet_pb2.DeactivateNodeRequest(node_id=self.node.node_id))
        except UnreachableError:
            return
        except LinkError:
            pass
        self.node = flower.node_pb2.Node()

    def _beat(self, done: threading.Event) -> None:
        """A failure is left to the next poll, which meets it too and can act on it."""
        beat = heartbeat_pb2.SendNodeHeartbeatRequest(
            node=self.node, heartbeat_interval=HEARTBEAT_INTERVAL
        )
        pause = random.uniform(*_BEAT_PAUSES)
        while not done.wait(pause):
            pause = _BEAT_AGAIN
            with suppress(LinkError), understood():
                self.api.SendNodeHeartbeat(beat)
                pause = random.uniform(*_BEAT_PAUSES)

    def _declined(self, status: int) -> LinkError:
        if status == httpx.codes.UNAUTHORIZED:
            if not 2 - SLOWEST_CLOCK < self.clock_error < FASTEST_CLOCK - 2:
                return ClockError(_clock_problem(self.clock_error))
            return LinkError("The coordinator no longer knows this node. It may have restarted.")
        if status == httpx.codes.FORBIDDEN:
            return RunEndedError("The run has ended.")
        if status >= httpx.codes.INTERNAL_SERVER_ERROR:
            # An open connection outlives the certificate. The gateway's next one fails.
            if self.expiry and time.time() > self.expiry:
                return LinkError(self.expiry_warning())
            return UnreachableError(f"The SuperLink at {self._address} does not answer.")
        return _DeclinedError(self._address, status)

    def _no_connection(self, error: httpx.TransportError) -> LinkError:
        if not (cause := certificates.fault_behind(error)):
            why = re.sub(r"^\[Errno -?\d+\] ", "", str(error)).rstrip(".")
            return UnreachableError(f"The coordinator at {self._address} cannot be reached: {why}.")
        remedy = (
            "Use the address and the ca.crt that the coordinator gave you. If it has renewed its "
            "certificate, join with the new bundle and restart."
        )
        if cause.verify_code == _NOT_YET_VALID:
            remedy = "This machine's clock is slow, by a day or more. Set it."
        elif cause.verify_code == _EXPIRED:
            return LinkError(
                f"The certificate of {self._address} has expired, unless this machine's clock is "
                "fast. Ask the coordinator for a new roster bundle."
            )
        return LinkError(
            f"The server at {self._address} does not match {self._authority}: "
            f"{cause.verify_message}. {remedy}"
        )


class _DeclinedError(LinkError):
    def __init__(self, address: Address, status: int) -> None:
        super().__init__(
            f"The server at {address} declined a request with HTTP status {status}. "
            "Check the address, and that both sides run the same release."
        )
        self.status = status


@contextmanager
def understood() -> Iterator[None]:
    """For calls of Flower's that raise plain errors on a response they cannot parse."""
    try:
        yield
    except (ValueError, IndexError):
        raise LinkError(
            "The coordinator's response is not Flower's. Check the address and both releases."
        ) from None


def _clock_problem(error: float) -> str:
    return (
        f"This machine's clock is {abs(error):.0f} s {'fast' if error > 0 else 'slow'} by the "
        f"coordinator's, which turns a node away from {FASTEST_CLOCK} s fast or {SLOWEST_CLOCK} s "
        "slow. Keep both clocks right, as with NTP."
    )
