from hashlib import sha256

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebvander
from scipy.special import expit

from flwr_vertical_gmm.secure import reproducible, series


def numbers_within(reach):
    sizes = np.concatenate([np.linspace(0, 60, 3000), np.geomspace(60, reach, 3000)])
    return np.concatenate([sizes, -sizes])


@pytest.mark.parametrize("count", [4, 5, 9, 19, 40, 70])
def test_folds_and_series_give_the_sigmoid_and_the_remainder(count):
    numbers = folded = numbers_within(series.folds(count)[0].reach)
    for fold in series.folds(count):
        assert np.abs(folded).max() <= fold.reach * (1 + 2.0**-41)
        folded = folded - fold.c * folded**3
        assert np.abs(folded).max() <= 2.0**fold.bound
        assert np.ldexp(fold.c, fold.bits).is_integer()
    t = chebvander(folded / 8, 27).T
    giants = [t[0], t[9], t[18], t[27], t[9] * t[27], t[18] * t[27], t[27] * t[27]]
    sigmoid, remainder = np.einsum("kga,gn,an->kn", series.coefficients(count), giants, t[:9])
    np.testing.assert_allclose(sigmoid, expit(numbers), rtol=0, atol=1e-10)
    beyond = np.abs(numbers) > 40  # There the error is a quarter of a weight's last digit.
    np.testing.assert_allclose(sigmoid[beyond], numbers[beyond] > 0, rtol=0, atol=2.0**-40)
    sizes, tail = np.abs(numbers), expit(-np.abs(numbers))
    expected = np.log1p(np.exp(-sizes)) + sizes * (3 * tail**2 - 2 * tail**3)
    np.testing.assert_allclose(remainder, expected, rtol=0, atol=3e-9)


@pytest.mark.parametrize("bound", [0, 68, 69, 2e4, 2.0**62, 2.0**100])
def test_it_takes_the_fewest_folds_that_reach(bound):
    count = series.folds_for(bound)
    assert series.folds(count)[0].reach >= bound
    assert count == 4 or series.folds(count - 1)[0].reach < bound


def test_every_machine_gets_the_same_coefficients():
    """Nodes that rounded one of them differently would open noise."""
    whole = np.rint(np.ldexp(series.coefficients(12), series.COEFFICIENT_BITS)).astype("<i8")
    assert sha256(whole.tobytes()).hexdigest()[:16] == "434c488ad1b90b7f"


def test_exp_is_numpys():
    values = np.linspace(-50, 50, 1001)
    np.testing.assert_allclose(reproducible.exp(values), np.exp(values), rtol=1e-13)
