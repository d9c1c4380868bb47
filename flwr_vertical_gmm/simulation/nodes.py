"""Simulated nodes. Each has its own folder, identity and holding, just as a deployed one has."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from flwr.app import Context
from flwr.serverapp import Grid

from flwr_vertical_gmm.errors import FederationError, InputError
from flwr_vertical_gmm.federation.node.client import (
    ERROR_FILE,
    IDENTITY_FILE,
    MODEL_FILE,
    PORTFOLIOS_FOLDER,
    TRACE_FILE,
    VerticalGMMClient,
    make_client_app,
)
from flwr_vertical_gmm.federation.node.holdings import Holding
from flwr_vertical_gmm.federation.policy import Policy
from flwr_vertical_gmm.federation.runtime.embedded import EmbeddedGrid, Observer
from flwr_vertical_gmm.federation.server.strategy import VerticalGMMStrategy
from flwr_vertical_gmm.files import file_name
from flwr_vertical_gmm.portfolio import Portfolio
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.session import FIT
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.settings.layout import seconds


def nodes_needed(owners: int, settings: Settings) -> int:
    protocol = protocol_named(settings.protocol.name)
    return max(owners, protocol.least_nodes(settings.protocol, owners, FIT))


def guests_of(portfolios: Sequence[Portfolio], owners: Mapping[str, str]) -> list[str]:
    """The receivers that own no farm."""
    return sorted({each.receiver for each in portfolios} - set(owners.values()))


def node_names(owners: Mapping[str, str], nodes: int, guests: Sequence[str] = ()) -> list[str]:
    """The owners in the order of their first farms, then helpers with names that nobody has."""
    names = list(dict.fromkeys(owners.values()))
    helpers = (f"helper {number}" for number in range(1, nodes + len(owners) + len(guests) + 1))
    free = [name for name in helpers if name not in {*owners, *names, *guests}]
    return names + free[: max(0, nodes - len(names))]


def simulated_policy(settings: Settings) -> Policy:
    """It takes any job, and has the noise and the trust that the settings give."""
    data, accepting = settings.data, Policy.accepting(settings.protocol.name)
    return replace(
        accepting,
        blur=data.blur or 0.0,
        min_error_left=data.min_error_left,
        trust_coordinator=settings.protocol.trust_coordinator,
    )


def simulated_client(
    folder: Path,
    name: str,
    farms: Mapping[str, Holding],
    policy: Policy,
    results: Path | None,
    *,
    scenarios: int = 0,
    guest: bool = False,
) -> VerticalGMMClient:
    """A node enrols when its first message comes. Peers look for its card only at the second.

    Args:
        farms: The node's holdings by farm. A helper has none.
        results: Where farms keep their models, in a folder each. None is the node's own folder.
    """
    roster = folder.with_name("roster")
    if not (folder / IDENTITY_FILE).exists():
        VerticalGMMClient.enrol(name, folder, roster, guest=guest)
    own = results / file_name(name) / MODEL_FILE if results and name in farms else None
    return VerticalGMMClient(
        folder,
        farms or None,
        roster,
        policy=policy,
        model_file=own,
        farms_folder=results,
        scenarios=scenarios,
        guest=guest,
    )


@contextmanager
def with_local_causes(work: Path) -> Iterator[None]:
    """A node keeps the text of its errors to itself. Here its owner is the one who asks."""
    try:
        yield
    except FederationError as error:
        causes = sorted({path.read_text().strip() for path in work.rglob(ERROR_FILE)})
        if not causes:
            raise
        if not (traces := sorted({path.read_text() for path in work.rglob(TRACE_FILE)})):
            raise InputError("\n".join(causes)) from None
        detailed = FederationError("\n".join([str(error), *(f"There: {each}" for each in causes)]))
        detailed.add_note("\n".join(traces))
        raise detailed from None


class SimulatedNodes:
    """A node for each owner, and as many helpers as the protocol needs, for the embedded grid.

    Args:
        work: Where the nodes get their folders.
        holdings: The data, by farm.
        results: Where farms keep their models, in a folder each. None is their nodes' folders.
        owners: Each farm's owner. A farm that is not listed is its own.
        portfolios: All nodes agree to them. A receiver that owns no farm becomes a guest.

    Attributes:
        names: The members' names, helpers last. The `guests` follow them on the grid.
        policies: Each node's, by its name.
    """

    def __init__(
        self,
        work: Path,
        holdings: Mapping[str, Holding],
        settings: Settings,
        results: Path | None = None,
        owners: Mapping[str, str] | None = None,
        portfolios: Sequence[Portfolio] = (),
    ) -> None:
        self._work, self._holdings = work, holdings
        self._settings, self._results = settings, results
        self.owners = {farm: (owners or {}).get(farm, farm) for farm in holdings}
        self.guests = guests_of(portfolios, self.owners)
        needed = nodes_needed(len({*self.owners.values()}), settings)
        self.names = node_names(self.owners, needed, self.guests)
        self.policies = dict.fromkeys([*self.names, *self.guests], simulated_policy(settings))
        for index in range(len(self.policies)) if portfolios else ():
            self._client(index).agree(portfolios, self.owners)

    def model_file(self, name: str) -> Path:
        """Where the farm or the node of this name keeps its model."""
        if self._results and name in self._holdings:
            return self._results / file_name(name) / MODEL_FILE
        folder = self._work / str(self.names.index(self.owners.get(name, name)))
        return (folder if name in self.names else folder / "farms" / file_name(name)) / MODEL_FILE

    def total_folder(self, portfolio: Portfolio) -> Path:
        own = self._work / str([*self.names, *self.guests].index(portfolio.receiver))
        above = self._results.parent if self._results else own
        return above / PORTFOLIOS_FOLDER / file_name(portfolio.name)

    def client(self, context: Context) -> VerticalGMMClient:
        return self._client(int(context.node_config["partition-id"]))

    def _client(self, index: int) -> VerticalGMMClient:
        name, scenarios = [*self.names, *self.guests][index], self._settings.data.scenarios
        farms = {farm: each for farm, each in self._holdings.items() if self.owners[farm] == name}
        own = self._work / str(index), name, farms, self.policies[name], self._results
        return simulated_client(*own, scenarios=scenarios, guest=name in self.guests)

    @contextmanager
    def grid(self, observer: Observer | None = None) -> Iterator[EmbeddedGrid]:
        app, workers = make_client_app(self.client), self._settings.runtime.workers
        with (
            with_local_causes(self._work),
            EmbeddedGrid(
                app, len(self.names) + len(self.guests), workers=workers, observer=observer
            ) as grid,
        ):
            yield grid


def forecast_test_period(grid: Grid, strategy: VerticalGMMStrategy) -> None:
    data = strategy.settings.data
    if data.test_from and data.test_until:
        forecast_all(grid, strategy, seconds(data.test_from), seconds(data.test_until))


def forecast_all(grid: Grid, strategy: VerticalGMMStrategy, first: int, last: int) -> None:
    done = strategy.forecast(grid, first, last)
    require_all(done.absent | done.failed | done.unreached, "forecast")


def require_all(reasons: Mapping[str, str], job: str) -> None:
    """A deployment goes on without a farm or a node, but a simulation would lack its results."""
    if reasons:
        lines = (f"{name!r}: {reason}" for name, reason in reasons.items())
        raise FederationError("\n".join([f"The {job} stopped.", *lines]))
