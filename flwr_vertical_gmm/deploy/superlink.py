"""A running coordinator: Flower's SuperLink on loopback, behind the gateway."""

import time
from collections.abc import Callable

from flwr_vertical_gmm.deploy import gateway
from flwr_vertical_gmm.deploy.address import LOOPBACK
from flwr_vertical_gmm.deploy.cards import NodeCard
from flwr_vertical_gmm.deploy.control import control
from flwr_vertical_gmm.deploy.coordinator_folder import FOLDER_VARIABLE, CoordinatorFolder
from flwr_vertical_gmm.deploy.documents import alone, require_private
from flwr_vertical_gmm.errors import FederationError, InputError
from flwr_vertical_gmm.federation import launch

_POLL_SECONDS = 1


def serve(folder: CoordinatorFolder, say: Callable[[str], None]) -> None:
    """Serve until interrupted. The SuperLink's state is in memory, so no payload reaches a disk."""
    require_private(folder.path, folder.key)
    port, log = folder.config.superlink_port, folder.home / "superlink.log"
    command = [
        *("flower-superlink", "--host", LOOPBACK, "--port", str(port)),
        *("--ssl-ca-certfile", str(folder.authority), "--ssl-certfile", str(folder.certificate)),
        *("--ssl-keyfile", str(folder.key), "--enable-supernode-auth"),
        "--disable-runtime-dependency-installation",
    ]
    with alone(folder.path / ".superlink.lock", f"The SuperLink of {folder.path} is running."):
        gateway.listening(LOOPBACK, port).close()
        environment = folder.environment() | {FOLDER_VARIABLE: str(folder.path)}
        launch.rotate(log, above=0)
        with launch.running(command, environment, log) as process:
            launch.wait_until_listening(port, process, log)
            cards = _register(folder, None)
            with gateway.serving(folder) as public:
                say(f"Nodes can connect at {folder.config.address}.")
                problem = ""
                while process.poll() is None and public.is_alive():
                    try:
                        cards, problem = _register(folder, cards), ""
                    except (InputError, FederationError, OSError) as error:
                        if problem != (problem := str(error)):
                            say(problem)
                    launch.rotate(log)
                    time.sleep(_POLL_SECONDS)
    raise FederationError(f"The SuperLink stopped. Its log ends:\n{launch.ending_of(log)}")


def _register(folder: CoordinatorFolder, registered: list[NodeCard] | None) -> list[NodeCard]:
    """Take up new and deleted cards."""
    if (cards := folder.cards()) != registered:
        with control(folder) as link:
            link.register(cards)
    return cards
