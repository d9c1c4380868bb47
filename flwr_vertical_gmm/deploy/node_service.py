"""A running node: Flower's SuperNode for the connection, and the gate for the answers."""

import os
import re
import shutil
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import httpx
from flwr.app import Context, Message

from flwr_vertical_gmm.deploy import certificates
from flwr_vertical_gmm.deploy.address import LOOPBACK, Address
from flwr_vertical_gmm.deploy.documents import alone
from flwr_vertical_gmm.deploy.gate import Gate
from flwr_vertical_gmm.deploy.node_check import check_keys
from flwr_vertical_gmm.deploy.node_folder import CONFIG_FILE, KEY_FILE, NodeFolder
from flwr_vertical_gmm.errors import FederationError, InputError
from flwr_vertical_gmm.federation import launch
from flwr_vertical_gmm.federation.flower_internals import inflatable_utils
from flwr_vertical_gmm.federation.packets import Packet
from flwr_vertical_gmm.files import write_atomically

# A session that has been silent for so long is over, though its coordinator never said so.
ABANDONED_SECONDS = 6 * 3600
_POLL_SECONDS = 0.15
_PAUSE_SECONDS = 5
_CONNECTED = re.compile(rb"SuperNode ID: \d+")
_TURNED_AWAY = (
    "The SuperLink turned this node away. After a crash, that lasts up to a minute. Otherwise its "
    "card is not admitted, it also runs elsewhere, or its clock is over 5 s off."
)


class NodeService:
    """Serves until it is interrupted. It connects again by itself, whatever broke the connection.

    Args:
        say: Takes a line for the owner's log. No line holds a value of the farm.
    """

    def __init__(self, folder: Path, say: Callable[[str], None]) -> None:
        self._node, self._say, self._last_said = NodeFolder.open(folder), say, ""
        self._home = self._node.path / "flower"
        self._log = self._home / "supernode.log"

    def run(self) -> None:
        node = self._node
        check_keys(node)
        address = Address.of(node.config.coordinator)
        os.environ.update(launch.no_proxy_for_loopback())
        with alone(node.path / ".node.lock", f"The node in {node.path} is already running."):
            node.output.mkdir(mode=0o700, parents=True, exist_ok=True)
            certificates.read_authority(node.authority)
            while True:
                erase_abandoned(node.path)
                try:
                    problem = certificates.unreachable(address, node.authority)
                except InputError as error:
                    problem = str(error)
                # Behind a proxy, the SuperNode may get through where a plain connection does not.
                if not problem or os.environ.get("https_proxy") or os.environ.get("HTTPS_PROXY"):
                    problem = self._serve(address)
                self._say_once(f"{problem} Trying again.")
                time.sleep(_PAUSE_SECONDS)

    def _serve(self, address: Address) -> str:
        """Run one SuperNode for as long as it works. Returns why it ended."""
        environment = launch.private_environment(self._home, {}) | {"FLWR_LOG_LEVEL": "INFO"}
        port, secret, secret_file = launch.free_port(), os.urandom(32), self._home / "gate.secret"
        write_atomically(secret_file, secret, private=True)
        launch.rotate(self._log, above=0)
        command = [
            *("flower-supernode", "--superlink", str(address)),
            *("--root-certificates", str(self._node.authority)),
            *("--auth-supernode-private-key", str(self._node.path / KEY_FILE)),
            *("--isolation", "process", "--superexec-auth-secret-file", str(secret_file)),
            *("--host", LOOPBACK, "--port", str(port)),
        ]
        connected = False
        with (
            launch.running(command, environment, self._log) as process,
            closing(Gate(port, secret, self._answer)) as gate,
        ):
            try:
                launch.wait_until_listening(port, process, self._log)
                while process.poll() is None:
                    if not connected and (
                        connected := bool(_CONNECTED.search(self._log.read_bytes()))
                    ):
                        self._say_once(f"Connected to {address}.")
                    if not gate.answer_next():
                        erase_abandoned(self._node.path)
                        launch.rotate(self._log)
                        time.sleep(_POLL_SECONDS)
            except (
                httpx.HTTPError,
                FederationError,
                inflatable_utils.ObjectPullError,
                inflatable_utils.ObjectPushError,
            ):
                pass  # A new SuperNode starts clean, and the coordinator sends its message again.
        if not connected and b"Failed to initialize the connection" in self._log.read_bytes():
            return _TURNED_AWAY
        return f"The SuperNode stopped. Its log is in {self._home}."

    def _answer(self, message: Message, context: Context) -> Message:
        try:
            client = NodeFolder.open(self._node.path).client()
        except (InputError, OSError) as error:
            self._say_once(str(error))
            refusal = f"Its {CONFIG_FILE} or a key is faulty. Its owner should run vgmm node check."
            return Message(Packet(refusal=refusal).content(), reply_to=message)
        reply = client.handle(message, context)
        if refusal := Packet.of(reply.content).refusal:
            self._say(f"Run {context.run_id}: this node refused. {refusal}")
        elif (asked := Packet.of(message.content)).step == 1:
            self._say(f"Run {context.run_id}: joining a {asked.purpose}.")
        return reply

    def _say_once(self, line: str) -> None:
        if line != self._last_said:
            self._say(line)
        self._last_said = line


def erase_abandoned(folder: Path) -> None:
    """Delete the shares of a session whose coordinator vanished."""
    for session in folder.glob("state/*"):
        if time.time() - session.stat().st_mtime > ABANDONED_SECONDS:
            shutil.rmtree(session, ignore_errors=True)
