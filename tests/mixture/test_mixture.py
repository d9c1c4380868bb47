import numpy as np
import pytest
from scipy import integrate, stats
from sklearn.mixture import GaussianMixture

from flwr_vertical_gmm import ConditionalMixture, InputError, Mixture
from flwr_vertical_gmm.mixture import gaussian, moments
from flwr_vertical_gmm.mixture.scaling import Scaling
from tests.harness import assert_same_mixture, clustered

ROWS = clustered(500, 4, components=3)
Z = np.column_stack([np.ones(len(ROWS)), ROWS])
REFERENCE = GaussianMixture(3, random_state=0).fit(ROWS)
MIXTURE = Mixture(REFERENCE.weights_, REFERENCE.means_, REFERENCE.covariances_)


def test_density_and_criteria_match_scikit_learn():
    np.testing.assert_allclose(MIXTURE.log_pdf(ROWS), REFERENCE.score_samples(ROWS))
    size = (REFERENCE.score(ROWS), 500, 3, 4)
    assert gaussian.bic(*size) == pytest.approx(REFERENCE.bic(ROWS))
    assert gaussian.aic(*size) == pytest.approx(REFERENCE.aic(ROWS))


def test_both_steps_are_products_with_z():
    forms, weights = moments.quadratic_forms(MIXTURE), REFERENCE.predict_proba(ROWS)
    np.testing.assert_allclose(np.einsum("ia,jab,ib->ij", Z, forms, Z), MIXTURE.log_joint(ROWS))
    found = moments.from_moments(np.einsum("ij,ia,ib->jab", weights, Z, Z))
    assert_same_mixture(found, moments.estimate(ROWS, weights, 0), 1e-12)


@pytest.mark.parametrize("reg_covar", [0, 1e-6, 5.0])
def test_scaling_keeps_the_bound_that_the_ring_sizes_rest_on(reg_covar):
    generator = np.random.default_rng(0)
    rows = generator.standard_cauchy((50, 400)) * 10.0 ** generator.integers(-6, 7, 400) + 1e3
    rows[:, 0], rows[:, 1] = 0, 0.1
    scaling = Scaling.of(rows, reg_covar)
    assert (np.square(scaling.apply(rows)).mean(axis=0) + reg_covar / scaling.scales**2 <= 1).all()


def test_conditioning_is_the_joint_density_over_the_marginal():
    found = MIXTURE.condition([2, 0], ROWS[:, [2, 0]], [3]).pdf(ROWS[:, [3]])[:, 0]
    joint = MIXTURE.marginal([0, 2, 3]).log_pdf(ROWS[:, [0, 2, 3]])
    np.testing.assert_allclose(
        found, np.exp(joint - MIXTURE.marginal([0, 2]).log_pdf(ROWS[:, [0, 2]]))
    )


def test_cdf_quantile_and_sample_agree_with_the_density():
    found = MIXTURE.condition([0, 1], ROWS[:1, :2], [2, 3])
    assert found.cdf(0.3)[0, 1] == pytest.approx(
        integrate.quad(lambda x: found.pdf(x)[0, 1], -30, 0.3)[0]
    )
    levels = np.array([1e-6, 0.05, 0.5, 0.95, 1 - 1e-6])
    np.testing.assert_allclose(found.cdf(found.quantile(levels))[:, 0, 0], levels, rtol=1e-8)
    draws = found.sample(20_000, seed=0)
    assert stats.kstest(found.cdf(draws)[:, 0, 1], "uniform").pvalue > 0.001
    weights, means = found.weights[0], found.means[0]
    second = np.einsum(
        "j,jab->ab", weights, found.covariances[0] + means[:, :, None] * means[:, None]
    )
    np.testing.assert_allclose(draws[:, 0].T @ draws[:, 0] / 20_000, second, atol=0.06)


def test_quantiles_cross_the_gap_between_distant_components():
    found = ConditionalMixture(
        np.array([[0.3, 0.7]]), np.array([[[0.0], [1e4]]]), np.array([[[1e-6]], [[1.0]]])
    )
    expected = [1e-3 * stats.norm.ppf(0.29 / 0.3), 1e4 + stats.norm.ppf(0.01 / 0.7)]
    np.testing.assert_allclose(found.quantile([0.29, 0.31])[:, 0, 0], expected, rtol=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("sign", [-1, 1])
def test_it_stays_finite_50_standard_deviations_away(sign):
    far = ROWS.mean(axis=0) + sign * 50 * ROWS.std(axis=0)
    found = MIXTURE.condition([0, 1], far[None, :2], [2, 3])
    assert found.weights.sum() == pytest.approx(1)
    for values in (
        found.pdf(far[2:]),
        found.cdf(far[2:]),
        found.quantile([0.05, 0.95]),
        found.sample(3),
    ):
        assert np.isfinite(values).all()


def test_a_level_in_percent_is_refused():
    with pytest.raises(InputError, match="between 0 and 1"):
        MIXTURE.condition([0], ROWS[:1, :1], [1]).quantile(95)


def two_humps():
    covariances = np.array([[[1, 0.5, 0], [0.5, 2, -0.4], [0, -0.4, 1]], 0.2 * np.eye(3)])
    return Mixture(np.array([0.3, 0.7]), np.array([[0.0, 1, 2], [3, -1, 0]]), covariances)


def test_a_weighted_sum_has_the_distribution_of_the_samples_sums():
    mixture, weights, levels = two_humps(), [2, -1, 0.5], np.array([0.01, 0.3, 0.99])
    sums, found = mixture.sample(200_000, seed=0) @ weights, mixture.quantile(levels, weights)
    np.testing.assert_allclose((sums[:, None] <= found).mean(axis=0), levels, atol=0.003)
    np.testing.assert_allclose(mixture.cdf(found, weights), levels)
    assert mixture.cdf(2.0) == mixture.cdf(2.0, [1, 1, 1]) and mixture.quantile(0.5).shape == ()


def test_a_linear_map_commutes_with_conditioning_and_may_be_singular():
    mixture = two_humps()
    first = mixture.linear([[1, 0, 0], [0, 2, 1]], [0, 5]).condition([0], [0.5, 3], [1])
    last = mixture.condition([0], [0.5, 3], [1, 2]).linear([2, 1], 5)
    np.testing.assert_allclose(first.quantile([0.1, 0.9]), last.quantile([0.1, 0.9]))
    rows = mixture.linear([*np.eye(3), np.ones(3), np.ones(3)]).sample(50, seed=0)
    np.testing.assert_allclose(rows[:, :3].sum(axis=1), rows[:, 4], atol=1e-6)


@pytest.mark.parametrize("weights", [[1, 2], [1, np.nan, 0], [0, 0, 0], "abc", np.eye(3)])
def test_weights_that_make_no_sum_are_refused(weights):
    with pytest.raises(InputError, match="weight"):
        two_humps().quantile(0.5, weights)
