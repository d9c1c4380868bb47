"""Who computes. A product of three shared values has degree 3t, so a committee has 3t + 1 nodes."""

from typing import NamedTuple

from flwr_vertical_gmm.protocols.session import FIT, Pass, Session
from flwr_vertical_gmm.settings import ProtocolSettings


def threshold(settings: ProtocolSettings, nodes: int) -> int:
    return settings.threshold or max(1, min(3, (nodes - 1) // 3))


def least_nodes(settings: ProtocolSettings, nodes: int, purpose: str) -> int:
    """A forecast multiplies only two shared values."""
    return (3 if purpose == FIT else 2) * threshold(settings, nodes) + 1


class Committees(NamedTuple):
    """The first nodes form as many committees as they can, and take the rows in turn."""

    threshold: int
    size: int
    number: int

    @classmethod
    def of(cls, session: Session) -> "Committees":
        settings = session.settings.protocol
        size = least_nodes(settings, session.nodes, session.purpose)
        number = len(session.members) // size if session.purpose == FIT else 1
        return cls(threshold(settings, session.nodes), size, number)

    @property
    def computing(self) -> range:
        return range(self.size * self.number)

    def place(self, node: int) -> int:
        """Which of a secret's shares the node holds."""
        return node % self.size

    def rows(self, node: int) -> slice:
        """The node's rows among all."""
        return slice(node // self.size, None, self.number)

    def rows_in(self, node: int, plan: Pass) -> tuple[slice, slice]:
        """The node's rows of a pass: among those that it holds, and among those of the pass."""
        own = node // self.size
        first, last = (-((own - end) // self.number) for end in (plan.first, plan.last))
        return slice(first, last), slice((own - plan.first) % self.number, None, self.number)
