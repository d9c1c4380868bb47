"""Scores of scenarios, beside those of the same values drawn independently.

The energy score is Gneiting and Raftery's, and the variogram score of order 1/2 is Scheuerer and
Hamill's. Both are per unit of capacity, and lower is better.
"""

from collections.abc import Sequence

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.forecasting.forecast_file import Quantiles
from flwr_vertical_gmm.forecasting.scoring.scorecard import PathSkill, ScenarioScores

_MOST_PAIRS = 200


def compared(rows: Quantiles, terms: Sequence[Floats], outcomes: Floats) -> ScenarioScores | None:
    """For the sum of `terms` (R, S), against `outcomes` (R,). None with nothing to score.

    Drawn independently, each term's scenarios are in a new order in every row.
    """
    together, generator = np.sum(terms, axis=0), np.random.default_rng(0)
    known = ~np.isnan(outcomes + together[:, 0])
    if together.shape[1] < 2 or not known.any():
        return None
    apart = sum(generator.permuted(each[known], axis=1) for each in terms)
    at = tuple(
        np.unique(e[known], return_inverse=True)[1] for e in (rows.issue_times, rows.horizons)
    )

    def skill(values: Floats) -> PathSkill:
        table = np.full((at[0].max() + 1, at[1].max() + 1, 1 + values.shape[1]), np.nan)
        table[at] = np.column_stack([outcomes[known], values])
        paths, seen = table[..., 1:], table[..., 0]
        return PathSkill(energy(paths, seen), variogram(paths, seen), ramp_coverage(paths, seen))

    return ScenarioScores(together.shape[1], skill(together[known]), skill(np.asarray(apart)))


def energy(paths: Floats, outcomes: Floats) -> float:
    """For `paths` (n, K, S) and `outcomes` (n, K), which are NaN in the same places."""
    misses, spreads = (
        np.sqrt(np.nansum(np.square(each), axis=1)).mean()
        for each in (paths - outcomes[..., None], np.diff(paths, axis=2))
    )
    return float(misses - spreads / 2)


def variogram(paths: Floats, outcomes: Floats) -> float | None:
    """The mean over pairs of horizons. Of very many pairs it takes a sample."""
    pairs = np.column_stack(np.triu_indices(outcomes.shape[1], 1))
    errors = [np.empty(0)]
    for one, other in np.random.default_rng(0).permutation(pairs)[:_MOST_PAIRS]:
        expected = np.sqrt(np.abs(paths[:, one] - paths[:, other])).mean(axis=1)
        errors.append(np.square(np.sqrt(np.abs(outcomes[:, one] - outcomes[:, other])) - expected))
    return _mean(np.concatenate(errors))


def ramp_coverage(paths: Floats, outcomes: Floats) -> float | None:
    """The share of changes from one horizon to the next that lie within the central 90 %.

    It goes by the outcome's rank, so true scenarios give 0.9 however few they are, and with ties.
    """
    drawn, seen = np.diff(paths, axis=1).round(6), np.diff(outcomes, axis=1).round(6)[..., None]
    places = paths.shape[2] + 1
    low, high = (drawn < seen).sum(axis=2) / places, ((drawn <= seen).sum(axis=2) + 1) / places
    inside = (np.minimum(high, 0.95) - np.maximum(low, 0.05)).clip(0) / (high - low)
    return _mean(inside + 0 * seen[..., 0])


def _mean(values: Floats) -> float | None:
    return None if np.isnan(values).all() else float(np.nanmean(values))
