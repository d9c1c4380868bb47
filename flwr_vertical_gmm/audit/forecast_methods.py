"""Ways to rebuild the other farms' current values from one's own forecasts.

A forecast is a function of everyone's given columns that the model makes known: its log-weights
are quadratic in them, and its means are linear. The nodes may have added noise to both.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, helmert
from sklearn.isotonic import IsotonicRegression
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import scale

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.audit import solving
from flwr_vertical_gmm.audit.evidence import Quadratics
from flwr_vertical_gmm.audit.guess import Guess
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture
from flwr_vertical_gmm.mixture.gaussian import Mixture, softmax
from flwr_vertical_gmm.mixture.moments import overall
from flwr_vertical_gmm.protocols.blind.forecast_noise import LOG_WEIGHT_FACTOR, noise_units
from flwr_vertical_gmm.protocols.blind.plain_forms import coefficients

# Even an exact forecast is rounded.
_LEAST_NOISE = 1e-7
_DRAWS, _LANDMARKS, _STRETCHES = 6000, 200, 20


@dataclass(frozen=True, eq=False)
class Forecasts:
    """The forecasts of one farm, or of several together, at n issue times.

    Attributes:
        mixture: The one that answers, over the G given columns of all farms and then the party's K
            targets. Under a guard, that is the model's overall mean and covariance.
        weights: (owners, n, J) each owner's, since each gets its own noise.
        means: (n, J, K).
        noise: The protocol's noise level.
        guards: (K, K) the covariance of the noise that guards have added, as far as it is told.
    """

    mixture: Mixture
    weights: Floats
    means: Floats
    noise: float
    guards: Floats | None = None

    @classmethod
    def of(cls, mixture: Mixture, answers: list[ConditionalMixture], noise: float) -> "Forecasts":
        means = np.concatenate([each.means for each in answers], axis=2)
        distinct = {each.weights.tobytes(): each.weights for each in answers}
        weights, (_, components, count) = np.stack([*distinct.values()]), means.shape
        if components > 1 or not noise:
            return cls(mixture, weights, means, noise)
        mixture, given = overall(mixture), range(mixture.means.shape[1] - count)
        exact = mixture.condition(
            given, mixture.means[:, given], range(len(given), len(given) + count)
        )
        units = noise_units(exact.scales[0, 0], np.sqrt(mixture.covariances[0].diagonal()[-count:]))
        widened = block_diag(*(each.covariances[0, 0] for each in answers))
        guards = (widened != 0) * (widened - exact.covariances[0, 0] - np.diag(noise * units) ** 2)
        variances, axes = np.linalg.eigh(guards)
        return cls(mixture, weights, means, noise, axes * variances.clip(0) @ axes.T)

    @property
    def log_weights(self) -> Floats:
        """(n, J) averaged over the owners, which thins their noise."""
        logs: Floats = np.log(np.maximum(self.weights, solving.LEAST_PROBABILITY)).mean(axis=0)
        return logs

    def whole_spreads(self, given: int) -> Floats:
        """(K,) the targets' standard deviations over the whole model."""
        whole = Guess(self.mixture, [], np.empty((0, 0))).covariance
        return np.sqrt(np.diag(whole)[given:])

    @property
    def features(self) -> Floats:
        """(n, F) for a regression. Far from even odds, the log-weights grow very fast."""
        logs = self.log_weights
        odds = np.arcsinh(logs @ helmert(logs.shape[1]).T / 4)
        return np.hstack([odds, self.means.reshape(len(logs), -1)])


def solve_forecasts(forecasts: Forecasts, guess: Guess) -> Floats:
    """(n, G) the values that best explain each forecast, for a sample of the issue times."""
    forms, lines, spreads = coefficients(forecasts.mixture, guess.width)
    spreads = noise_units(spreads, forecasts.whole_spreads(guess.width))
    noise, (owners, count, _) = max(forecasts.noise, _LEAST_NOISE), forecasts.weights.shape
    linear = np.zeros((spreads.size, *forms.shape[1:]))
    linear[:, 0] = (lines / spreads[:, :, None]).reshape(spreads.size, -1)
    scores = (forecasts.means / spreads).reshape(count, -1)
    if forecasts.guards is not None:  # Mix the means so that their noise is independent again.
        added = forecasts.guards / np.outer(spreads, spreads) / noise**2
        mixes = np.linalg.inv(np.linalg.cholesky(np.eye(spreads.size) + added))
        linear, scores = np.tensordot(mixes, linear, 1), scores @ mixes.T
    from_means = Quadratics((linear + linear.mT) / 2, scores, noise)

    rows = solving.affordable(count, spreads.size + len(forms), guess.width)
    legible = (forecasts.weights[:, rows] > solving.LEAST_PROBABILITY).all(axis=0)
    rebuilt = guess.blank()
    for kept in np.unique(legible, axis=0):
        contrasts = helmert(int(kept.sum()))
        from_weights = Quadratics(
            np.tensordot(contrasts, forms[kept], 1),
            forecasts.log_weights[:, kept] @ contrasts.T,
            LOG_WEIGHT_FACTOR * noise / np.sqrt(owners),
        )
        alike = rows[(legible == kept).all(axis=1)]
        rebuilt[alike] = solving.solve([from_means, from_weights], guess, alike)
    return rebuilt


def regress_on_forecasts(forecasts: Forecasts, guess: Guess) -> Floats:
    """(n, G) learn the way back from forecasts to values, on cases drawn from the model."""
    generator, given = np.random.default_rng(0), guess.mixture
    values = given.sample(_DRAWS, generator)
    targets = range(guess.width, forecasts.mixture.means.shape[1])
    exact = forecasts.mixture.condition(range(guess.width), values, targets)
    on_weights = generator.standard_normal((len(forecasts.weights), *exact.weights.shape))
    units = noise_units(exact.scales, forecasts.whole_spreads(guess.width))
    means = exact.means + forecasts.noise * units * generator.standard_normal(exact.means.shape)
    if forecasts.guards is not None:
        means[:, 0] += generator.multivariate_normal(0 * means[0, 0], forecasts.guards, _DRAWS)
    odds = forecasts.mixture.marginal(range(guess.width)).log_joint(values)
    weights = softmax(odds + LOG_WEIGHT_FACTOR * forecasts.noise * on_weights)[0]
    drawn = Forecasts(forecasts.mixture, weights, means, forecasts.noise)
    # It learns only what the guess misses, so that it starts from no less.
    misses = values - Guess(given, guess.known, values[:, guess.known]).rows
    inputs = np.hstack([values[:, guess.known], drawn.features])
    return guess.rows + _regression(inputs, misses, np.hstack([guess.own, forecasts.features]))


def regress_with_history(
    inputs: Floats, history: Floats, reach: int, beside: Sequence[Floats] = ()
) -> Floats:
    """(n, k) each half of `history`, from a regression on the true values of the other half.

    The halves take turns in long stretches. Single times would give their neighbours away, and
    two seasons would differ too much for either to teach the other. It takes the `inputs` of
    `reach` times before and after, and those `beside` them at the time itself.
    """
    times = np.arange(len(inputs))
    nearby = np.clip(times[:, None] + np.arange(-reach, reach + 1), 0, times[-1])
    inputs = np.hstack([inputs[nearby].reshape(len(times), -1), *beside])
    odd = times * _STRETCHES // len(inputs) % 2 == 1
    found = np.empty_like(history)
    for asked in (odd, ~odd):
        taught = history[~asked]
        estimates = _regression(inputs[~asked], taught, inputs)
        for column, (linear, true) in enumerate(zip(estimates.T, taught.T, strict=True)):
            found[asked, column] = np.clip(linear[asked], true.min(), true.max())
            if len(np.unique(true)) == 2:  # Such as whether a farm is idle. A line suits it badly.
                curve = IsotonicRegression(out_of_bounds="clip").fit(linear[~asked], true)
                found[asked, column] = curve.predict(linear[asked])
    return found


def _regression(inputs: Floats, outputs: Floats, asked: Floats) -> Floats:
    """Ridge regression on the whitened inputs, and on a Gaussian kernel for what is curved."""
    standard = scale(np.vstack([inputs, asked]))
    # Exact forecasts tell most by the small differences between their means.
    variances, axes = np.linalg.eigh(standard.T @ standard / len(standard))
    white = standard @ axes[:, variances > 1e-12] / np.sqrt(variances[variances > 1e-12])
    landmarks = min(_LANDMARKS, len(inputs) // 10 + 1)
    kernel = Nystroem(gamma=0.25 / standard.shape[1], n_components=landmarks, random_state=0)
    features = np.hstack([white, kernel.fit_transform(standard)])
    ridge = RidgeCV(np.logspace(-3, 4, 8), alpha_per_target=True, gcv_mode="svd")
    found = ridge.fit(features[: len(inputs)], outputs).predict(features[len(inputs) :])
    return np.reshape(found, (len(asked), -1))
