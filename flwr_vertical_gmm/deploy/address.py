"""Where the nodes reach the coordinator."""

import re
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple

from flwr_vertical_gmm.errors import InputError

LOOPBACK = "127.0.0.1"
_FORM = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9](?:[a-z0-9.-]{0,251}[a-z0-9])?)):([0-9]{1,5})")


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def of(cls, text: str) -> "Address":
        found = _FORM.fullmatch(text.strip().lower())
        if found:
            address = cls(found[1] or found[2], int(found[3]))
            named = not address.ip.is_unspecified if address.ip else bool(found[2])
            if named and 0 < address.port < 1 << 16:
                return address
        raise InputError(
            f"{text!r} is not an address that a node can reach. "
            "Write HOST:PORT, such as flower.example.com:9092."
        )

    @property
    def ip(self) -> IPv4Address | IPv6Address | None:
        try:
            return ip_address(self.host)
        except ValueError:
            return None

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
