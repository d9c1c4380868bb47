"""Who computes. A product of three shared values has degree 3t, so a committee has 3t + 1 nodes."""

from typing import NamedTuple

from flwr_vertical_gmm.protocols.session import FIT, Pass, Session, threshold_of
from flwr_vertical_gmm.secure.shared import Seat
from flwr_vertical_gmm.settings import ProtocolSettings


def least_nodes(settings: ProtocolSettings, nodes: int, purpose: str) -> int:
    """A forecast multiplies only two shared values."""
    return (3 if purpose == FIT else 2) * threshold_of(settings, nodes) + 1


def committee_count(nodes: int, size: int, rows: int, width: int) -> int:
    """Each committee rotates and sends whole matrices, however few its rows. With fewer than four
    rows per column that is most of its work, so a further one would only add traffic.
    """
    return max(1, min(nodes // size, rows // (4 * width)))


class OwnRows(NamedTuple):
    """A node's rows of a pass: among the rows that it holds, and among those of the pass."""

    among_held: slice
    in_pass: slice


class Committees(NamedTuple):
    """The first nodes form the committees, which take the rows in turn."""

    threshold: int
    size: int
    number: int

    @classmethod
    def of(cls, session: Session, factors: int) -> "Committees":
        """For products of so many shared values. Until the rows are known there is only one."""
        size = factors * session.threshold + 1
        number = committee_count(session.nodes, size, session.rows, session.width)
        return cls(session.threshold, size, number)

    @classmethod
    def of_fit(cls, session: Session) -> "Committees":
        """Those that hold the data's shares. One component needs no weights."""
        committees = cls.of(session, factors=2 if session.needs_one_product else 3)
        # On shares, several committees would have to bring their sums together in each round.
        return committees._replace(number=1) if session.on_shares else committees

    @property
    def firsts(self) -> range:
        """Each committee's first node."""
        return self.computing[:: self.size]

    @property
    def computing(self) -> range:
        return range(self.size * self.number)

    def seat(self, node: int) -> Seat:
        return Seat(self.threshold, self.size, node % self.size)

    def rows(self, node: int) -> slice:
        """The node's rows among all."""
        return slice(node // self.size, None, self.number)

    def rows_in(self, node: int, plan: Pass) -> OwnRows:
        own = node // self.size
        first, last = (-((own - end) // self.number) for end in (plan.first, plan.last))
        return OwnRows(
            slice(first, last), slice((own - plan.first) % self.number, None, self.number)
        )
