"""Trajectories whose number k belongs together across farms, with no message between them.

All nodes have the model, and draw the same normal numbers for an issue time. Each farm takes its
own coordinates of the joint draw through its own forecast. The draws are public, and hide nothing.
"""

from collections.abc import Iterator, Mapping
from hashlib import sha256

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.farm_columns import Arrays
from flwr_vertical_gmm.forecasting.sums.curves import SCORES, Curves
from flwr_vertical_gmm.forecasting.sums.dependence import Dependence
from flwr_vertical_gmm.forecasting.sums.totals import Total
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.secure.randomness import words_at

_NUMBERS_AT_ONCE, _DRAWS = 1 << 20, 2000


def of_farm(model: FarmModel, curves: Curves, count: int) -> Floats:
    """(n, K, count) in MW. A smaller count gives the first of the same scenarios."""
    found = np.full((*curves.capacities.shape, count), np.nan)
    for places, view, missing in curves.cases(model.layout):
        loadings = _loadings(Dependence.of(model, view, missing), model.name, model.local)
        for some in _batches(places, count * len(loadings)):
            scores = _normals("farms", curves.times[some], count, len(loadings)) @ loadings
            found[some, : loadings.shape[1]] = curves.at(some, scores.mT)
    return found


def of_total(total: Total, times: Integers, correlation: Floats, name: str, count: int) -> Floats:
    """(n, K, count) in MW, for a receiver that has the total and nothing of its farms."""
    root = _root(correlation)
    root = root / np.maximum(np.linalg.norm(root, axis=0), 1e-9)
    return total.at((_normals(f"total {name}", times, count, len(root)) @ root).mT)


def quantiles_of_sum(
    model: FarmModel, curves: Mapping[str, Curves], weights: Mapping[str, float], levels: Floats
) -> Floats:
    """(n, K, L) from joint draws, for an owner that has the curves of all the farms.

    Three moments would miss the shape of a few farms' sum, which may pile up at both ends.
    """
    from scipy.special import ndtri

    first, farms = next(iter(curves.values())), list(weights)
    found = np.full((*first.capacities.shape, len(levels)), np.nan)
    # Each farm gets the same evenly spread scores, in the order of its part of the joint draws.
    even = ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)
    mixes = np.array([np.interp(even, SCORES, unit) for unit in np.eye(len(SCORES))])
    normals = _normals("sums", np.zeros(1, np.int64), _DRAWS, len(farms))[0]
    normals = np.linalg.qr(normals - normals.mean(axis=0)).Q  # Exactly uncorrelated.
    above = np.rint(_DRAWS * levels).astype(np.int64)
    for places, view, missing in first.cases(model.layout):
        roots = _root(Dependence.of(model, view, missing).among(farms).across_farms)
        for ahead, root in enumerate(roots):
            ranks = (root @ normals.T).argsort().argsort()
            mix = np.vstack([weights[k] * mixes[:, e] for k, e in zip(farms, ranks, strict=True)])
            for some in _batches(places, _DRAWS):
                sums = np.sort(np.hstack([curves[k].outputs[some, ahead] for k in farms]) @ mix)
                found[some, ahead] = (sums[:, above - 1] + sums[:, above]) / 2
    return found


def _loadings(dependence: Dependence, farm: str, local: Arrays) -> Floats:
    """(D, K) from the normal numbers that all farms share to this farm's scores.

    The model ties the anchors of all farms. The farm's own record ties its other horizons to its
    anchors, and what that leaves open moves across the farms as their errors do at that horizon.
    """
    farms, anchors, horizons, correlations = dependence
    own, size = farms.index(farm), len(farms) * len(anchors)
    loadings = _root(correlations.reshape(size, size)).reshape(size, len(farms), -1)[:, own]
    if len(anchors) < len(horizons):
        places, joint = np.searchsorted(horizons, anchors), local["horizon_covariance"]
        spreads = np.sqrt(joint.diagonal())
        joint = joint / np.outer(spreads, spreads)
        slopes = np.linalg.solve(joint[np.ix_(places, places)], joint[places])
        left, across = _root(joint - joint[:, places] @ slopes), _root(dependence.across_farms)
        rest = (across[:, :, own, None] * left[:, None]).reshape(-1, len(horizons))
        loadings = np.vstack([loadings @ slopes, rest])
    return np.asarray(loadings / np.linalg.norm(loadings, axis=0))


def _root(covariances: Floats) -> Floats:
    """The symmetric square root, which hardly moves when the covariance hardly does."""
    variances, axes = np.linalg.eigh(covariances)
    return np.asarray(axes * np.sqrt(variances.clip(0))[..., None, :] @ axes.mT)


def _normals(subject: str, times: Integers, count: int, width: int) -> Floats:
    """(n, count, width), the same on every machine and in every release of NumPy."""
    from scipy.special import ndtri

    words = words_at(sha256(f"vgmm scenarios {subject}".encode()).digest(), times, count * width)
    return np.asarray(ndtri((words + 0.5) * 2.0**-32)).reshape(len(times), count, width)


def _batches(places: Integers, numbers: int) -> Iterator[Integers]:
    size = max(_NUMBERS_AT_ONCE // numbers, 1)
    return (places[first : first + size] for first in range(0, len(places), size))
