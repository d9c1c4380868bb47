"""Finding a node that keeps damaging its numbers, by forecasts of dummy values.

No node's word counts. A drill that fails shows only that the fault lies among those who took part,
so a node is cleared by a drill that fails without it. A false complaint clears all but its maker.
"""

from collections.abc import Callable, Iterable, Sequence

from flwr_vertical_gmm.errors import FederationError


def suspects(nodes: Sequence[int], spare: int, fails: Callable[[list[int]], bool]) -> list[int]:
    """The nodes that no drill clears. One alone is at fault.

    Args:
        spare: How many nodes a drill can do without.
        fails: Holds a drill among some nodes, and says whether it was damaged.
    """
    groups = [nodes[first:][:spare] for first in range(0, len(nodes), spare)] if spare else []
    uncleared: list[int] = []
    try:
        if not (groups and fails(list(nodes))):
            return list(nodes)
        while groups:
            group = groups.pop()
            if fails([node for node in nodes if node not in group]):
                continue
            if half := len(group) // 2:
                groups += [group[:half], group[half:]]
            else:
                uncleared += group
    except FederationError:  # A drill that stopped for another reason shows nothing.
        return list(nodes)
    return uncleared or list(nodes)


def undecided(labels: Iterable[str]) -> str:
    return (
        f"It cannot be told which node is at fault: {', '.join(sorted(labels))}. If it happens "
        "again, have those nodes' machines and the relay checked."
    )
