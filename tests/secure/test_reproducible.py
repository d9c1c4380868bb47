import numpy as np
import pytest

from flwr_vertical_gmm.secure import reproducible

generator = np.random.default_rng(0)


def test_log_matches_numpy_over_the_whole_range():
    values = np.concatenate(
        [10 ** generator.uniform(-300, 300, 500), generator.uniform(0.5, 2, 500)]
    )
    np.testing.assert_allclose(reproducible.log(values), np.log(values), rtol=1e-15, atol=1e-16)


@pytest.mark.parametrize(("limbs", "tolerance"), [(1, 1e-4), (2, 1e-10), (3, 1e-13)])
def test_a_product_does_not_depend_on_the_order_of_summing(limbs, tolerance):
    left, right = generator.normal(size=(2, 9, 300)), generator.normal(size=(2, 300, 4))
    order = generator.permutation(300)
    product = reproducible.matmul(left, right, limbs)
    np.testing.assert_array_equal(
        product, reproducible.matmul(left[..., order], right[:, order], limbs)
    )
    np.testing.assert_allclose(product, left @ right, rtol=0, atol=tolerance)


def test_solve_matches_lapack():
    roots, right = generator.normal(size=(3, 12, 30)), generator.normal(size=(3, 12, 2))
    solved, log_determinants = reproducible.solve(roots @ roots.mT, right)
    np.testing.assert_allclose(solved, np.linalg.solve(roots @ roots.mT, right), atol=1e-14)
    np.testing.assert_allclose(log_determinants, np.linalg.slogdet(roots @ roots.mT)[1])
