import numpy as np
import pytest

from flwr_vertical_gmm import Mixture
from flwr_vertical_gmm.disclosure import blur
from flwr_vertical_gmm.secure.reproducible import positive_part


@pytest.mark.parametrize(("size", "seed"), [(1, 0), (2, 1), (9, 2), (70, 3)])
def test_the_positive_part_is_that_of_the_eigenvalues(size, seed):
    generator = np.random.default_rng(seed)
    axes = np.linalg.qr(generator.normal(size=(size, size)))[0]
    sizes = 10 ** generator.uniform(-9, 1, size) * np.where(np.arange(size) % 3, 1, -1)
    matrix = axes * sizes @ axes.T
    found = positive_part((matrix + matrix.T) / 2)
    np.testing.assert_array_equal(found, found.T)
    np.testing.assert_allclose(found, axes * sizes.clip(0) @ axes.T, atol=1e-6 * abs(sizes).max())


def test_the_variance_comes_off_and_a_ridge_goes_on():
    covariance, variances = np.array([[1.05, 0.5], [0.5, 1.01]]), np.array([0.04, 0.0])
    mixture = Mixture(np.array([0.2, 0.8]), np.zeros((2, 2)), np.stack([covariance] * 2))
    found = blur.taken_off(mixture, variances, rows=1000, reg_covar=0.01).covariances
    np.testing.assert_allclose(found[0], [[1.01 + 0.04 * 0.1, 0.5], [0.5, 1.01]])
    np.testing.assert_allclose(found[1], [[1.01 + 0.04 * 0.05, 0.5], [0.5, 1.01]])


def test_a_column_that_was_all_noise_keeps_the_ridges():
    mixture = Mixture(np.ones(1), np.zeros((1, 2)), np.array([[[0.039, 0.0], [0.0, 1.0]]]))
    found = blur.taken_off(mixture, np.array([0.04, 0.0]), rows=200, reg_covar=0.001)
    np.testing.assert_allclose(found.covariances[0], [[0.001 + 0.004, 0], [0, 1]], atol=1e-9)


def test_the_size_that_others_are_told_has_few_digits_and_is_never_too_small():
    spreads = np.linspace(1, 2, 1000, endpoint=False)
    told = np.sqrt(blur.variances(spreads, 0.2)) / 0.2
    assert len(np.unique(told)) == 17
    assert ((spreads <= told + 1e-12) & (told < 1.07 * spreads)).all()
