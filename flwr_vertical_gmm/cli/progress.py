"""Showing a fit's rounds: a live line on a terminal, and plain lines in a log."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from flwr_vertical_gmm.cli import console
from flwr_vertical_gmm.federation.server.listener import Listener

if TYPE_CHECKING:
    from flwr_vertical_gmm.federation.server.outcome import Round


@contextmanager
def progress_line(first: str) -> Iterator[Callable[[str], None]]:
    """Yield a function that says what is happening now."""
    if not console.messages.is_terminal:
        console.messages.print(first)
        yield console.messages.print
        return
    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=console.messages, transient=True) as progress:
        task = progress.add_task(first)
        yield lambda text: progress.update(task, description=text)


class RoundLines:
    """Says which round has ended. On shares it counts the exchanges too, if `live` one by one."""

    def __init__(self, show: Callable[[str], None], *, live: bool) -> None:
        self._show, self._live, self._round, self._exchanges = show, live, "Round 1 has begun", ""

    def on_round(self, done: "Round") -> None:
        self._round = _describe(done)
        self._show(self._round + self._exchanges)

    def on_exchange(self, count: int) -> None:
        self._exchanges = f", {count:,} exchanges so far"
        if self._live:
            self._show(self._round + self._exchanges)


def fit_listener(show: Callable[[str], None], afterwards: str) -> Listener:
    """For a command whose `progress_line` this is."""
    lines = RoundLines(show, live=console.messages.is_terminal)
    return Listener(
        console.notice, console.warn, lines.on_round, lambda: show(afterwards), lines.on_exchange
    )


def _describe(done: "Round") -> str:
    if done.log_likelihood is None and done.components == 1:  # A node withholds the likelihood.
        return f"Round {done.round}: J = 1"
    kind = "EM" if done.kind == "em" else done.kind
    told = "" if done.log_likelihood is None else f", log-likelihood {done.log_likelihood:.4f}"
    return f"Round {done.round}: {kind} with J = {done.components}{told}"
