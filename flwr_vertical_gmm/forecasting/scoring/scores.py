"""Scores of quantile forecasts: `quantiles` (R, L) at `levels` (L,), against `outcomes` (R,)."""

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers

_DAY = 86_400
_FEWEST_BLOCKS, _MOST_BLOCKS = 5, 52


def pinball(quantiles: Floats, outcomes: Floats, levels: Floats) -> Floats:
    """(R,) the pinball loss, averaged over the levels."""
    return np.asarray(_losses(quantiles, outcomes, levels).mean(axis=1))


def crps(quantiles: Floats, outcomes: Floats, levels: Floats) -> Floats:
    """(R,) twice the pinball loss integrated over all levels, by the trapezoid rule.

    The loss vanishes at levels 0 and 1. More levels give a closer value.
    """
    edges = np.concatenate([[0.0], levels, [1.0]])
    return np.asarray(_losses(quantiles, outcomes, levels) @ (edges[2:] - edges[:-2]))


def reliability(quantiles: Floats, outcomes: Floats, levels: Floats) -> Floats:
    """(L,) the share of outcomes below each quantile. All values are per unit of capacity.

    An outcome that equals several quantiles, as a calm hour does, is spread evenly over the
    levels of that point mass. Counting it as inside or outside would flatter or punish them all.
    """
    # A file's digits must not part a quantile at capacity from an outcome at capacity.
    quantiles, outcomes = quantiles.round(6), np.clip(outcomes, 0, 1).round(6)
    edges = np.concatenate([[0.0], levels, [1.0]])
    between = (edges[:-1] + edges[1:]) / 2
    lowest = np.where(outcomes <= 0, 0.0, between[(quantiles < outcomes[:, None]).sum(axis=1)])
    highest = np.where(outcomes >= 1, 1.0, between[(quantiles <= outcomes[:, None]).sum(axis=1)])
    shares = (levels - lowest[:, None]) / np.maximum(highest - lowest, 1e-12)[:, None]
    return np.asarray(np.clip(shares, 0, 1).mean(axis=0))


def coverage(quantiles: Floats, outcomes: Floats, levels: Floats) -> float:
    """The share of outcomes between the first and the last quantile, with ties counted fairly."""
    below = reliability(quantiles, outcomes, levels)
    return float(below[-1] - below[0])


def at_levels(quantiles: Floats, levels: Floats, wanted: Floats) -> Floats:
    """(R, W) other quantiles per unit of capacity, on straight lines over the normal scores."""
    from scipy.special import ndtri

    known, scores = ndtri(levels), ndtri(wanted)
    lower = np.searchsorted(known[1:-1], scores)
    way = (scores - known[lower]) / np.diff(known)[lower]
    weights = np.eye(len(levels))[:, lower] * (1 - way) + np.eye(len(levels))[:, lower + 1] * way
    return np.asarray(np.clip(quantiles @ weights, 0, 1))


def mean(quantiles: Floats, levels: Floats) -> Floats:
    """(R,) per unit of capacity. The tails run on as the outermost quantiles suggest."""
    return np.asarray(at_levels(quantiles, levels, np.arange(0.005, 1, 0.01)).mean(axis=1))


def imbalance(
    quantiles: Floats, outcomes: Floats, levels: Floats, short: float, long: float
) -> Floats:
    """(R,) what the best bid costs, at these prices for delivering less than it, and more.

    The expected cost is least at the quantile `long / (short + long)`.
    """
    level = np.clip([long / (short + long)], 1e-6, 1 - 1e-6)
    errors = outcomes - at_levels(quantiles, levels, level)[:, 0]
    return np.asarray(np.maximum(long * errors, -short * errors))


def gain(losses: Floats, reference: Floats, times: Integers) -> tuple[float | None, float | None]:
    """The share of the reference's loss that is saved, and its margin of error at 95 %.

    Errors come in spells of weather, so the margin treats only blocks of a day or more as
    independent. It is None with too few blocks, as is the gain over a reference with no loss.
    """
    from scipy.special import stdtrit

    if reference.mean() < 1e-6:
        return None, None
    ratio = float(losses.sum() / reference.sum())
    length = max(_DAY, int(np.ptp(times)) // _MOST_BLOCKS + 1)
    blocks = np.unique((times - times.min()) // length, return_inverse=True)[1]
    excess = np.bincount(blocks, losses - ratio * reference)
    if len(excess) < _FEWEST_BLOCKS:
        return 1 - ratio, None
    error = excess.std(ddof=1) * np.sqrt(len(excess)) / reference.sum()
    return 1 - ratio, float(stdtrit(len(excess) - 1, 0.975) * error)


def _losses(quantiles: Floats, outcomes: Floats, levels: Floats) -> Floats:
    errors = outcomes[:, None] - quantiles
    return np.maximum(levels * errors, (levels - 1) * errors)
