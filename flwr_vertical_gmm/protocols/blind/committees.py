"""Who computes. A product of three shared values has degree 3t, so a committee has 3t + 1 nodes."""

from typing import NamedTuple

from flwr_vertical_gmm.protocols.session import FIT, Pass, Session, threshold_of
from flwr_vertical_gmm.settings import ProtocolSettings


def least_nodes(settings: ProtocolSettings, nodes: int, purpose: str) -> int:
    """A forecast multiplies only two shared values."""
    return (3 if purpose == FIT else 2) * threshold_of(settings, nodes) + 1


def committee_count(nodes: int, size: int, rows: int, width: int) -> int:
    """Each committee rotates and sends whole matrices, however few its rows. With fewer than four
    rows per column that is most of its work, so a further one would only add traffic.
    """
    return max(1, min(nodes // size, rows // (4 * width)))


class Committees(NamedTuple):
    """The first nodes form the committees, which take the rows in turn."""

    threshold: int
    size: int
    number: int

    @classmethod
    def of(cls, session: Session, rows: int = 0) -> "Committees":
        """Before the common rows are known, and in a forecast, there is one committee."""
        settings = session.settings.protocol
        size = least_nodes(settings, session.nodes, session.purpose)
        number = committee_count(len(session.members), size, rows, session.width)
        return cls(session.threshold, size, number)

    @classmethod
    def for_pairs(cls, session: Session, rows: int = 0) -> "Committees":
        """For work that multiplies only two shared values, for which 2t + 1 nodes are enough."""
        size = 2 * session.threshold + 1
        number = committee_count(len(session.members), size, rows, session.width)
        return cls(session.threshold, size, number)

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
