"""`node.toml`: all that a node's owner decides. Nothing in a run can change any of it."""

from dataclasses import dataclass, field
from pathlib import Path

from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.deploy.address import Address
from flwr_vertical_gmm.deploy.documents import read_toml, toml_key
from flwr_vertical_gmm.deploy.node import config_text
from flwr_vertical_gmm.deploy.node.sql.settings import QueryConfig, TableConfig, holds_login
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.policy import Policy
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.secure.identity import is_name
from flwr_vertical_gmm.settings.bounds import require_scenario_count
from flwr_vertical_gmm.settings.horizons import duration_seconds
from flwr_vertical_gmm.settings.layout import SHARED_STAGES

FILE_STAGE = "file:"


@dataclass
class DataConfig:
    """A farm's data. `config_text` says what each key means."""

    file: str | None = None
    capacity_mw: float | None = None
    stage: str | None = None
    read: ReadOptions = field(default_factory=ReadOptions)
    capacity_mw_from: dict[str, float] = field(default_factory=dict)
    weather: str | None = None
    weather_delay: int | str = 0
    weather_read: ReadOptions = field(default_factory=ReadOptions)
    # Off where the file does not say: an upgrade must not share more than its owner agreed to.
    share_implied: bool = False
    tracking: bool = True
    sql: QueryConfig | None = None
    availability: str | None = None
    availability_sql: QueryConfig | None = None
    availability_read: ReadOptions = field(default_factory=ReadOptions)
    min_history: float = 0.75
    forecast_read: ReadOptions = field(default_factory=ReadOptions)

    def __post_init__(self) -> None:
        _require_paths(file=self.file, weather=self.weather, availability=self.availability)
        if self.availability and self.availability_sql:
            raise InputError("availability and availability_sql both give a schedule. Keep one.")
        for capacity in (self.capacity_mw, *self.capacity_mw_from.values()):
            if capacity is not None and not 0 < capacity < float("inf"):
                raise InputError(f"capacity_mw cannot be {capacity}. Give a positive number.")
        if self.stage not in (None, *SHARED_STAGES) and not str(self.stage).startswith(FILE_STAGE):
            raise InputError(
                f"stage cannot be {self.stage!r}. Give {', '.join(SHARED_STAGES)} or file:PATH."
            )
        _seconds("weather_delay", self.weather_delay)
        if not 0 <= self.min_history <= 1:
            raise InputError(f"min_history cannot be {self.min_history}. Give 0 to 1.")

    @property
    def weather_delay_seconds(self) -> int:
        return _seconds("weather_delay", self.weather_delay)


@dataclass
class NodeConfig:
    """A node with no farm is a helper or a guest. It has no `coordinator` until it has joined.

    Attributes:
        data: The farm that has the node's name.
        farms: Any farms, by name.
    """

    coordinator: str | None = None
    certificate: str = "ca.crt"
    roster: str = "roster"
    output: str = "output"
    data: DataConfig | None = None
    policy: Policy = field(default_factory=Policy)
    overdue_after: int | str = "15min"
    forecast_sql: TableConfig | None = None
    owner: str | None = None
    farms: dict[str, DataConfig] = field(default_factory=dict)
    scenarios: int = 0
    guest: bool = False

    def __post_init__(self) -> None:
        require_scenario_count(self.scenarios)
        if self.owner is not None and not is_name(self.owner):
            raise InputError(f"owner cannot be {self.owner!r}. Give the company's name.")
        if self.coordinator is not None:
            Address.of(self.coordinator)
        _require_paths(certificate=self.certificate, roster=self.roster, output=self.output)
        _seconds("overdue_after", self.overdue_after)
        _require_farm_names(list(self.farms))
        for table, data in self.tables.items():
            if data.file is None and data.sql is None:
                raise InputError(f"{table}.file is missing. Add it, or a query as [{table}.sql].")
            if data.file is not None and data.sql is not None:
                raise InputError(f"{table}.file and [{table}.sql] both give its output. Keep one.")
        if self.guest and self.tables:
            raise InputError("A guest only receives totals. Leave its farms out, or guest.")
        if not self.policy.protocols:
            raise InputError('policy.protocols is empty. Give ["blind"].')
        for name in self.policy.protocols:
            protocol_named(name)

    @property
    def tables(self) -> dict[str, DataConfig]:
        """Every farm, by what the file calls its table."""
        farms = {farm_table(name): data for name, data in self.farms.items()}
        return {"data": self.data} | farms if self.data else farms

    @property
    def overdue_seconds(self) -> int:
        return _seconds("overdue_after", self.overdue_after)

    @classmethod
    def load(cls, path: Path) -> "NodeConfig":
        return read_toml(path, cls, "vgmm node init", config_text.FORMAT_VERSION)

    def text(self) -> str:
        """The file, with a comment on every key."""
        return config_text.commented(self)


def farm_table(name: str) -> str:
    return f"farms.{toml_key(name)}"


def _require_farm_names(farms: list[str]) -> None:
    """Each gets a folder, and is looked for in the data in any case and spacing."""
    seen: dict[str, str] = {}
    for name in farms:
        if not is_name(name):
            raise InputError(f"A farm cannot be named {name!r}. Give it a plain name.")
        if (other := seen.setdefault(names.folded(name), name)) != name:
            raise InputError(f"The farms {other!r} and {name!r} have one name. Rename or drop one.")


def _seconds(key: str, duration: int | str) -> int:
    try:
        return duration_seconds(str(duration))
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _require_paths(**paths: str | None) -> None:
    for key, path in paths.items():
        if path is None:
            continue
        if holds_login(path):
            raise InputError(
                f"{key} looks like a database's URL, and takes a path. For a database, give a "
                "query in the farm's table sql, and keep the URL in a variable or a private file."
            )
        if not path.strip() or any(ord(each) < 32 for each in path):
            raise InputError(
                f"{key} cannot be {path!r}. Give a path, in single quotes if it has backslashes."
            )
