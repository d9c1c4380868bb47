"""Who is told how a job goes."""

from collections.abc import Callable
from dataclasses import dataclass
from logging import getLogger

from flwr_vertical_gmm.federation.server.outcome import Round
from flwr_vertical_gmm.notices import Caution

# Flower's own logger, so that `flwr run --stream` shows the lines.
_log = getLogger("flwr")


@dataclass(frozen=True)
class Listener:
    """Notes, warnings and rounds go to Flower's log by default.

    `on_exchange` gets the number of exchanges so far, in a fit on shares.
    """

    on_notice: Callable[[str], None] = _log.info
    on_warning: Callable[[str], None] = _log.warning
    on_round: Callable[[Round], None] | None = None
    on_fitted: Callable[[], None] = lambda: None
    on_exchange: Callable[[int], None] | None = None

    def tell(self, *notices: str) -> None:
        """Pass each notice on as its kind asks."""
        for notice in notices:
            (self.on_warning if isinstance(notice, Caution) else self.on_notice)(notice)
