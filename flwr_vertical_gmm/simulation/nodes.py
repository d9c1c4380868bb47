"""Simulated nodes. Each has its own folder, identity and holding, just as a deployed one has."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from flwr.app import Context

from flwr_vertical_gmm.errors import FederationError, InputError
from flwr_vertical_gmm.federation.node.client import (
    ERROR_FILE,
    IDENTITY_FILE,
    MODEL_FILE,
    VerticalGMMClient,
    make_client_app,
)
from flwr_vertical_gmm.federation.node.holdings import Holding
from flwr_vertical_gmm.federation.policy import Policy
from flwr_vertical_gmm.federation.runtime.embedded import EmbeddedGrid, Observer
from flwr_vertical_gmm.files import file_name
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.session import FIT
from flwr_vertical_gmm.settings import Settings


def helper_names(farms: list[str], nodes: int) -> list[str]:
    """Names for the nodes beyond the farms, which no farm has."""
    names = (f"helper {number}" for number in range(1, nodes + 1))
    return [name for name in names if name not in farms][: max(0, nodes - len(farms))]


def nodes_needed(farms: int, settings: Settings) -> int:
    protocol = protocol_named(settings.protocol.name)
    return max(farms, protocol.least_nodes(settings.protocol, farms, FIT))


def simulated_client(
    work: Path,
    index: int,
    name: str,
    holding: Holding | None,
    protocol: str,
    model_file: Path | None,
) -> VerticalGMMClient:
    """A node enrols when its first message comes. Peers look for its card only at the second."""
    folder, roster = work / str(index), work / "roster"
    if not (folder / IDENTITY_FILE).exists():
        VerticalGMMClient.enrol(name, folder, roster)
    policy = Policy.accepting(protocol)
    return VerticalGMMClient(folder, holding, roster, policy=policy, model_file=model_file)


@contextmanager
def with_local_causes(work: Path) -> Iterator[None]:
    """A node keeps the text of its errors to itself. Here its owner is the one who asks."""
    try:
        yield
    except FederationError as error:
        causes = sorted({path.read_text().strip() for path in work.rglob(ERROR_FILE)})
        if not causes:
            raise
        if not any(cause.startswith("Traceback") for cause in causes):
            raise InputError("\n".join(causes)) from None
        lasts = sorted({cause.splitlines()[-1] for cause in causes})
        detailed = FederationError("\n".join([str(error), *(f"There: {last}" for last in lasts)]))
        detailed.add_note("\n".join(causes))
        raise detailed from None


class SimulatedNodes:
    """The given farms, and as many helpers as the protocol needs, for the embedded grid.

    Args:
        work: Where the nodes get their folders.
        results: Where farms keep their models, in a folder each. None is their own folders.
    """

    def __init__(
        self,
        work: Path,
        holdings: Mapping[str, Holding],
        settings: Settings,
        results: Path | None = None,
    ) -> None:
        self._work, self._holdings, self._settings, self._results = (
            work,
            holdings,
            settings,
            results,
        )
        farms = list(holdings)
        self.names = farms + helper_names(farms, nodes_needed(len(farms), settings))

    def model_file(self, name: str) -> Path:
        if self._results and name in self._holdings:
            return self._results / file_name(name) / MODEL_FILE
        return self._work / str(self.names.index(name)) / MODEL_FILE

    def client(self, context: Context) -> VerticalGMMClient:
        index = int(context.node_config["partition-id"])
        name, protocol = self.names[index], self._settings.protocol.name
        holding = self._holdings.get(name)
        return simulated_client(self._work, index, name, holding, protocol, self.model_file(name))

    @contextmanager
    def grid(self, observer: Observer | None = None) -> Iterator[EmbeddedGrid]:
        app, workers = make_client_app(self.client), self._settings.runtime.workers
        with (
            with_local_causes(self._work),
            EmbeddedGrid(app, len(self.names), workers=workers, observer=observer) as grid,
        ):
            yield grid
