"""How a run and the gateway wake each other, so that neither they nor the nodes must poll fast.

A ring is a datagram on loopback with one node's ID. From a run it means that a message waits for
that node, and from the gateway that the node's reply has arrived. It is only a hint: both sides
look for themselves, a little later, if one is lost.
"""

import select
import socket
from collections.abc import Iterable
from contextlib import suppress

from flwr_vertical_gmm.deploy.address import LOOPBACK

# Set for the SuperExec, and so for every run: the port of the gateway's doorbell.
PORT_VARIABLE = "VGMM_DOORBELL"
_ID_BYTES = 8
# A fit and a forecast can run at once, and a run that has ended does not say so.
_MOST_PEERS = 8


class Doorbell:
    """Rings at `peer`, and at whoever has rung here lately."""

    def __init__(self, peer: int | None = None) -> None:
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.bind((LOOPBACK, 0))
        self._socket.setblocking(False)
        self.port: int = self._socket.getsockname()[1]
        self._peers = [peer] if peer else []

    @property
    def has_peers(self) -> bool:
        return bool(self._peers)

    def close(self) -> None:
        self._socket.close()

    def wake(self) -> None:
        """End a wait in `heard`."""
        self._socket.sendto(b"", (LOOPBACK, self.port))

    def ring(self, nodes: Iterable[int]) -> None:
        for node in nodes:
            for peer in self._peers:
                with suppress(OSError):
                    self._socket.sendto(node.to_bytes(_ID_BYTES), (LOOPBACK, peer))

    def heard(self, wait: float = 0) -> set[int]:
        """The nodes rung for since the last call. With none, it waits up to `wait` seconds."""
        nodes = set()
        if wait:
            select.select([self._socket], [], [], wait)
        with suppress(OSError):
            while True:
                ring, (_, port) = self._socket.recvfrom(_ID_BYTES)
                nodes.add(int.from_bytes(ring))
                others = [peer for peer in self._peers if peer != port]
                self._peers = [*others, port][-_MOST_PEERS:]
        return nodes
