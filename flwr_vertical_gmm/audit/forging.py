"""A strategy that holds one node's keys, and hands back a forged total in a fit of one component.

Every node knows the key of a sealed sum. The forgery keeps each owner's own block, which its node
would check, and makes the forger's targets a copy of other farms' columns.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from flwr.serverapp import Grid

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.federation.node.session_state import SessionState
from flwr_vertical_gmm.federation.server.fit_run import commit
from flwr_vertical_gmm.federation.server.session import ServerSession
from flwr_vertical_gmm.federation.server.transport import Transport
from flwr_vertical_gmm.protocols.base import Dialogue
from flwr_vertical_gmm.protocols.blind.coordinator import BlindCoordinator
from flwr_vertical_gmm.protocols.blind.one_component import check_of
from flwr_vertical_gmm.protocols.blind.phase import Secrets, seal_key
from flwr_vertical_gmm.protocols.blind.precision import DATA_BITS
from flwr_vertical_gmm.protocols.session import FIT, Session
from flwr_vertical_gmm.secure import products, sealed_sum
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.wire import Fields


class _Forger(BlindCoordinator):
    def forged_fit(self, folder: Path, targets: list[int], copied: list[int]) -> Dialogue[None]:
        yield from self.set_up()
        replies = yield from self.take("product")
        ring = Ring(next(each["primes"] for each in replies if "primes" in each))
        state, width = SessionState.load(folder / "state" / FIT), self.session.width + 1
        key, total = seal_key(Secrets(state).group, state.step), self._sealed_total["total"]
        opened = sealed_sum.opened(ring, total, products.triangle_size(width) + 1, key)[:, :-1]
        sums = _copying(products.unfold(ring.decode(opened, 2 * DATA_BITS), width), targets, copied)
        forged = ring.encode(products.fold(sums), 2 * DATA_BITS)
        checked = np.hstack([forged, check_of(ring, forged, width)])
        sealed = sealed_sum.sealed(ring, checked, key, pads=True)
        self._sealed_total = {"total": ring.pack(ring.reduce(sealed))}
        kept: list[Fields] = yield from self.take("open")
        yield from commit(kept)


def fit_forged(
    grid: Grid,
    settings: Settings,
    folder: Path,
    forger: str,
    copied: Mapping[str, Sequence[int]],
) -> None:
    """Leave every node with the forged model.

    Args:
        folder: That of the node which holds the farm `forger`.
        copied: For some other farms, the columns that its targets are to stand for.
    """
    nodes, server = list(grid.get_node_ids()), ServerSession(grid, Transport(settings.runtime), FIT)
    session = server.open(settings, len(nodes), nodes)
    (own,) = (farm for farm in session.farms if farm.name == forger)
    targets = _places(session, {forger: own.views[0].targets})
    server.run(_Forger(session).forged_fit(folder, targets, _places(session, copied)))


def _places(session: Session, columns: Mapping[str, Sequence[int]]) -> list[int]:
    firsts = {farm.name: farm.columns.start for farm in session.farms}
    return [firsts[farm] + column for farm, own in columns.items() for column in own]


def _copying(sums: Floats, targets: list[int], copied: list[int]) -> Floats:
    """The sums of z z', had the targets been a mix of `copied` with the covariance they have."""
    centred = sums[1:, 1:] - np.outer(sums[0, 1:], sums[0, 1:]) / sums[0, 0]
    own, theirs = (centred[np.ix_(each, each)] for each in (targets, copied))
    # A constant column has nothing to copy, and must not make the factor fail.
    factor = np.linalg.cholesky(theirs + 1e-9 * sums[0, 0] * np.eye(len(copied)))
    cross = np.linalg.cholesky(own) @ np.linalg.solve(factor, centred[copied])
    change = np.zeros_like(centred)
    change[targets] = cross - centred[targets]
    change[:, targets] = 0
    forged: Floats = sums + np.pad(change + change.T, ((1, 0), (1, 0)))
    return forged
