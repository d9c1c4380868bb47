"""Refusing a fit that the strategy's machine cannot hold, before any data is shared."""

from contextlib import suppress
from pathlib import Path

from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.protocols.blind.committees import Committees
from flwr_vertical_gmm.protocols.blind.precision import Precision
from flwr_vertical_gmm.protocols.session import Session
from flwr_vertical_gmm.secure.products import triangle_size
from flwr_vertical_gmm.secure.ring import RESIDUE_BYTES

# The strategy holds an exchange's payloads as they came, as it routes them and as they leave.
_COPIES = 3
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def memory_needed(session: Session) -> int:
    """Bytes for the largest exchange: the data's shares, or one step's sums."""
    rows, width, committees = session.rows, session.width, Committees.of(session, factors=3)
    shares = (committees.size - committees.threshold) * rows * width
    each_sum = session.settings.model.n_components * max(rows, triangle_size(width + 1))
    primes = Precision(rows, width, sharp=False).forms.size
    return _COPIES * RESIDUE_BYTES * primes * max(shares, len(committees.computing) * each_sum)


def memory_available() -> int:
    import psutil

    available = int(psutil.virtual_memory().available)
    with suppress(OSError, ValueError):  # No such file, or "max".
        available = min(available, int(_CONTAINER_LIMIT.read_text()))
    return available


def require_room(session: Session, available: int | None = None) -> None:
    needed, available = memory_needed(session), available or memory_available()
    if needed > available:
        raise RefusalError(
            f"{session.rows:,} rows by {session.width:,} columns need about "
            f"{needed / 1e9:,.1f} GB on the strategy's machine, which has {available / 1e9:,.1f} "
            "GB free. Use a shorter period, fewer lags or horizons, or a larger machine."
        )
