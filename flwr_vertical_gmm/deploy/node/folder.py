"""A node's own folder: its keys, its configuration, and the client that they make."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.deploy import certificates
from flwr_vertical_gmm.deploy.address import Address
from flwr_vertical_gmm.deploy.cards import NodeCard
from flwr_vertical_gmm.deploy.documents import new_private_folder, require_private
from flwr_vertical_gmm.deploy.node.config import DataConfig, NodeConfig, farm_table
from flwr_vertical_gmm.deploy.node.farm_folder import FarmFolder
from flwr_vertical_gmm.deploy.node.farm_source import (
    SourceHolding,
    sources_of,
)
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.node.agreements import Agreements
from flwr_vertical_gmm.federation.node.client import (
    IDENTITY_FILE,
    MODEL_FILE,
    PORTFOLIOS_FOLDER,
    VerticalGMMClient,
)
from flwr_vertical_gmm.federation.node.holdings import FarmHolding
from flwr_vertical_gmm.files import file_name, write_atomically
from flwr_vertical_gmm.forecasting.forecast_file import Receipt
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.portfolio import Portfolio
from flwr_vertical_gmm.secure.identity import Identity, is_name

CONFIG_FILE, KEY_FILE, FARMS_FOLDER = "node.toml", "supernode.key", "farms"


@dataclass(frozen=True)
class NodeFolder:
    path: Path
    config: NodeConfig

    @classmethod
    def create(
        cls, path: Path, name: str, authority: Path | None, config: NodeConfig
    ) -> "NodeFolder":
        """`authority` is the coordinator's ca.crt. Without it, a roster bundle brings it later."""
        if not is_name(name):
            raise InputError(f"A node cannot be named {name!r}. Give its farm's or owner's name.")
        node = cls(path.absolute(), config)
        trusted = certificates.read_authority(authority) if authority else None
        key = ec.generate_private_key(ec.SECP384R1()).private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.OpenSSH,
            serialization.NoEncryption(),
        )
        with new_private_folder(path):
            Identity(name).save(path / IDENTITY_FILE)
            node.farms  # noqa: B018 (raises if two farms clash)
            write_atomically(path / KEY_FILE, key, private=True)
            if trusted:
                write_atomically(node.authority, trusted)
            node.card.save_in(node.roster)
            write_atomically(path / CONFIG_FILE, config.text())
        return node

    @classmethod
    def open(cls, path: Path) -> "NodeFolder":
        return cls(path.absolute(), NodeConfig.load(path / CONFIG_FILE))

    @property
    def identity(self) -> Identity:
        return Identity.load(self.path / IDENTITY_FILE)

    @property
    def key(self) -> ec.EllipticCurvePrivateKey:
        """What the node authenticates itself with at the SuperLink."""
        path = self.path / KEY_FILE
        try:
            key = serialization.load_ssh_private_key(path.read_bytes(), None)
        except (ValueError, TypeError, UnsupportedAlgorithm):
            key = None
        if not isinstance(key, ec.EllipticCurvePrivateKey):
            raise InputError(f"{path} is not a whole key. Restore it from a backup.")
        return key

    @property
    def card(self) -> NodeCard:
        return NodeCard.of(
            self.identity, self.key.public_key(), self.config.owner, self.config.guest
        )

    def require_keys(self) -> None:
        require_private(self.path, self.path / IDENTITY_FILE, self.path / KEY_FILE)
        self.card  # noqa: B018 (raises if either key is damaged)

    @property
    def address(self) -> Address:
        if self.config.coordinator is None:
            raise InputError(
                f"This node has not joined a federation. Send {self.card.path_in(self.roster)} to "
                "the coordinator, and give the roster bundle that comes back to `vgmm node join`."
            )
        return Address.of(self.config.coordinator)

    @property
    def lock(self) -> Path:
        """Held while the node runs."""
        return self.path / ".node.lock"

    @property
    def authority(self) -> Path:
        return self._located(self.config.certificate)

    @property
    def roster(self) -> Path:
        return self._located(self.config.roster)

    @property
    def output(self) -> Path:
        return self._located(self.config.output)

    @property
    def model_file(self) -> Path:
        return self.output / MODEL_FILE

    def total_folder(self, portfolio: str) -> Path:
        return self.output / PORTFOLIOS_FOLDER / file_name(portfolio)

    def portfolios(self) -> dict[str, Portfolio]:
        """Those that its owner has agreed to, by name."""
        return {name: each.portfolio for name, each in Agreements(self.path).load().items()}

    def model(self) -> FarmModel | None:
        return FarmModel.load(self.model_file) if self.model_file.exists() else None

    @cached_property
    def farms(self) -> dict[str, FarmFolder]:
        """By name. A helper has none. The farm that has the node's name is in `output` itself."""
        config, own = self.config, self.identity.name
        if config.data and (twins := names.matches(own, list(config.farms))):
            raise InputError(
                f"{self.path / CONFIG_FILE}: [data] is the farm {own!r}, and so is "
                f"[{farm_table(list(config.farms)[twins[0]])}]. Keep one."
            )
        every = [*([own] if config.data else []), *config.farms]
        sources, farms = [self._source_of(data) for data in config.tables.values()], {}
        for name, (table, data) in zip(every, config.tables.items(), strict=True):
            output = self.output if name == own else self.output / FARMS_FOLDER / file_name(name)
            picked = name in config.farms and bool(data.read.farm)
            shared = sources.count(self._source_of(data)) > 1
            sisters = tuple(each for each in every if each != name)
            farms[name] = FarmFolder(
                name, data, table, self.path, output, picked or shared, sisters
            )
        self._require_own_series(farms.values())
        return farms

    def _require_own_series(self, farms: Iterable[FarmFolder]) -> None:
        for one, other in combinations(farms, 2):
            same_source = self._source_of(one.config) == self._source_of(other.config)
            if same_source and names.folded(one.name_in_data) == names.folded(other.name_in_data):
                raise InputError(
                    f"{self.path / CONFIG_FILE}: [{one.table}] and [{other.table}] read the same "
                    f"series, {one.name_in_data!r}. Give each its own name in the data, as farm "
                    f"under [{other.table}.read], or its own file or query."
                )

    def _source_of(self, data: DataConfig) -> object:
        """Equal for farms whose series nothing but their names tells apart."""
        file = data.file and os.path.realpath(self._located(data.file))
        return file, data.sql, data.read.power, data.read.where, data.read.sheet

    def client(self) -> VerticalGMMClient:
        """A client for one message. It reads the newest rows if that message needs them."""
        sources = sources_of(self.farms)
        return self.client_with({name: SourceHolding(each) for name, each in sources.items()})

    def client_with(
        self,
        holdings: Mapping[str, FarmHolding],
        on_total: Callable[[str, Receipt], None] | None = None,
    ) -> VerticalGMMClient:
        return VerticalGMMClient(
            self.path,
            holdings or None,
            self.roster,
            policy=self.config.policy,
            model_file=self.model_file,
            farms_folder=self.output / FARMS_FOLDER,
            scenarios=self.config.scenarios,
            guest=self.config.guest,
            on_total=on_total,
        )

    def _located(self, text: str) -> Path:
        return self.path / Path(text).expanduser()
