"""Showing a fit's rounds: a live line on a terminal, and plain lines in a log."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from flwr_vertical_gmm.cli import console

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


def describe(done: "Round") -> str:
    if done.log_likelihood is None and done.components == 1:  # A node withholds the likelihood.
        return f"Round {done.round}: J = 1"
    if done.log_likelihood is None:
        return f"Round {done.round}: k-means with J = {done.components}"
    likelihood = f"log-likelihood {done.log_likelihood:.4f}"
    return f"Round {done.round}: EM with J = {done.components}, {likelihood}"
