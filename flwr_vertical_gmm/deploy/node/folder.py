"""A node's own folder: its keys, its configuration, and the client that they make."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from flwr_vertical_gmm.data.fleet import Fleet
from flwr_vertical_gmm.deploy import certificates
from flwr_vertical_gmm.deploy.address import Address
from flwr_vertical_gmm.deploy.cards import NodeCard
from flwr_vertical_gmm.deploy.documents import new_private_folder, require_private
from flwr_vertical_gmm.deploy.node.config import FILE_STAGE, DataConfig, NodeConfig
from flwr_vertical_gmm.deploy.node.farm_source import FarmSource, SourceEvents
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.node.client import IDENTITY_FILE, MODEL_FILE, VerticalGMMClient
from flwr_vertical_gmm.federation.node.holdings import FarmHolding
from flwr_vertical_gmm.files import write_atomically
from flwr_vertical_gmm.forecasting.forecast_file import Quantiles, read_since
from flwr_vertical_gmm.forecasting.receipt import Receipt
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.secure.identity import Identity, is_name

CONFIG_FILE, KEY_FILE, FORECAST_FILE = "node.toml", "supernode.key", "forecast.csv"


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
        return NodeCard.of(self.identity, self.key.public_key(), self.config.owner)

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

    @property
    def forecast_file(self) -> Path:
        return self.output / FORECAST_FILE

    def model(self) -> FarmModel | None:
        return FarmModel.load(self.model_file) if self.model_file.exists() else None

    def forecasts(self, after: int | None = None) -> Iterator[Quantiles]:
        """Each forecast file's rows issued after that time, for models of earlier steps too."""
        for path in sorted(self.output.glob("forecast-*s-until-*.csv")):
            yield read_since(path, after)
        yield read_since(self.forecast_file, after)

    @property
    def stage(self) -> str | None:
        stage = self.config.data.stage if self.config.data else None
        if stage and stage.startswith(FILE_STAGE):
            return f"{FILE_STAGE}{self._located(stage.removeprefix(FILE_STAGE))}"
        return stage

    def read(self, data: DataConfig) -> Fleet:
        return FarmSource(self.identity.name, data, self.path).whole()

    def source(self, events: SourceEvents | None = None) -> FarmSource | None:
        """None for a helper."""
        data = self.config.data
        return FarmSource(self.identity.name, data, self.path, events) if data else None

    def holding(
        self, source: FarmSource, on_receipt: Callable[[Receipt], None] | None = None
    ) -> FarmHolding:
        return FarmHolding(
            lambda: source.whole().farms[0],
            self.forecast_file,
            self.stage,
            tracking=bool(self.config.data and self.config.data.tracking),
            on_receipt=on_receipt,
            load_since=source.recent,
        )

    def client(self) -> VerticalGMMClient:
        """A client for one message. It reads the newest rows if that message needs them."""
        source = self.source()
        return self.client_with(self.holding(source) if source else None)

    def client_with(self, holding: FarmHolding | None) -> VerticalGMMClient:
        return VerticalGMMClient(
            self.path, holding, self.roster, policy=self.config.policy, model_file=self.model_file
        )

    def _located(self, text: str) -> Path:
        return self.path / Path(text).expanduser()
