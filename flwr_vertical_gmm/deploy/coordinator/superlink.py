"""A running coordinator: Flower's SuperLink and SuperExec on loopback, behind the gateway.

The SuperLink passes messages on, and the SuperExec starts a process for each run. If any of the
three ends or hangs, it is started again.
"""

import subprocess
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from pathlib import Path

from flwr_vertical_gmm.deploy.address import LOOPBACK
from flwr_vertical_gmm.deploy.coordinator import doorbell, gateway
from flwr_vertical_gmm.deploy.coordinator.control import CertificateError, control
from flwr_vertical_gmm.deploy.coordinator.folder import FOLDER_VARIABLE, CoordinatorFolder
from flwr_vertical_gmm.deploy.documents import alone, require_private
from flwr_vertical_gmm.errors import FederationError, InputError
from flwr_vertical_gmm.federation.runtime import launch

Process = subprocess.Popen[bytes]

_POLL_SECONDS = 2
_PROBE_SECONDS = 15
# A program hangs if it fails this many probes in a row.
_MOST_FAILED_PROBES = 4
# More restarts than this in so short a time mean that restarting does not help.
_MOST_RESTARTS, _RESTART_SECONDS = 5, 300


class Supervisor:
    """Serves until interrupted. The SuperLink's state is in memory, so no payload reaches a disk.

    Attributes:
        restarts: How often a program has been started again.
    """

    def __init__(self, folder: CoordinatorFolder, say: Callable[[str], None]) -> None:
        self._folder, self._say, self.restarts = folder, say, 0
        self._link_log, self._exec_log = (
            folder.home / f"{name}.log" for name in ("superlink", "superexec")
        )
        self._restarted: deque[float] = deque(maxlen=_MOST_RESTARTS)
        self._cards: dict[Path, bytes] | None = None
        self._problem = ""

    def run(self) -> None:
        folder = self._folder
        folder.require_own_superlink()
        require_private(folder.path, folder.key)
        with alone(folder.superlink_lock, f"The SuperLink of {folder.path} is running."):
            while True:
                self._note_restart(self._serve())

    def _serve(self) -> str:
        """One SuperLink's life. Returns why it ended."""
        folder, port = self._folder, self._folder.config.superlink_port
        gateway.listening(LOOPBACK, port).close()
        with closing(doorbell.Doorbell()) as bell, self._superlink() as link:
            launch.wait_until_listening(port, link, self._link_log)
            self._cards = None
            self._register()
            with gateway.serving(folder, bell) as public:
                self._say(f"Nodes can connect at {folder.config.address}.")
                while True:
                    with self._superexec(bell) as executor:
                        cause, only_executor = self._watch(link, executor, public)
                    if not only_executor:
                        return cause
                    self._note_restart(cause)

    def _watch(
        self, link: Process, executor: Process, public: threading.Thread
    ) -> tuple[str, bool]:
        """Returns what went wrong, and whether a new SuperExec is enough to mend it."""
        probed, silent, stalled = time.monotonic(), 0, 0
        while True:
            if link.poll() is not None:
                return f"The SuperLink stopped. Its log is in {self._folder.home}.", False
            if not public.is_alive():
                return "The gateway stopped.", False
            if executor.poll() is not None:
                return f"The SuperExec stopped. Its log is in {self._folder.home}.", True
            if time.monotonic() - probed > _PROBE_SECONDS:
                pending, probed = self._has_pending_run(), time.monotonic()
                silent = silent + 1 if pending is None else 0
                stalled = stalled + 1 if pending else 0
            if silent >= _MOST_FAILED_PROBES:
                return "The SuperLink does not answer.", False
            if stalled >= _MOST_FAILED_PROBES:
                return "The SuperExec starts no run.", True
            try:
                self._register()
                self._problem = ""
            except (InputError, FederationError, OSError) as error:
                if self._problem != str(error):
                    self._say(str(error))
                self._problem = str(error)
            for log in (self._link_log, self._exec_log):
                launch.rotate(log)
            time.sleep(_POLL_SECONDS)

    def _has_pending_run(self) -> bool | None:
        """None if the SuperLink does not answer. Asking also frees the runs that have ended."""
        try:
            with control(self._folder, timeout=_PROBE_SECONDS) as link:
                return any(run.status == "pending" for run in link.runs())
        except CertificateError:
            raise
        except FederationError:
            return None

    def _register(self) -> None:
        """Take up new and deleted cards."""
        # Reading a card checks its signature, which is too slow to do every second.
        if (files := _contents_of(self._folder.admitted)) != self._cards:
            with control(self._folder) as link:
                link.register(self._folder.cards())
            self._cards = files

    def _note_restart(self, cause: str) -> None:
        now, earlier = time.monotonic(), self._restarted
        if len(earlier) == _MOST_RESTARTS and now - earlier[0] < _RESTART_SECONDS:
            raise FederationError(
                f"{cause} {_MOST_RESTARTS} restarts in {_RESTART_SECONDS} s have not helped."
            )
        earlier.append(now)
        self.restarts += 1
        self._say(f"{cause} Starting it again.")

    def _superlink(self) -> AbstractContextManager[Process]:
        folder = self._folder
        command = [
            *("flower-superlink", "--host", LOOPBACK, "--port", str(folder.config.superlink_port)),
            *("--ssl-ca-certfile", str(folder.authority), "--ssl-keyfile", str(folder.key)),
            *("--ssl-certfile", str(folder.certificate), "--enable-supernode-auth"),
            # Left to start its own SuperExec, it would never notice that one's end.
            *("--isolation", "process", "--disable-runtime-dependency-installation"),
        ]
        launch.rotate(self._link_log, above=0)
        # By default it logs a line for every request.
        environment = {"FLWR_LOG_LEVEL": "WARNING", **folder.environment()}
        return launch.running(command, environment, self._link_log)

    def _superexec(self, bell: doorbell.Doorbell) -> AbstractContextManager[Process]:
        folder = self._folder
        command = ["flower-superexec", "--root-certificates", str(folder.authority)]
        command += ["--runtime-api-address", f"{LOOPBACK}:{folder.config.superlink_port}"]
        own = {FOLDER_VARIABLE: str(folder.path), doorbell.PORT_VARIABLE: str(bell.port)}
        launch.rotate(self._exec_log, above=0)
        return launch.running(command, folder.environment() | own, self._exec_log)


def _contents_of(folder: Path) -> dict[Path, bytes]:
    return {path: path.read_bytes() for path in folder.glob("[!.]*.json")}
