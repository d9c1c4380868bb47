"""The settings of a run. The command line, Hydra and Flower's run config all fill these."""

from dataclasses import dataclass, field

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.settings.bounds import at_least
from flwr_vertical_gmm.settings.data import DataSettings
from flwr_vertical_gmm.settings.layout import LayoutSettings
from flwr_vertical_gmm.settings.unchosen import UnchosenFloat, UnchosenInt


@dataclass
class ModelSettings:
    """The mixture and its fit. Names that scikit-learn has keep their meanings.

    Attributes:
        n_components: The number of Gaussian components. Left unchosen, it becomes 1 for a short
            record, or where the coordinator is not trusted.
        select: `bic` or `heldout` tries 1 to `n_components` components and keeps the best.
            `heldout` scores them on the latest fifth of the rows, and fits the winner on all rows.
        max_iter: The most iterations of EM.
        tol: EM stops when an iteration gains less than this in mean log-likelihood.
        reg_covar: Added to each covariance's diagonal. It is larger than scikit-learn's and the
            estimator's, since a component could collapse on a farm's many hours at zero. Left
            unchosen, it grows with the number of columns. As in scikit-learn, it makes the M-step
            inexact, so the likelihood can fall a little in late iterations.
        n_init: How many starts to try. The best is kept.
        kmeans_rounds: Rounds of k-means between the random partition and EM.
        seed: Decides the synthetic fleet and, with the farms' data, the starting partition.
        warm_start: Start from the model that the nodes hold.

    Examples:
        Try one to four components, and keep the number with the least BIC:

        >>> from flwr_vertical_gmm import ModelSettings, Settings
        >>> Settings(model=ModelSettings(n_components=4, select="bic")).model.max_iter
        100
    """

    n_components: int = UnchosenInt(2)
    select: str | None = None
    max_iter: int = 100
    tol: float = 1e-3
    reg_covar: float = UnchosenFloat(1e-3)
    n_init: int = 1
    kmeans_rounds: int = 3
    seed: int = 0
    warm_start: bool = False

    def __post_init__(self) -> None:
        at_least(1, n_components=self.n_components, n_init=self.n_init)
        at_least(int(self.warm_start), max_iter=self.max_iter)
        at_least(0, tol=self.tol, reg_covar=self.reg_covar)
        at_least(0, kmeans_rounds=self.kmeans_rounds, seed=self.seed)
        if self.select not in (None, "bic", "heldout"):
            raise InputError(f"select cannot be {self.select!r}. Give bic or heldout.")
        if self.select and self.warm_start:
            raise InputError("A warm start keeps its number of components. Leave out select.")

    @property
    def most_rounds(self) -> int:
        """The most M-steps of one start: those of k-means, the first estimate, and EM's."""
        return self.kmeans_rounds + 1 + self.max_iter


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
        trust_coordinator: With false, the fit needs no trust in the coordinator, whatever the
            nodes' policies say. Several components then take about ten times the exchanges.

    Examples:
        Stay private even if two nodes collude, which takes seven nodes:

        >>> from flwr_vertical_gmm import ProtocolSettings, Settings
        >>> Settings(protocol=ProtocolSettings(threshold=2)).protocol.name
        'blind'
    """

    name: str = "blind"
    threshold: int | None = None
    forecast_noise: float | None = None
    min_component_rows: int | None = None
    trust_coordinator: bool = True

    def __post_init__(self) -> None:
        at_least(1, threshold=self.threshold)
        at_least(0, forecast_noise=self.forecast_noise, min_component_rows=self.min_component_rows)
        if not self.trust_coordinator and self.name != "blind":
            raise InputError(
                f"The protocol {self.name!r} cannot do without trust in the coordinator. Use blind."
            )


@dataclass
class RuntimeSettings:
    """Where the apps run, and how long the coordinator waits.

    Attributes:
        name: `embedded` for the in-process grid, `flower` for Flower's Simulation Runtime, or
            `local` for a whole deployment on this machine.
        timeout: Seconds to wait for the nodes' replies to one message.
        retries: How often to send a message again to a node that has not answered.
        workers: Nodes that the embedded grid runs at once. None is one per core.

    Examples:
        Run one node at a time, and give each a minute to answer:

        >>> from flwr_vertical_gmm import RuntimeSettings, Settings
        >>> Settings(runtime=RuntimeSettings(timeout=60, workers=1)).runtime.name
        'embedded'
    """

    name: str = "embedded"
    timeout: float = 600.0
    retries: int = 2
    workers: int | None = None

    def __post_init__(self) -> None:
        if self.name not in ("embedded", "flower", "local"):
            raise InputError(
                f"The runtime cannot be {self.name!r}. Give embedded, flower or local."
            )
        at_least(0, timeout=self.timeout, retries=self.retries)
        at_least(1, workers=self.workers)


@dataclass
class Settings:
    """Everything that defines a run. Whatever is left out keeps its default.

    Attributes:
        data: Where a simulation finds its farms, and which period it forecasts.
        layout: Which rows and columns the farms make of their series.
        model: The mixture and its fit.
        protocol: How the farms compute together.
        runtime: Where the apps run, and how long the coordinator waits.

    Examples:
        >>> from flwr_vertical_gmm import DataSettings, LayoutSettings, Settings
        >>> settings = Settings(DataSettings("farms.csv"), LayoutSettings(horizons=[1, 2]))
        >>> settings.data.source, settings.layout.horizons, settings.protocol.name
        ('farms.csv', [1, 2], 'blind')
    """

    data: DataSettings = field(default_factory=DataSettings)
    layout: LayoutSettings = field(default_factory=LayoutSettings)
    model: ModelSettings = field(default_factory=ModelSettings)
    protocol: ProtocolSettings = field(default_factory=ProtocolSettings)
    runtime: RuntimeSettings = field(default_factory=RuntimeSettings)
