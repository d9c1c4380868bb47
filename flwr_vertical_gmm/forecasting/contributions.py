"""Who helps whom: each farm's gain, shared out among its neighbours from the model alone.

A farm's gain is the part of its error's variance that the others' columns explain beyond its own.
A neighbour's part is its Shapley value: what it adds when the farms join one after another, as
the mean over the orders of joining. In every order the parts add up to the gain.
"""

from collections.abc import Iterator, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.farm_columns import View
from flwr_vertical_gmm.model import FarmModel

_MOST_FARMS_FOR_ALL_ORDERS = 5
# Larger fleets take a sample of orders, in which each farm holds each place equally often.
_FARM_ORDERS, _MOST_VIEWS = 3000, 3
_NUGGET = 1e-8


class Contributions(NamedTuple):
    """`parts[i, j]` is the share of farm i's own error variance that farm j removes."""

    names: tuple[str, ...]
    parts: Floats

    @property
    def received(self) -> Floats:
        return np.asarray(self.parts.sum(axis=1))

    @property
    def given(self) -> Floats:
        return np.asarray(self.parts.sum(axis=0))

    def in_order(self, first: Sequence[str]) -> "Contributions":
        """With these farms first."""
        names = tuple(dict.fromkeys([*(name for name in first if name in self.names), *self.names]))
        places = [self.names.index(name) for name in names]
        return Contributions(names, self.parts[np.ix_(places, places)])

    def helpers_of(self, name: str) -> dict[str, float]:
        """Each neighbour's share of this farm's gain, largest first."""
        return self._shares(self.parts[self.names.index(name)], name)

    def helped_by(self, name: str) -> dict[str, float]:
        """Each neighbour's share of all the help that this farm gives, largest first."""
        return self._shares(self.parts[:, self.names.index(name)], name)

    def _shares(self, parts: Floats, own: str) -> dict[str, float]:
        if parts.sum() < 1e-6:
            return {}
        order = [k for k in np.argsort(-parts, kind="stable") if self.names[k] != own]
        return {self.names[k]: float(parts[k] / parts.sum()) for k in order}


def contributions(model: FarmModel) -> Contributions:
    """The same for every farm's copy of the model. A mixture counts by its overall covariance."""
    mixture, names = model.mixture, tuple(part.name for part in model.parts)
    offsets = mixture.means - mixture.weights @ mixture.means
    covariance = np.tensordot(mixture.weights, mixture.covariances, 1)
    covariance += (mixture.weights * offsets.T) @ offsets
    spreads = np.sqrt(np.diag(covariance))
    correlation, count = covariance / np.outer(spreads, spreads), len(model.parts[0].views)
    # With a row per day there is a view for each hour, and a few of them stand for all.
    views = np.unique(count * np.arange(_MOST_VIEWS) // _MOST_VIEWS).tolist()
    parts = [_shapley(correlation, [model.view(name, k) for name in names]) for k in views]
    return Contributions(names, np.mean(parts, axis=0))


def _shapley(correlation: Floats, views: Sequence[View]) -> Floats:
    """One Cholesky factor for each order gives every farm's variance after each arrival."""
    from scipy.linalg import solve_triangular

    # Each farm's own columns, given ones first, padded with columns that nothing correlates with.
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
        columns = [column for farm in order for column in views[farm].given]
        factor = np.linalg.cholesky(correlation[np.ix_(columns, columns)])
        news = solve_triangular(factor, padded[columns], lower=True, check_finite=False)
        left, before, start = alone.copy(), own_variances, 0
        for farm in order:
            arrived = news[start : start + len(views[farm].given)][:, own]
            left -= arrived.transpose(1, 2, 0) @ arrived.transpose(1, 0, 2)
            after = _target_variances(left, given)
            total[:, farm] += ((before - after) * weights).sum(axis=1)
            before, start = after, start + len(arrived)
    np.fill_diagonal(total, 0.0)
    return np.maximum(total / len(orders), 0.0)


def _target_variances(covariances: Floats, given: int) -> Floats:
    """(farms, K) the variance of each farm's targets, once its own given columns are known."""
    diagonal = np.arange(given, covariances.shape[1])
    cross = covariances[:, :given, given:]
    explained = (cross * np.linalg.solve(covariances[:, :given, :given], cross)).sum(axis=1)
    variances: Floats = covariances[:, diagonal, diagonal] - explained
    return variances


def _orders(farms: int) -> Iterator[Sequence[int] | Integers]:
    if farms <= _MOST_FARMS_FOR_ALL_ORDERS:
        yield from permutations(range(farms))
        return
    generator = np.random.default_rng(0)
    for _ in range(max(_FARM_ORDERS // farms**2, 1)):
        order = generator.permutation(farms)
        yield from (np.roll(order, shift) for shift in range(farms))


def _padded(columns: Sequence[int], length: int) -> list[int]:
    return [*columns, *[-1] * (length - len(columns))]
