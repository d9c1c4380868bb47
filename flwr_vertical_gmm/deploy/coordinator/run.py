"""What every task of a run on a SuperLink works with."""

import time
from collections.abc import Mapping, Sequence
from logging import getLogger

from flwr_vertical_gmm.deploy.coordinator.control import NodeState
from flwr_vertical_gmm.deploy.coordinator.folder import CoordinatorFolder
from flwr_vertical_gmm.deploy.coordinator.grid import WatchfulGrid
from flwr_vertical_gmm.deploy.coordinator.post import Post
from flwr_vertical_gmm.deploy.coordinator.run_notes import RunNotes
from flwr_vertical_gmm.errors import FederationError, InputError
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.federation.server.outcome import Round
from flwr_vertical_gmm.notices import Caution
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.settings.parsing import Scalar, from_run_config, to_run_config

_MENTION_SECONDS, _LOOK_SECONDS = 30, 0.5
_log = getLogger("flwr")


class Run:
    """The run's config, its nodes, and the way back to the command that started it.

    Attributes:
        stated: The run config's keys that are not left to their defaults.
        stopped: Whether that command has asked the run to stop.
    """

    def __init__(
        self,
        post: Post,
        folder: CoordinatorFolder,
        notes: RunNotes,
        config: Mapping[str, Scalar],
    ) -> None:
        self._post, self.folder, self.notes = post, folder, notes
        self.stated = {key: value for key, value in config.items() if value != ""}
        for key in self.stated:
            if key.startswith("data.") or key in ("run.out", "run.nodes"):
                raise InputError(f"{key} is for simulations. Here the nodes decide: leave it out.")
        self.task = str(self.stated.get("run.task", "fit"))
        self.stopped, self._waited, self._exchanges = False, 0.0, 0

    def admitted(self) -> list[NodeState]:
        """Flower tells a run only of the nodes that are online. The others have no ID."""
        online = {node.public_key: node.node_id for node in self._post.grid.get_nodes()}
        found = [(card, online.get(card.flower_key)) for card in self.folder.cards()]
        return [NodeState(card, node, online=node is not None) for card, node in found]

    def members(self, timeout: float) -> list[NodeState]:
        """All admitted nodes but the guests, once they are online."""
        began = time.monotonic()
        while True:
            nodes = [each for each in self.admitted() if not each.guest]
            if not (away := [each.name for each in nodes if not each.online]):
                return nodes
            if (waited := time.monotonic() - began) >= timeout:
                raise FederationError(
                    f"Only {len(nodes) - len(away)} of {len(nodes)} nodes connected within "
                    f"{timeout:g} s. Start {', '.join(map(repr, away))}."
                )
            self._waiting(away, waited)
            time.sleep(_LOOK_SECONDS)

    def settings(self, usual: Settings) -> Settings:
        """`usual`, but for what the run's config states."""
        settings = from_run_config(to_run_config(usual) | self.stated)
        settings.runtime.name = "flower"
        return settings

    def grid_of(self, nodes: Sequence[NodeState], *, patient: bool) -> WatchfulGrid:
        names = names_by_id(nodes)

        def waiting(late: list[int], waited: float) -> None:
            self._waiting([names[node] for node in late], waited)

        return WatchfulGrid(self._post, names, patient=patient, on_wait=waiting)

    def _waiting(self, late: list[str], waited: float) -> None:
        if self.told_to_stop():
            raise FederationError("The run was stopped by its coordinator.")
        if waited // _MENTION_SECONDS > self._waited // _MENTION_SECONDS:
            self.tell(f"Waiting for {', '.join(map(repr, sorted(late)))}, for {waited:.0f} s now.")
        self._waited = waited

    def told_to_stop(self) -> bool:
        """True once, so that the run can still tell the nodes to delete their shares."""
        asked = self.notes.take_stop()
        self.stopped |= asked
        return asked

    def round(self, done: Round) -> None:
        told = "" if done.log_likelihood is None else f", log-likelihood {done.log_likelihood:.4f}"
        if self._exchanges:
            told = f", {self._exchanges} exchanges so far"
        _log.info("Round %d: %s%s", done.round, done.kind, told)
        self.notes.add("round", done)

    def exchange(self, count: int) -> None:
        self._exchanges = count
        self.notes.add("exchange", count)

    def tell(self, notice: str) -> None:
        self.notes.add(type(notice).__name__, notice)
        # The SuperLink keeps a run's log in memory for good, and the service has its own.
        if "run.lease" not in self.stated:
            Listener().tell(notice)

    def warn(self, text: str) -> None:
        self.tell(text if isinstance(text, Caution) else Caution(text))


def names_by_id(nodes: Sequence[NodeState]) -> dict[int, str]:
    return {each.node_id: each.name for each in nodes if each.node_id}
