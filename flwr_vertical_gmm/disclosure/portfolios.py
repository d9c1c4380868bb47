"""What totals tell their receiver of one owner, and the noise that the owner puts on its parts.

A total's mean an hour ahead is nearly its farms' present output. So an owner is hidden mainly by
the others in the sum. The receiver can take its own farms off, and one portfolio off another.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.portfolio import Portfolio
from flwr_vertical_gmm.secure.randomness import Stream, new_key

SAFE_OWNERS = 3
_MOST_SUBTRACTIONS = 500
_ZERO = 1e-9
# Of an owner's weighted capacity. It is about the error of a forecast.
_HIDES_NOTHING = 0.1


class Group(NamedTuple):
    """The owners that are left in some combination of a receiver's totals.

    Attributes:
        shares: Each one's part of the weighted capacity in it.
    """

    shares: dict[str, float]

    @property
    def largest(self) -> str:
        return max(self.shares, key=self.shares.__getitem__)

    def exposes(self, owner: str) -> bool:
        return len(self.shares) < SAFE_OWNERS or self.shares[owner] > 0.5


def overlapping(portfolio: Portfolio, others: Sequence[Portfolio]) -> list[Portfolio]:
    """Those of `others` that share a farm with it, or with each other in a chain from it."""
    linked = [portfolio]
    for each in linked:
        linked += [
            other
            for other in dict.fromkeys(others)
            if other not in linked and other.weights.keys() & each.weights.keys()
        ]
    return linked[1:]


def groups_of(
    owner: str,
    portfolios: Sequence[Portfolio],
    owners: Mapping[str, str],
    capacities: Mapping[str, float],
    *,
    larger: bool = True,
) -> list[Group]:
    """Groups in which one receiver's `portfolios` can show `owner`, the smallest first.

    It finds every group of one or two that is left exactly, and for each of the owner's farms the
    group in which it stands out most. The search for `larger` ones has a limit, and is slow.
    """
    receiver = portfolios[0].receiver
    farms = sorted({k for each in portfolios for k in each.weights if owners[k] != receiver})
    whose, sizes = np.array([owners[k] for k in farms]), np.array([capacities[k] for k in farms])
    weights = np.array([[each.weights.get(farm, 0.0) for farm in farms] for each in portfolios])
    others = sorted({*whose.tolist()} - {owner})
    few = [[owner], *([owner, other] for other in others)]
    spaces = chain(
        weights[:, None],
        (_without(weights, ~np.isin(whose, kept)) for kept in few),
        _nearly_without(weights, sizes, whose, few),
        _subtractions(weights, whose, owner) if larger else (),
    )
    groups = []
    for space in spaces:
        if (own := np.abs(space[:, whose == owner]).sum(axis=1)).max(initial=0) > _ZERO:
            parts = np.abs(space[own.argmax()])
            parts = parts * (parts > _ZERO) * sizes
            groups.append(_group(owner, {e: parts[whose == e].sum() for e in [owner, *others]}))
    return sorted(groups, key=lambda each: (len(each.shares), -each.shares[owner]))


def _group(owner: str, parts: Mapping[str, float]) -> Group:
    """The smallest others do not count, as long as together they are too small to hide `owner`."""
    others = sorted(parts.keys() - {owner}, key=lambda name: (parts[name], name))
    small = np.cumsum([parts[name] for name in others]) < _HIDES_NOTHING * parts[owner]
    left = [owner, *others[np.count_nonzero(small) :]]
    return Group({name: float(parts[name] / sum(parts[e] for e in left)) for name in left})


def _nearly_without(
    weights: Floats, sizes: Floats, whose: np.ndarray, few: Sequence[Sequence[str]]
) -> Iterator[Floats]:
    """For each of `few` and each farm of its first owner, what leaves least of all other owners.

    Weights that differ by a thousandth cancel no farm, and still single one out.
    """
    from scipy.optimize import linprog

    basis = _without(weights, whose == "")
    for kept in few if len(basis) > 1 else ():
        rest = (basis * sizes / sizes.max())[:, ~np.isin(whose, kept)].T
        slack, free = np.eye(len(rest)), np.zeros(len(basis))
        for own in basis[:, whose == kept[0]].T:
            found = linprog(
                np.append(free, np.ones(len(rest))),
                np.block([[rest, -slack], [-rest, -slack]]),
                np.zeros(2 * len(rest)),
                [np.append(own, np.zeros(len(rest)))],
                [1],
                bounds=(None, None),
            )
            if found.x is not None:
                yield found.x[None, : len(basis)] @ basis


def _subtractions(weights: Floats, whose: np.ndarray, owner: str) -> Iterator[Floats]:
    """The combinations that are left as further and further owners are cancelled."""
    waiting, seen = [_without(weights, whose == "")], set[frozenset[str]]()
    while waiting and len(seen) < _MOST_SUBTRACTIONS:
        space = waiting.pop()
        left = frozenset(whose[np.abs(space).max(axis=0, initial=0) > _ZERO].tolist())
        if owner in left and left not in seen:
            seen.add(left)
            yield space
            waiting += [_without(space, whose == other) for other in sorted(left - {owner})]


def _without(weights: Floats, farms: np.ndarray) -> Floats:
    """An orthonormal basis of the combinations of the rows in which those farms cancel."""
    from scipy.linalg import orth

    basis = orth(weights.T, _ZERO).T
    axes, sizes, _ = np.linalg.svd(np.pad(basis[:, farms], ((0, 0), (0, 1))))
    return np.asarray(axes[:, np.count_nonzero(sizes > _ZERO) :].T @ basis)


def noise_unit(seconds_ahead: Integers | int) -> Floats:
    """About a forecast's spread, per unit of capacity. It is public, so it shows no calm spell."""
    return np.asarray(np.clip(0.07 * np.sqrt(seconds_ahead / 3600), 0.03, 0.15))


def noisy(moments: Floats, units: Floats, level: float) -> Floats:
    """A farm's five moments (5, n, K) with noise of its own on each, in `units` (n, K).

    No other party's noise would do: a member that deals huge numbers can lift another's out of it.
    The noise on the spread widens the variance by as much as the mean's noise adds to its error.
    """
    noise = level * units * Stream(new_key()).normals(moments.size).reshape(moments.shape)
    mean, slope, bend, variance, cube = moments
    spread = np.sqrt(variance) + noise[3]
    cube = cube + 3 * (np.square(units) + np.square(spread)) * noise[4]
    return np.stack([mean + noise[0], slope + noise[1], bend + noise[2] / 2, spread**2, cube])
