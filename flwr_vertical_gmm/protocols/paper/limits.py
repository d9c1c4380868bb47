"""Refusing a job that is too large, before any of its work is done."""

from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.protocols.paper.scalar_product import BLOCK_ROWS
from flwr_vertical_gmm.protocols.session import Session

# The strategy holds all the payloads of an exchange at once, in about three copies.
MOST_EXCHANGE_BYTES = 2_000_000_000
# A slow core's floating-point operations in a second.
_SPEED = 2e9


def require_feasible_fit(session: Session, rows: int) -> None:
    components, width = session.settings.model.n_components, session.width
    widths = [member.width for member in session.members]
    c_messages = rows * width * (len(session.owners) - 1)
    parameters = (width**2 + sum(each**2 for each in widths)) // 2 * len(widths)
    remedy = "Use fewer rows, columns or components"
    require_room(8 * components * max(c_messages, parameters), remedy)

    masking = rows * min(rows, BLOCK_ROWS) * max(widths)
    seconds = components * max(masking, width**3 + 2 * rows * width * max(widths)) / _SPEED
    timeout = session.settings.runtime.timeout
    if seconds > max(timeout, 1):
        raise RefusalError(
            f"One step of the paper protocol would take a farm about {seconds:,.0f} s, and the "
            f"time-out is {timeout:g} s. {remedy}, or a longer time-out."
        )


def require_room(exchange_bytes: int, remedy: str) -> None:
    if exchange_bytes > MOST_EXCHANGE_BYTES:
        raise RefusalError(
            f"The paper protocol would relay {exchange_bytes / 1e9:,.1f} GB in one exchange, and "
            f"its limit is {MOST_EXCHANGE_BYTES / 1e9:g} GB. {remedy}, or the blind protocol."
        )
