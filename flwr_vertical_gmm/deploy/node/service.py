"""A running node: it polls the SuperLink, and hands each message to the installed client."""

import shutil
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from importlib import import_module
from pathlib import Path

from flwr_vertical_gmm.deploy import metrics
from flwr_vertical_gmm.deploy.documents import alone
from flwr_vertical_gmm.deploy.node import messages
from flwr_vertical_gmm.deploy.node.fallback import Fallback
from flwr_vertical_gmm.deploy.node.folder import NodeFolder
from flwr_vertical_gmm.deploy.node.link import Link, LinkError
from flwr_vertical_gmm.deploy.node.logbook import Logbook
from flwr_vertical_gmm.deploy.node.responder import Responder
from flwr_vertical_gmm.deploy.node.sql.sink import Mirrors
from flwr_vertical_gmm.deploy.node.status import NodeStatus
from flwr_vertical_gmm.files import make_folder

# A session that has been silent for so long is over, though its coordinator never said so.
ABANDONED_SECONDS = 6 * 3600
# Where the coordinator cannot hold a poll, the node polls fast for a while after each message.
_FAST_POLL, _FAST_SECONDS, _SLOW_POLL = 0.05, 3, 1
_SHORTEST_POLL = 0.02
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 4
_CHORES_SECONDS, _WATCH_SECONDS = 5, 1


class NodeService:
    """Serves until it is interrupted. It connects again by itself, whatever broke the connection.

    Args:
        say: Takes a line for the owner's log. No line holds a farm's value.
        listen: Where to serve health and metrics, if anywhere.
    """

    def __init__(self, folder: Path, say: Callable[[str], None], listen: str | None = None) -> None:
        self._node, self._say, self._listen = NodeFolder.open(folder), say, listen
        self._pause, self._next_chores = _FIRST_PAUSE, 0.0

    def run(self) -> None:
        node = self._node
        node.require_keys()
        # Short commands load these on demand. Here every other node would wait for that.
        for library in ("scipy.fft", "scipy.linalg", "scipy.special"):
            import_module(library)
        with ExitStack() as stack:
            link = stack.enter_context(closing(Link(node.address, node.authority, node.key)))
            stack.enter_context(alone(node.lock, f"The node in {node.path} is already running."))
            make_folder(node.output, private=True)
            logbook = Logbook(node, self._say)
            mirrors = totals = own = None
            if table := node.config.forecast_sql:
                mirrors = stack.enter_context(Mirrors(table, node.path, logbook.table_problem))
                totals = stack.enter_context(
                    Mirrors(table, node.path, logbook.total_table_problem, totals=True)
                )
                own = stack.enter_context(
                    Mirrors(table, node.path, logbook.alone_table_problem, alone=True)
                )
            responder = Responder(node, logbook, mirrors, totals, Fallback(logbook, own))
            stack.enter_context(_watching(responder, logbook))
            stack.enter_context(
                metrics.serving(
                    self._listen,
                    lambda: NodeStatus.of(responder.node, logbook.snapshot()).observation(),
                )
            )
            while True:
                try:
                    with link.online():
                        logbook.connected(node.address)
                        self._serve(link, responder, logbook)
                except LinkError as error:
                    logbook.disconnected(error)
                self._do_chores()
                time.sleep(self._pause)
                self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    def _serve(self, link: Link, responder: Responder, logbook: Logbook) -> None:
        for caution in link.cautions():
            self._say(caution)
        busy_until, warned = 0.0, None
        while True:
            began = time.monotonic()
            if (warning := link.expiry_warning()) != warned:  # A connection can last for years.
                logbook.problem(None, "certificate", warned := warning)
            if messages.answer_next(link, responder.answer):
                busy_until = time.monotonic() + _FAST_SECONDS
            elif not link.holds_polls:
                time.sleep(_FAST_POLL if time.monotonic() < busy_until else _SLOW_POLL)
            else:  # A gateway that only claims to hold must not make the node spin.
                time.sleep(max(0, began + _SHORTEST_POLL - time.monotonic()))
            self._pause = _FIRST_PAUSE
            self._do_chores()

    def _do_chores(self) -> None:
        if time.monotonic() >= self._next_chores:
            self._next_chores = time.monotonic() + _CHORES_SECONDS
            erase_abandoned(self._node.path)


@contextmanager
def _watching(responder: Responder, logbook: Logbook) -> Iterator[None]:
    """From a thread of its own: a call to the coordinator or a fit can outlast any deadline."""
    stopped = threading.Event()

    def watch() -> None:
        while True:
            problem = None
            try:
                responder.watch()
            except Exception as error:  # The thread must not end unseen.
                problem = f"The watch for missed forecasts failed with {type(error).__name__}."
            logbook.problem(None, "watch for missed forecasts", problem)
            if stopped.wait(_WATCH_SECONDS):
                return

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join(5)  # A write that is cut off is undone at the next start.


def erase_abandoned(folder: Path) -> None:
    """Delete the shares of a session whose coordinator vanished."""
    for session in folder.glob("state/*"):
        if time.time() - session.stat().st_mtime > ABANDONED_SECONDS:
            shutil.rmtree(session, ignore_errors=True)
