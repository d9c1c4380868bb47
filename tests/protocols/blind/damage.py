"""A node that flips one bit of a number that it sends."""

from dataclasses import replace

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.protocols.steps import Node
from flwr_vertical_gmm.secure import damage
from tests.harness import step_name_of

REPLY = "reply"


def numbers(value, path=()):
    """The place and the count of bits of every number, array and string of bytes."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from numbers(value[key], (*path, key))
    elif isinstance(value, bytes | np.ndarray):
        if size := len(value) if isinstance(value, bytes) else value.nbytes:
            yield path, 8 * size
    elif isinstance(value, int | float) and path[-1] != damage.CHECKSUM:
        yield path, {bool: 1, int: 32, float: 64}[type(value)]


def flipped(value, path, bit):
    if path:
        copy = value.copy()
        copy[path[0]] = flipped(value[path[0]], path[1:], bit)
        return copy
    if isinstance(value, int):
        return type(value)(value ^ 1 << bit)
    raw = bytearray(value if isinstance(value, bytes) else np.asarray(value).tobytes())
    raw[bit // 8 % len(raw)] ^= 1 << bit % 8
    if isinstance(value, bytes):
        return bytes(raw)
    array = np.frombuffer(raw, np.asarray(value).dtype).reshape(np.shape(value))
    return array if isinstance(value, np.ndarray) else float(array)


class Fault:
    """It strikes the payloads of one node that have a number at `path`, before they are sealed.

    Args:
        step: The name of the steps to strike in, or the number of one.
        to: The one receiver's name, `REPLY` for the strategy, or None for all peers.
        times: How many payloads it strikes.
        early: Whether it strikes before the checksum is made, as faulty arithmetic would.

    Attributes:
        seen: The numbers that the node has sent, by step, name and receiver.
    """

    def __init__(self, federation, patch, node, step=None, path=(), bit=0, **how):
        self.node, self.step, self.path, self.bit = node, step, path, bit
        self.to, self.times = how.get("to"), how.get("times", np.inf)
        self.early, self.hits, self.seen, self._now = how.get("early"), 0, {}, None
        send = Node.send

        def sending(own, receiver, fields):
            send(own, receiver, self._struck(fields, own.owner.session.names[receiver]))

        patch.setattr(Node, "send", sending)
        federation.relay = self._relay

    def _relay(self, name, packet, deliver):
        self._now = (packet.step, step_name_of(packet)) if name == self.node else None
        reply = deliver(packet)
        if not (self._now and reply.body and packet.step):
            return reply
        return replace(reply, body=wire.encode(self._struck(wire.decode(reply.body), REPLY)))

    def _struck(self, fields, to):
        if not self._now:
            return fields
        plain = wire.decode(wire.encode(fields))
        found = self.seen[(*self._now, to)] = dict(numbers(plain))
        aimed = to == self.to or (self.to is None and to != REPLY)
        if not (aimed and self.step in self._now and self.path in found and self.hits < self.times):
            return fields
        self.hits += 1
        struck = flipped(plain, self.path, self.bit)
        if self.early:
            struck.pop(damage.CHECKSUM, None)
            return damage.stamped(struck)
        return struck
