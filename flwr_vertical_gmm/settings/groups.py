"""The settings of a run. The command line, Hydra and Flower's run config all fill these."""

from dataclasses import dataclass, field
from math import isfinite

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.settings.layout import LayoutSettings, seconds

_MOST_FARM_DAYS = 1_000_000


@dataclass
class DataSettings:
    """Where a simulation finds its farms. A deployed node has its own configuration for this.

    Attributes:
        source: A table with a column per farm, or a folder with a file per farm. None is the
            synthetic fleet.
        capacities: A table of each farm's name and capacity.
        test_from: Fit before this time and forecast after it. None keeps the last fifth.
        test_until: Issue no forecast after this time. None is the end of the data.
        read: Reading options, as `KEY=VALUE` or `FARM:KEY=VALUE`.
        stages: Local stages that differ from the layout's, as `FARM=STAGE`.
        farms: Take only the first farms, or make this many synthetic ones.
        days: The length of the synthetic fleet's record.
    """

    source: str | None = None
    capacities: str | None = None
    test_from: str | None = None
    test_until: str | None = None
    read: list[str] = field(default_factory=list)
    stages: list[str] = field(default_factory=list)
    farms: int | None = None
    days: int = 365

    def __post_init__(self) -> None:
        _at_least(2, farms=self.farms, days=self.days)
        if self.source is None and self.days * (self.farms or 10) > _MOST_FARM_DAYS:
            raise InputError(
                f"A synthetic fleet has at most {_MOST_FARM_DAYS:,} days over all its farms. "
                "Ask for fewer farms or days."
            )
        for time in filter(None, (self.test_from, self.test_until)):
            seconds(time)


@dataclass
class ModelSettings:
    """The mixture and its fit. Names that scikit-learn has keep their meanings.

    Attributes:
        select: `bic` or `heldout` tries 1 to `n_components` components and keeps the best.
        kmeans_rounds: Rounds of k-means between the random partition and EM.
        seed: Decides the starting partition and the synthetic fleet, and never a secret.
        warm_start: Start from the model that the nodes hold.
    """

    n_components: int = 2
    select: str | None = None
    max_iter: int = 100
    tol: float = 1e-3
    reg_covar: float = 1e-3
    n_init: int = 1
    kmeans_rounds: int = 3
    seed: int = 0
    warm_start: bool = False

    def __post_init__(self) -> None:
        _at_least(1, n_components=self.n_components, n_init=self.n_init)
        _at_least(int(self.warm_start), max_iter=self.max_iter)
        _at_least(0, tol=self.tol, reg_covar=self.reg_covar)
        _at_least(0, kmeans_rounds=self.kmeans_rounds, seed=self.seed)
        if self.select not in (None, "bic", "heldout"):
            raise InputError(f"select cannot be {self.select!r}. Give bic or heldout.")
        if self.select and self.warm_start:
            raise InputError("A warm start keeps its number of components. Leave out select.")


@dataclass
class ProtocolSettings:
    """How the farms compute together.

    Attributes:
        name: `blind`, `paper` or `pooled`.
        threshold: How many nodes may collude. None is `min(3, (nodes - 1) // 3)`.
        forecast_noise: Noise on forecasts, in conditional standard deviations. None is the
            protocol's own default.
        min_component_rows: Release no model with a smaller component. None is twice the widest
            farm's number of columns, plus two.
    """

    name: str = "blind"
    threshold: int | None = None
    forecast_noise: float | None = None
    min_component_rows: int | None = None

    def __post_init__(self) -> None:
        _at_least(1, threshold=self.threshold)
        _at_least(0, forecast_noise=self.forecast_noise, min_component_rows=self.min_component_rows)


@dataclass
class RuntimeSettings:
    """Where the apps run, and how long the coordinator waits.

    Attributes:
        name: `embedded` for the in-process grid, or `flower` for Flower's Simulation Runtime.
        timeout: Seconds to wait for the nodes' replies to one message.
        retries: How often to send a message again to a node that has not answered.
        workers: Nodes that the embedded grid runs at once. None is one per core.
    """

    name: str = "embedded"
    timeout: float = 600.0
    retries: int = 2
    workers: int | None = None

    def __post_init__(self) -> None:
        if self.name not in ("embedded", "flower"):
            raise InputError(f"The runtime cannot be {self.name!r}. Give embedded or flower.")
        _at_least(0, timeout=self.timeout, retries=self.retries)
        _at_least(1, workers=self.workers)


@dataclass
class Settings:
    """Everything that defines a run."""

    data: DataSettings = field(default_factory=DataSettings)
    layout: LayoutSettings = field(default_factory=LayoutSettings)
    model: ModelSettings = field(default_factory=ModelSettings)
    protocol: ProtocolSettings = field(default_factory=ProtocolSettings)
    runtime: RuntimeSettings = field(default_factory=RuntimeSettings)


def _at_least(least: int, **values: float | None) -> None:
    for name, value in values.items():
        if value is not None and not (isfinite(value) and value >= least):
            raise InputError(f"{name} cannot be {value}. Give {least} or more.")
