"""A node's own folder: its keys, its configuration, and the client that they make."""

from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from flwr_vertical_gmm.data.fleet import Fleet, load_farm
from flwr_vertical_gmm.deploy import certificates
from flwr_vertical_gmm.deploy.cards import NodeCard
from flwr_vertical_gmm.deploy.documents import new_private_folder
from flwr_vertical_gmm.deploy.node_config import FILE_STAGE, DataConfig, NodeConfig
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.client import IDENTITY_FILE, MODEL_FILE, VerticalGMMClient
from flwr_vertical_gmm.federation.holdings import FarmHolding
from flwr_vertical_gmm.files import write_atomically
from flwr_vertical_gmm.secure.identity import Identity

CONFIG_FILE, KEY_FILE, FORECAST_FILE = "node.toml", "supernode.key", "forecast.csv"


@dataclass(frozen=True)
class NodeFolder:
    path: Path
    config: NodeConfig

    @classmethod
    def create(cls, path: Path, name: str, authority: Path, config: NodeConfig) -> "NodeFolder":
        if not name or name != name.strip() or not name.isprintable():
            raise InputError(f"A node cannot be named {name!r}. Give it the farm's name.")
        node, trusted = cls(path.absolute(), config), certificates.read_authority(authority)
        key = ec.generate_private_key(ec.SECP384R1()).private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.OpenSSH,
            serialization.NoEncryption(),
        )
        with new_private_folder(path):
            Identity(name).save(path / IDENTITY_FILE)
            write_atomically(path / KEY_FILE, key, private=True)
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
    def card(self) -> NodeCard:
        path = self.path / KEY_FILE
        try:
            key = serialization.load_ssh_private_key(path.read_bytes(), None)
        except (ValueError, TypeError, UnsupportedAlgorithm):
            key = None
        if not isinstance(key, ec.EllipticCurvePrivateKey):
            raise InputError(f"{path} is not a whole key. Restore it from a backup.")
        return NodeCard.of(self.identity, key.public_key())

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
    def stage(self) -> str | None:
        stage = self.config.data.stage if self.config.data else None
        if stage and stage.startswith(FILE_STAGE):
            return f"{FILE_STAGE}{self._located(stage.removeprefix(FILE_STAGE))}"
        return stage

    def read(self, data: DataConfig) -> Fleet:
        return load_farm(
            self._located(data.file),
            self.identity.name,
            data.read,
            capacity=data.capacity_mw,
            require_timezone=True,
        )

    def client(self) -> VerticalGMMClient:
        """A client for one message. It reads the newest rows if that message needs them."""
        holding = None
        if self.config.data:
            read = cache(partial(self.read, self.config.data))
            holding = FarmHolding(lambda: read().farms[0], self.output / FORECAST_FILE, self.stage)
        return VerticalGMMClient(
            self.path,
            holding,
            self.roster,
            policy=self.config.policy,
            model_file=self.output / MODEL_FILE,
        )

    def _located(self, text: str) -> Path:
        return self.path / Path(text).expanduser()
