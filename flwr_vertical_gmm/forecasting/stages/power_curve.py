"""A farm's implied output: what its weather, extras or bought forecast say that it will produce.

The curve is a ridge regression of the output's angle. Its main predictor, the one that follows the
output most closely, enters through splines over a window of hours. The others bend that curve.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.forecasting.scale import FULL_ANGLE, angle
from flwr_vertical_gmm.forecasting.stages.predictors import WINDOW_HOURS, Predictors

FEWEST_CASES = 100
_FOLDS, _MOST_CASES, _MOST_OTHERS, _BLOCK = 8, 20_000, 16, 20_000
_KNOT_LEVELS = np.array([0.0, 0.1, 0.3, 0.5, 0.7, 0.85, 0.95, 0.995])
_RIDGE_HOURS = 5.0
_FARTHEST = 5.0
_DAY = 86_400


class PowerCurve(NamedTuple):
    """The fitted curve, for P other predictors and F features.

    Attributes:
        names: (1 + P,) the main predictor, then the others.
        means: (1 + P,) their means in training.
        spreads: (1 + P,) their standard deviations.
        likeness: (P,) each other's correlation with the main one. Only what is left of it counts,
            so that its lack does little harm.
        knots: The splines' knots, in standard units of the main predictor.
        edges: (folds + 1,) the times that cut the training period into folds.
        weights: (folds + 1, F) a curve fitted without each fold, and last the one fitted on all.
    """

    names: NDArray[np.str_]
    means: Floats
    spreads: Floats
    likeness: Floats
    knots: Floats
    edges: Integers
    weights: Floats

    def read(self, predictors: Predictors) -> tuple[Floats, Floats]:
        """The implied angles (m,), NaN where the main predictor is lacking, and their setting.

        The setting (m, 6) is the main predictor's level, spread and trend, the run's age and the
        time of day. A target in the training period gets the curve that never saw it, so that the
        training rows' errors are as large as later ones will be.
        """
        count, middle = len(predictors.targets), len(WINDOW_HOURS) // 2
        implied, setting = np.empty(count), np.empty((count, 6))
        for block in (slice(start, start + _BLOCK) for start in range(0, count, _BLOCK)):
            part = predictors.take(block)
            window = self.window(part)
            every = self.features(part, window) @ self.weights.T
            implied[block] = every[np.arange(len(every)), self.fold(part.targets)]
            trend = window[:, middle + 2] - window[:, middle - 2]
            spread = np.sqrt(window.std(axis=1))
            clock = _harmonics(_clock(part.targets), 1)
            setting[block] = np.column_stack([window[:, middle], spread, trend, part.ages, *clock])
        return np.clip(implied, 0.0, FULL_ANGLE), setting

    def window(self, predictors: Predictors) -> Floats:
        """(m, W) the main predictor around each target, in standard units."""
        standard: Floats = (predictors.window(str(self.names[0])) - self.means[0]) / self.spreads[0]
        return standard

    def fold(self, targets: Integers) -> Integers:
        """Outside the training period it is -1 or `folds`, and both stand for the last curve."""
        return np.searchsorted(self.edges, targets, side="right") - 1

    def features(self, predictors: Predictors, window: Floats) -> Floats:
        others = self.names[1:].tolist()
        at_target = window[:, len(WINDOW_HOURS) // 2, None]
        values = predictors.values(others)
        standard = (values - self.means[1:]) / self.spreads[1:]
        rest = np.nan_to_num(np.clip(standard - self.likeness * at_target, -_FARTHEST, _FARTHEST))
        window = np.clip(window, self.knots[0], self.knots[-1])
        near, wide = (window @ _bell(hours) for hours in (1.0, 3.0))
        bends = [
            *rest.T,
            *_harmonics(_clock(predictors.targets), 2),
            np.minimum(predictors.ages, 3.0),
        ]
        # A site's hills and wakes change faster with direction than its two components can.
        named = dict(zip(others, values.T, strict=True))
        for east in [name for name in others if name.split()[1:2] == ["east"]][:1]:
            if (north := east.replace("east", "north", 1)) in named:
                bearing = np.arctan2(named[east], named[north])
                bends += map(np.nan_to_num, _harmonics(bearing, 4)[2:])
        coarse = _hats(near, self.knots[[0, 3, -2]])
        bent = (np.transpose(bends)[:, :, None] * coarse[:, None, :]).reshape(len(near), -1)
        # One ridge serves all, so a feature's size says how freely it may be used.
        splines = [2 * _hats(near, self.knots), _hats(wide, self.knots), np.tanh(window / 1.5)]
        return np.column_stack([np.full(len(near), 30.0), *splines, 0.3 * bent])


def fit_curve(predictors: Predictors) -> PowerCurve | None:
    """None if no predictor has enough cases with an outcome."""
    outcomes = angle(predictors.series.output(predictors.targets, [0])[:, 0])
    cases = np.flatnonzero(~np.isnan(outcomes))
    cases = np.sort(np.random.default_rng(0).permutation(cases)[:_MOST_CASES])
    predictors, outcomes = predictors.take(cases), outcomes[cases]
    values = dict(zip(predictors.names, predictors.values(predictors.names).T, strict=True))
    usable = {name: each for name, each in values.items() if _is_usable(each, predictors.targets)}
    if not usable:
        return None
    # A predictor that is often lacking explains less of the whole, and is not taken as the main.
    main, *others = sorted(usable, key=lambda name: -abs(_correlation(usable[name], outcomes)))
    # The direction that goes with the main predictor comes first.
    others = sorted(others, key=lambda name: name.split()[2:] != main.split()[2:])[:_MOST_OTHERS]
    columns = np.column_stack([usable[name] for name in (main, *others)])
    means, spreads = np.nanmean(columns, axis=0), np.nanstd(columns, axis=0)
    known = np.flatnonzero(~np.isnan(columns[:, 0]))
    predictors, outcomes, columns = predictors.take(known), outcomes[known], columns[known]
    hours = np.unique(predictors.targets)
    edges = np.append(hours[len(hours) * np.arange(_FOLDS) // _FOLDS], hours[-1] + 1)
    knots = np.quantile((columns[:, 0] - means[0]) / spreads[0], _KNOT_LEVELS)
    curve = PowerCurve(
        np.array([main, *others], dtype=np.str_),
        means,
        spreads,
        np.array([_correlation(columns[:, 0], each) for each in columns.T[1:]]),
        # Knots must differ, also where the predictor is often exactly zero.
        knots + 1e-3 * np.arange(len(knots)),
        edges,
        np.empty(0),
    )
    features = curve.features(predictors, curve.window(predictors))
    folds = curve.fold(predictors.targets)
    # Cases of the same hour have the same outcome, and count as one.
    ridge = _RIDGE_HOURS * len(known) / len(hours) * max(_DAY / 24 / predictors.series.farm.step, 1)
    return curve._replace(weights=_cross_fitted(features, outcomes, folds, ridge))


def _cross_fitted(features: Floats, outcomes: Floats, folds: Integers, ridge: float) -> Floats:
    parts = [(features[folds == fold], outcomes[folds == fold]) for fold in range(_FOLDS + 1)]
    grams, moments = np.array([x.T @ x for x, _ in parts]), np.array([y @ x for x, y in parts])
    grams = grams.sum(axis=0) - grams + ridge * np.eye(features.shape[1])
    return np.linalg.solve(grams, (moments.sum(axis=0) - moments)[..., None])[..., 0]


def _is_usable(values: Floats, targets: Integers) -> bool:
    known = ~np.isnan(values)
    return len(np.unique(targets[known])) >= FEWEST_CASES and bool(values[known].std() > 1e-9)


def _correlation(one: Floats, other: Floats) -> float:
    """With a lacking value taken as the mean."""
    one, other = (np.nan_to_num(each - np.mean(each[~np.isnan(each)])) for each in (one, other))
    return float(one @ other / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-12))


def _bell(hours: float) -> Floats:
    weights: Floats = np.exp(-0.5 * np.square(WINDOW_HOURS / hours)) * np.gradient(WINDOW_HOURS)
    return weights / float(weights.sum())


def _hats(values: Floats, knots: Floats) -> Floats:
    """(m, len(knots)) linear splines, level beyond the outer knots."""
    return np.column_stack([np.interp(values, knots, peak) for peak in np.eye(len(knots))])


def _clock(times: Integers) -> Floats:
    return 2 * np.pi * (times % _DAY) / _DAY


def _harmonics(angles: Floats, count: int) -> list[Floats]:
    return [wave(order * angles) for order in range(1, count + 1) for wave in (np.sin, np.cos)]
