"""Who is told how a job goes."""

from collections.abc import Callable
from dataclasses import dataclass
from logging import getLogger

from flwr_vertical_gmm.federation.server.outcome import Round


@dataclass(frozen=True)
class Listener:
    """Rounds and warnings go to Flower's log by default."""

    on_notice: Callable[[str], None] = lambda _: None
    on_warning: Callable[[str], None] = getLogger("flwr").warning
    on_round: Callable[[Round], None] | None = None
    on_fitted: Callable[[], None] = lambda: None
