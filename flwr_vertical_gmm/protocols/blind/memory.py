"""Refusing a fit that a machine cannot hold, before any data is shared."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.protocols.blind.committees import Committees
from flwr_vertical_gmm.protocols.blind.on_shares import cost
from flwr_vertical_gmm.protocols.blind.on_shares.sizes import Sizes
from flwr_vertical_gmm.protocols.blind.precision import Precision
from flwr_vertical_gmm.protocols.session import Session
from flwr_vertical_gmm.secure.products import triangle_size
from flwr_vertical_gmm.secure.ring import RESIDUE_BYTES

# The strategy holds an exchange's payloads as they came, as it routes them and as they leave.
_COPIES = 3
# A member also holds them as floats, while it works on them.
_MEMBER_COPIES, _AT_ONCE = 6, 2
_THIS_PROCESS = Path("/proc/self")


def memory_needed(session: Session) -> int:
    """Bytes for the largest exchange: the data's shares, or one step's sums."""
    rows, width, committees = session.rows, session.width, Committees.of(session, factors=3)
    shares = (committees.size - committees.threshold) * rows * width
    if session.on_shares:
        sizes, loads = _on_shares(session)
        largest = max(load.in_all(session.threshold) for load in loads) + cost.ticket_bytes(sizes)
        return _COPIES * max(RESIDUE_BYTES * sizes.data_ring.size * shares, largest)
    each_sum = session.settings.model.n_components * max(rows, triangle_size(width + 1))
    primes = Precision(rows, width, sharp=False).forms.size
    return _COPIES * RESIDUE_BYTES * primes * max(shares, len(committees.computing) * each_sum)


def member_needs(session: Session) -> int:
    """Bytes for a member of the committee on shares: z, and a dealer's largest exchange."""
    sizes, loads = _on_shares(session)
    z = session.rows * (session.width + 1) * sizes.data_ring.size * RESIDUE_BYTES
    dealers = max(load.summed + (2 * session.threshold + 1) * load.dealt for load in loads)
    return _MEMBER_COPIES * max(z, dealers)


def memory_available() -> int:
    import psutil

    available = int(psutil.virtual_memory().available)
    for path in _limit_files():
        with suppress(OSError, ValueError):  # No such file, or "max".
            available = min(available, int(path.read_text()))
    return available


def require_room(session: Session, available: int | None = None) -> None:
    """On the strategy's machine. Without `available` it is this one, with a simulation's nodes."""
    nodes = _AT_ONCE * member_needs(session) if session.on_shares and not available else 0
    require(
        session,
        memory_needed(session) + nodes,
        available or memory_available(),
        "the strategy's machine",
    )


def require(session: Session, needed: int, available: int, machine: str) -> None:
    if needed > available:
        raise RefusalError(
            f"{session.rows:,} rows by {session.width:,} columns need about "
            f"{needed / 1e9:,.1f} GB on {machine}, which has {available / 1e9:,.1f} "
            "GB free. Use a shorter period, fewer lags, horizons or components, or a larger "
            "machine."
        )


def _limit_files() -> Iterator[Path]:
    """Of this process's control group and each above it: a unit, its slices, or a container."""
    try:
        groups, mounts = (
            (_THIS_PROCESS / name).read_text(errors="surrogateescape").split("\n")[:-1]
            for name in ("cgroup", "mountinfo")
        )
    except OSError:  # Only Linux has them.
        return
    # Version 2 has one hierarchy, which names no controller.
    group_of = {
        controller: Path(group)
        for _, controllers, group in (line.split(":", 2) for line in groups)
        for controller in controllers.split(",")
    }
    for mount in mounts:
        places, _, system = mount.partition(" - ")
        if system.startswith("cgroup2 "):
            group, name = group_of.get(""), "memory.max"
        elif system.startswith("cgroup ") and "memory" in system.split(" ")[-1].split(","):
            group, name = group_of.get("memory"), "memory.limit_in_bytes"
        else:
            continue
        # A container's mount shows only the part of the hierarchy below `top`.
        top, folder = (Path(_unescaped(each)) for each in places.split(" ")[3:5])
        if group and group.is_relative_to(top):
            inside = group.relative_to(top)
            yield from (folder / each / name for each in (inside, *inside.parents))


def _unescaped(text: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), text)


def _on_shares(session: Session) -> tuple[Sizes, list[cost.Load]]:
    """At their worst, since the folds depend on the data."""
    sizes = Sizes.of(session, sharp=True)
    sizes = sizes._replace(components=max(sizes.components, 2), rows=max(sizes.rows, 1))
    return sizes, cost.round_of(sizes, sizes.most_folds)
