import numpy as np
import pytest
from scipy.stats import ks_2samp

from flwr_vertical_gmm.secure import inverse, products
from flwr_vertical_gmm.secure.exchange import ToOpen
from flwr_vertical_gmm.secure.ring import Ring
from tests.secure.committee import Committee


def definite(width, least, seed=0):
    axes = np.linalg.qr(np.random.default_rng(seed).normal(size=(2, width, width)))[0]
    return axes * np.geomspace(least, 1, width) @ axes.mT


@pytest.mark.parametrize(("width", "least"), [(2, 0.5), (9, 1e-2), (70, 1e-4)])
def test_the_inverse_and_the_determinant_are_those_of_plain_floats(width, least):
    matrices, committee, ring = definite(width, least), Committee(1), Ring(9)
    first, second = (inverse.draw_factors(2, width) for _ in range(2))
    committee.share("mask", first @ second, ring, inverse.MASK_BITS)
    committee.share("sums", products.fold(matrices), ring, 50)
    opened = committee.run(lambda held: {"B": ToOpen(held["mask"].congruent(held["sums"]), 50)})
    whiteners, logarithms, widened = inverse.whiteners(products.unfold(opened["B"], width), 30)
    assert not widened
    found = committee.read(lambda held: inverse.inverted(whiteners, held["mask"]))
    np.testing.assert_allclose(
        products.unfold(found, width) @ matrices - np.eye(width), 0, atol=1e-7
    )
    logarithms -= 2 * sum(np.linalg.slogdet(each)[1] for each in (first, second))
    np.testing.assert_allclose(logarithms, np.linalg.slogdet(matrices)[1], rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "matrix",
    [np.zeros((3, 3)), np.ones((3, 3)), -np.eye(3), np.diag([1e12, 1, 1e-30]), np.eye(3) - 0.6],
)
def test_a_whitener_keeps_its_bound_whatever_was_opened(matrix):
    (whitener,), (logarithm,), widened = inverse.whiteners(matrix[None], 20)
    assert widened
    assert np.square(whitener).sum() <= 2**20
    assert logarithm == pytest.approx(-2 * np.log(whitener.diagonal()).sum())


def test_a_matrix_that_is_not_finite_is_not_widened_for_ever():
    with pytest.raises(ArithmeticError):
        inverse.whiteners(np.full((1, 2, 2), np.nan), 20)


def test_no_factor_stretches_beyond_its_bound(monkeypatch):
    monkeypatch.setattr(inverse, "DRAWS", 1)  # Then one in a dozen would.
    norms = [np.linalg.norm(inverse.draw_factors(2, 3), 2, axis=(1, 2)) for _ in range(100)]
    assert 1.7 < np.max(norms) <= 2**inverse.STRETCH_BITS


def test_what_is_opened_has_the_eigenvalues_of_a_small_sample_and_no_direction():
    (matrix, _), width = definite(4, 0.1), 4
    factors = inverse.draw_factors(3000, width)
    opened = factors @ matrix @ factors.mT
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(width), matrix, (3000, 4 * width))
    expected = np.linalg.eigvalsh(draws.mT @ draws / (4 * width))
    for pair in zip(np.linalg.eigvalsh(opened).T, expected.T, strict=True):
        assert ks_2samp(*pair).pvalue > 1e-9
    even = np.trace(matrix) / width * np.eye(width)
    np.testing.assert_allclose(opened.mean(axis=0), even, atol=0.04)
