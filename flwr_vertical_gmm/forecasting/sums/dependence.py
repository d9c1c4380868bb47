"""How the farms' errors move together, by the model. Every node works it out, to the same bits."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.forecasting import layouts
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.secure import reproducible

# Between two anchors, errors count as tied at least so much.
_LEAST_TIE = 0.02


class Dependence(NamedTuple):
    """For F farms and A anchors among K horizons.

    Attributes:
        correlations: (F, A, F, A) of the normal scores, given what is known at the issue time.
    """

    farms: list[str]
    anchors: Integers
    horizons: Integers
    correlations: Floats

    @classmethod
    def of(cls, model: FarmModel, view: int, missing: Collection[str]) -> "Dependence":
        """Of all the model's farms. Its components count by their weights."""
        views = {part.name: model.view(part.name, view) for part in model.parts}
        given = [k for name, each in views.items() if name not in missing for k in each.given]
        targets = [k for each in views.values() for k in each.targets]
        joint, count = model.mixture.marginal([*given, *targets]).covariances, len(given)
        cross, left = joint[:, :count, count:], joint[:, count:, count:].copy()
        slopes = reproducible.solve(joint[:, :count, :count], cross)[0]
        for column in range(count):  # BLAS would add these up in an order of its own.
            left -= cross[:, column, :, None] * slopes[:, column, None]
        covariance = np.cumsum(model.mixture.weights[:, None, None] * (left + left.mT), axis=0)[-1]
        spreads = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
        correlations = np.clip(covariance / np.outer(spreads, spreads), -1, 1)
        horizons, shape = layouts.horizons_of(model.layout, view), (len(views), -1)
        whole = len(targets) == len(views) * len(horizons)
        anchors = horizons if whole else layouts.anchors(model.layout)
        return cls(
            list(views), anchors, horizons, correlations.reshape(*shape, len(views), len(anchors))
        )

    def among(self, farms: Sequence[str]) -> "Dependence":
        kept = [self.farms.index(farm) for farm in farms]
        return self._replace(farms=list(farms), correlations=self.correlations[kept][:, :, kept])

    @property
    def across_farms(self) -> Floats:
        """(K, F, F) at each horizon, on straight lines between the anchors."""
        blocks, last = np.einsum("mana->amn", self.correlations), len(self.anchors) - 1
        lower = (np.searchsorted(self.anchors, self.horizons, side="right") - 1).clip(0)
        upper = np.minimum(lower + 1, last)
        span = np.maximum(self.anchors[upper] - self.anchors[lower], 1)
        way = ((self.horizons - self.anchors[lower]) / span)[:, None, None]
        return np.asarray(blocks[lower] + way * (blocks[upper] - blocks[lower]))

    def across_time(self, weights: Floats) -> Floats:
        """(K, K) the correlation of the errors of a weighted sum of farms that are alike in size.

        Between the anchors it decays at an even rate.
        """
        covariance = np.einsum("m,manb,n->ab", weights, self.correlations, weights)
        spreads = np.sqrt(covariance.diagonal())
        tied: Floats = covariance / np.outer(spreads, spreads)
        if len(self.anchors) == len(self.horizons):
            return tied
        distances = np.append(0.0, -np.log(np.maximum(tied.diagonal(1), _LEAST_TIE)).cumsum())
        along = np.interp(self.horizons, self.anchors, distances)
        return np.asarray(np.exp(-np.abs(along[:, None] - along)))
