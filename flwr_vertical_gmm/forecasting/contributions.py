"""Who helps whom: each owner's gain, shared out among the other owners from the model alone.

An owner's gain is the part of its farms' error variance that the others' columns explain beyond
those of its own farms. Another owner's part is its Shapley value: what it adds when the owners join
one after another, as the mean over the orders of joining. In every order the parts add up to the
gain.
"""

from collections.abc import Iterator, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.farm_columns import View
from flwr_vertical_gmm.mixture.moments import overall
from flwr_vertical_gmm.model import FarmModel

_MOST_OWNERS_FOR_ALL_ORDERS = 5
# Larger fleets take a sample of orders, in which each owner holds each place equally often.
_OWNER_ORDERS, _MOST_VIEWS = 3000, 3
_NUGGET = 1e-8


class Contributions(NamedTuple):
    """`parts[i, j]` is the share of owner i's own error variance that owner j removes.

    `farms` is how many the owners have between them.
    """

    names: tuple[str, ...]
    parts: Floats
    farms: int

    @property
    def received(self) -> Floats:
        return np.asarray(self.parts.sum(axis=1))

    @property
    def given(self) -> Floats:
        return np.asarray(self.parts.sum(axis=0))

    def in_order(self, first: Sequence[str]) -> "Contributions":
        """With these owners first."""
        names = tuple(dict.fromkeys([*(name for name in first if name in self.names), *self.names]))
        places = [self.names.index(name) for name in names]
        return Contributions(names, self.parts[np.ix_(places, places)], self.farms)

    def helpers_of(self, name: str) -> dict[str, float]:
        """Each other owner's share of this owner's gain, largest first."""
        return self._shares(self.parts[self.names.index(name)], name)

    def helped_by(self, name: str) -> dict[str, float]:
        """Each other owner's share of all the help that this owner gives, largest first."""
        return self._shares(self.parts[:, self.names.index(name)], name)

    def _shares(self, parts: Floats, own: str) -> dict[str, float]:
        if parts.sum() < 1e-6:
            return {}
        order = [k for k in np.argsort(-parts, kind="stable") if self.names[k] != own]
        return {self.names[k]: float(parts[k] / parts.sum()) for k in order}


def contributions(model: FarmModel) -> Contributions:
    """The same for every farm's copy of the model. A mixture counts by its overall covariance."""
    names = tuple(dict.fromkeys(model.owners.values()))
    (covariance,) = overall(model.mixture).covariances
    spreads = np.sqrt(np.diag(covariance))
    correlation, count = covariance / np.outer(spreads, spreads), len(model.parts[0].views)
    # With a row per day there is a view for each hour, and a few of them stand for all.
    views = np.unique(count * np.arange(_MOST_VIEWS) // _MOST_VIEWS).tolist()
    parts = [_shapley(correlation, [_view_of(model, name, k) for name in names]) for k in views]
    return Contributions(names, np.mean(parts, axis=0), len(model.parts))


def _view_of(model: FarmModel, owner: str, index: int) -> View:
    """The columns of all of an owner's farms, as if they were one."""
    views = [model.view(farm, index) for farm, its in model.owners.items() if its == owner]
    return View(*(sum(side, ()) for side in zip(*views, strict=True)))


def _shapley(correlation: Floats, views: Sequence[View]) -> Floats:
    """One Cholesky factor for each order gives every owner's variance after each arrival."""
    from scipy.linalg import solve_triangular

    # Each owner's own columns, given ones first, padded with columns that nothing correlates with.
    given, targets = (max(len(view[side]) for view in views) for side in (0, 1))
    own = np.array(
        [[*_padded(view.given, given), *_padded(view.targets, targets)] for view in views]
    )
    padded, is_target = np.pad(correlation, (0, 1)), own[:, given:] >= 0
    alone = padded[own[:, :, None], own[:, None, :]]
    alone += np.eye(given + targets) * np.where(own < 0, 1.0, _NUGGET)[:, None]
    own_variances = _target_variances(alone, given)
    weights = is_target / own_variances / np.maximum(is_target.sum(axis=1, keepdims=True), 1)

    total, orders = np.zeros((len(views), len(views))), list(_orders(len(views)))
    for order in orders:
        columns = [column for owner in order for column in views[owner].given]
        factor = np.linalg.cholesky(correlation[np.ix_(columns, columns)])
        news = solve_triangular(factor, padded[columns], lower=True, check_finite=False)
        left, before, start = alone.copy(), own_variances, 0
        for owner in order:
            arrived = news[start : start + len(views[owner].given)][:, own]
            left -= arrived.transpose(1, 2, 0) @ arrived.transpose(1, 0, 2)
            after = _target_variances(left, given)
            total[:, owner] += ((before - after) * weights).sum(axis=1)
            before, start = after, start + len(arrived)
    np.fill_diagonal(total, 0.0)
    return np.maximum(total / len(orders), 0.0)


def _target_variances(covariances: Floats, given: int) -> Floats:
    """(owners, K) the variance of each owner's targets, once its own given columns are known."""
    diagonal = np.arange(given, covariances.shape[1])
    cross = covariances[:, :given, given:]
    explained = (cross * np.linalg.solve(covariances[:, :given, :given], cross)).sum(axis=1)
    variances: Floats = covariances[:, diagonal, diagonal] - explained
    return variances


def _orders(owners: int) -> Iterator[Sequence[int] | Integers]:
    if owners <= _MOST_OWNERS_FOR_ALL_ORDERS:
        yield from permutations(range(owners))
        return
    generator = np.random.default_rng(0)
    for _ in range(max(_OWNER_ORDERS // owners**2, 1)):
        order = generator.permutation(owners)
        yield from (np.roll(order, shift) for shift in range(owners))


def _padded(columns: Sequence[int], length: int) -> list[int]:
    return [*columns, *[-1] * (length - len(columns))]
