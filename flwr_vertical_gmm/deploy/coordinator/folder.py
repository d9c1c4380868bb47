"""The coordinator's folder: certificates, Flower's configuration and the admitted cards."""

from dataclasses import dataclass
from pathlib import Path

import tomli_w

from flwr_vertical_gmm.deploy import certificates
from flwr_vertical_gmm.deploy.address import LOOPBACK, Address
from flwr_vertical_gmm.deploy.cards import NodeCard
from flwr_vertical_gmm.deploy.documents import new_private_folder, read_toml
from flwr_vertical_gmm.deploy.roster import RosterBundle, collide
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.runtime import launch
from flwr_vertical_gmm.files import make_folder, remove, write_atomically
from flwr_vertical_gmm.secure.identity import CARD, require_separate_owners
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.settings.parsing import to_run_config

CONFIG_FILE, CONNECTION = "coordinator.toml", "coordinator"
# The server app finds its folder by this variable, and on another's SuperLink by this key.
FOLDER_VARIABLE, FOLDER_KEY = "VGMM_COORDINATOR", "run.folder"
RUN_KEYS = ("run.task", "run.first", "run.last", "run.days", "run.after", "run.delay", "run.lease")
_CERTIFICATES = ("ca.crt", "server.crt", "server.key")
_LAST_PORT = 65535
FORMAT_VERSION = 2


@dataclass
class CoordinatorConfig:
    """With `superlink`, which version 2 added, the SuperLink is one that others run."""

    address: str
    listen: str = ""
    superlink_port: int = 0
    superlink: str | None = None

    def __post_init__(self) -> None:
        port, public = self.superlink_port, Address.of(self.address)
        if self.superlink is not None:
            Address.of(self.superlink)
        elif not self.listen:
            raise InputError("listen is missing. Add it.")
        elif port == public.port or not 0 < port <= _LAST_PORT:
            raise InputError("superlink_port must be a port from 1 to 65535, not the address's.")

    @property
    def control_address(self) -> Address:
        """Where runs are submitted."""
        return Address.of(self.superlink or f"{LOOPBACK}:{self.superlink_port}")

    def text(self) -> str:
        comments = {
            "address": "Where nodes connect. The certificate is for this host.",
            "listen": "The interface that takes their connections.",
            "superlink_port": "The SuperLink's port on 127.0.0.1. Whoever reaches it runs code.",
            "superlink": "Where this machine reaches the SuperLink, to submit runs.",
        }
        entries = (
            f"# {text}\n{tomli_w.dumps({key: getattr(self, key)})}"
            for key, text in comments.items()
            if getattr(self, key)
        )
        return "\n".join(
            [f"format_version = {FORMAT_VERSION if self.superlink else 1}\n", *entries]
        )


class CoordinatorFolder:
    def __init__(self, path: Path) -> None:
        self.config = read_toml(
            path / CONFIG_FILE, CoordinatorConfig, "vgmm coordinator init", FORMAT_VERSION
        )
        self.path = path = path.absolute()
        self.authority, self.certificate, self.key = (path / name for name in _CERTIFICATES)
        self.admitted, self.app, self.home = path / "cards", path / "app", path / "flower"
        self.checkpoint, self.runs = path / "checkpoint", path / "runs"
        self.roster, self.keys = path / "roster.json", path / "keys"
        self.fit_lock, self.service_lock = path / ".fit.lock", path / ".service.lock"
        self.superlink_lock = path / ".superlink.lock"

    @classmethod
    def create(cls, path: Path, address: Address, port: int | None = None) -> "CoordinatorFolder":
        """`port` is the SuperLink's own. None is the one next to the address's."""
        if address.host == "localhost" or (address.ip and address.ip.is_loopback):
            listen = str(address.ip or LOOPBACK)
        else:
            listen = "::" if ":" in address.host else "0.0.0.0"
        port = port or address.port + (1 if address.port < _LAST_PORT else -1)
        with new_private_folder(path):
            folder = cls._made(path, CoordinatorConfig(str(address), listen, port))
            folder.issue_certificates()
        return folder

    @classmethod
    def create_beside(cls, path: Path, address: Address, authority: Path) -> "CoordinatorFolder":
        """For a SuperLink that runs already, and whose certificate `authority` vouches for."""
        trusted = certificates.read_authority(authority)
        with new_private_folder(path):
            folder = cls._made(path, CoordinatorConfig(str(address), superlink=str(address)))
            write_atomically(folder.authority, trusted)
        return folder

    @classmethod
    def _made(cls, path: Path, config: CoordinatorConfig) -> "CoordinatorFolder":
        write_atomically(path / CONFIG_FILE, config.text())
        folder = cls(path)
        make_folder(folder.admitted)
        folder.environment()
        return folder

    def require_own_superlink(self) -> None:
        if self.config.superlink:
            raise InputError(
                f"{self.path} uses the SuperLink at {self.config.superlink}, which others run. "
                "Ask its operator, and keep ca.crt in this folder up to date."
            )

    def issue_certificates(self) -> None:
        """The last ones stay beside the new, as `.previous`."""
        self.require_own_superlink()
        issued = certificates.issue(Address.of(self.config.address))
        paths = self.authority, self.certificate, self.key
        for path in filter(Path.exists, paths):
            write_atomically(Path(f"{path}.previous"), path.read_bytes(), private=True)
        for path, content in zip(paths, issued, strict=True):
            write_atomically(path, content, private=path == self.key)

    def write_key(self, card: NodeCard) -> Path:
        """The file that `flwr supernode register` takes."""
        path = card.path_in(self.keys).with_suffix(".pub")
        write_atomically(path, card.supernode_key + "\n")
        return path

    def write_app(self) -> None:
        keys = [key for key in to_run_config(Settings()) if not key.startswith("data.")]
        config = dict.fromkeys([*RUN_KEYS, *keys], "") | {FOLDER_KEY: str(self.path)}
        launch.write_app(self.app, config)

    def environment(self) -> dict[str, str]:
        """Write Flower's configuration and the app, and return the environment that uses them."""
        self.write_app()
        connection = {
            "address": str(self.config.control_address),
            "root-certificates": str(self.authority),
        }
        return launch.private_environment(self.home, {CONNECTION: connection})

    def cards(self) -> list[NodeCard]:
        cards: list[NodeCard] = []
        for path in sorted(self.admitted.glob("[!.]*.json")):
            if (card := NodeCard.load(path)) not in cards:
                _require_distinct(card, cards, path)
                cards.append(card)
        return cards

    def bundle(self) -> RosterBundle:
        authority = certificates.read_authority(self.authority)
        return RosterBundle(self.config.address, authority, tuple(self.cards()))

    def admit(self, paths: list[Path]) -> list[NodeCard]:
        """Admit all of these cards, or none. An admitted node's new card replaces its old one."""
        held = {each.card: each for each in self.cards()}
        known, given = dict(held), [NodeCard.load(path) for path in paths]
        for path, each in zip(paths, given, strict=True):
            others = [other for other in known.values() if not _same_keys(other, each)]
            _require_distinct(each, others, path)
            known[each.card] = each
        require_separate_owners(each.card for each in known.values())
        files = {NodeCard.load(path).card: path for path in self.admitted.glob("[!.]*.json")}
        for card in known.keys() - held.keys():
            if (target := card.path_in(self.admitted)).exists():
                raise InputError(f"{target} holds another node's card. Rename that file.")
        for card, each in known.items():
            if each != held.get(card):
                CARD.write(files.get(card, card.path_in(self.admitted)), each.document())
        return given

    def remove(self, names: list[str]) -> None:
        """Delete all of these nodes' cards, or none."""
        paths = {path: NodeCard.load(path).card.name for path in self.admitted.glob("[!.]*.json")}
        if unknown := [name for name in names if name not in paths.values()]:
            admitted = ", ".join(sorted(paths.values())) or "none"
            raise InputError(f"No node is named {unknown[0]!r}. The admitted ones: {admitted}.")
        for path, name in paths.items():
            if name in names:
                remove(path)


def _same_keys(one: NodeCard, other: NodeCard) -> bool:
    return (one.card, one.supernode_key) == (other.card, other.supernode_key)


def _require_distinct(card: NodeCard, known: list[NodeCard], path: Path) -> None:
    for other in known:
        if collide(other, card):
            raise InputError(
                f"{path} has the name or a key of {other.card.name!r}, which is admitted. "
                "To replace that node, first run `vgmm coordinator remove`."
            )
