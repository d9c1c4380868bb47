"""What the deployment's commands share: their user, a log with times, and a tidy end."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from flwr_vertical_gmm.cli import console
from flwr_vertical_gmm.cli.progress import RoundLines

if TYPE_CHECKING:
    from flwr_vertical_gmm.federation.server.listener import Listener


def as_owner(folder: Path) -> Path:
    """The callback of a party's folder argument. The command then runs as the folder's owner."""
    from flwr_vertical_gmm.deploy.ownership import act_as_owner

    act_as_owner(folder, console.notice)
    return folder


def say(text: str) -> None:
    console.output.print(console.printable(text), soft_wrap=True)


def log(text: str) -> None:
    with suppress(OSError):  # A full disk must not end a service by way of its log.
        console.messages.print(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {console.printable(text)}")


def listener(show: Callable[[str], None] = log) -> "Listener":
    from flwr_vertical_gmm.federation.server.listener import Listener

    lines = RoundLines(show, live=False)
    return Listener(show, console.warn, lines.on_round, on_exchange=lines.on_exchange)


def end_tidily() -> None:
    """Treat a service manager's stop, or a closed terminal, as Ctrl-C."""
    # A script's background job starts with SIGINT ignored.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    # Under nohup the signal is ignored, and must stay so.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        signal.signal(signal.SIGHUP, signal.default_int_handler)


@contextmanager
def until_stopped() -> Iterator[None]:
    """For a service, being stopped is the usual end."""
    end_tidily()
    with suppress(KeyboardInterrupt):
        yield
    log("Stopped.")
