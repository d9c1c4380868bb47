import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.mixture import GaussianMixture

from flwr_vertical_gmm import FederationError, InputError, VerticalGaussianMixture
from tests.harness import assert_same_mixture, clustered

pytestmark = pytest.mark.filterwarnings("ignore:.*not private")

ROWS = clustered(400, 5)
# For what the estimator does around the federation, whose protocol then makes no difference.
QUICK = {"protocol": "pooled", "random_state": 0}
PARTS = [ROWS[:, :2], ROWS[:, 2], ROWS[:, 3:]]
START = {
    "weights_init": [0.4, 0.6],
    "means_init": ROWS[:2],
    "precisions_init": np.stack([np.eye(5), 2 * np.eye(5)]),
}


def test_it_stops_where_scikit_learn_stops_with_the_same_figures():
    found = VerticalGaussianMixture(2, tol=0.01, **START).fit(PARTS)
    expected = GaussianMixture(2, tol=0.01, **START).fit(ROWS)
    assert_same_mixture(found.mixture_, expected)
    np.testing.assert_array_equal(found.means_, found.mixture_.means)
    assert (found.n_iter_, found.converged_) == (expected.n_iter_, True)
    assert found.lower_bound_ == pytest.approx(expected.lower_bound_, abs=1e-6)
    assert found.bic() == pytest.approx(expected.bic(ROWS), rel=1e-7)
    assert found.aic() == pytest.approx(expected.aic(ROWS), rel=1e-7)
    assert found.bic([part[:50] for part in PARTS]) == pytest.approx(expected.bic(ROWS[:50]))


def test_not_converging_is_a_warning():
    with pytest.warns(ConvergenceWarning, match="did not converge in 1 iterations"):
        assert not VerticalGaussianMixture(2, max_iter=1, **START).fit(PARTS).converged_


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_k_means_supplies_the_part_of_the_start_that_is_not_given():
    start = VerticalGaussianMixture(2, max_iter=0, **QUICK).fit(PARTS)
    found = VerticalGaussianMixture(2, max_iter=2, means_init=ROWS[:2], **QUICK).fit(PARTS)
    rest = {"weights_init": start.weights_, "precisions_init": start.precisions_}
    expected = GaussianMixture(2, max_iter=2, means_init=ROWS[:2], **rest).fit(ROWS)
    assert_same_mixture(found.mixture_, expected)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_best_of_several_starts_is_kept():
    found = VerticalGaussianMixture(4, n_init=3, max_iter=1, random_state=1).fit(PARTS)
    likelihoods = [each.log_likelihood for each in found._outcome.rounds if each.kind == "em"]
    before, after = np.reshape(likelihoods, (3, 2)).T
    assert np.ptp(before) > 1e-3
    assert found.lower_bound_ == before.max()
    assert found.score(PARTS) == pytest.approx(after[before.argmax()], abs=1e-6)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("parts", "protocol"),
    [
        ([ROWS[:, :2], np.zeros((400, 2))], "blind"),
        ([ROWS[:, :2].astype(np.float32), pd.DataFrame(ROWS[:, 2:])], "pooled"),
        ([ROWS[:, :2] * 4e4 + 9e4, ROWS[:, 2:] / 50, np.zeros(400)], "blind"),
        ([(ROWS[:, :2] * 100).astype(int), ROWS[:, 2:].tolist()], "pooled"),
    ],
    ids=["all zero", "float32", "kW", "integers"],
)
def test_ordinary_input_simply_works(parts, protocol):
    """From the protocol's own start, whichever that is, EM equals scikit-learn's.

    Sizes matter to blind's fixed point. Types are converted before any protocol sees them.
    """
    rows = np.column_stack(parts).astype(float)
    options = {"tol": 0, "random_state": 0, "protocol": protocol}
    start = VerticalGaussianMixture(np.int64(2), max_iter=0, **options).fit(parts)
    found = VerticalGaussianMixture(np.int64(2), max_iter=2, **options).fit(parts)
    expected = GaussianMixture(2, max_iter=2, tol=0, warm_start=True)
    for name in ("weights_", "means_", "precisions_cholesky_", "converged_", "lower_bound_"):
        setattr(expected, name, getattr(start, name))
    expected.fit(rows)
    spreads = np.sqrt(np.diagonal(expected.covariances_, axis1=1, axis2=2))
    assert np.abs((found.means_ - expected.means_) / spreads).max() < 1e-6
    assert (
        np.abs(
            (found.covariances_ - expected.covariances_) / spreads[:, None] / spreads[..., None]
        ).max()
        < 1e-6
    )


def test_a_component_too_narrow_to_resolve_is_widened_with_a_warning():
    power = np.where(np.arange(400) % 2, 0, 1e5 + 1e4 * ROWS[:, 0])
    with pytest.warns(UserWarning, match="narrower than the blind protocol resolves"):
        found = VerticalGaussianMixture(2, random_state=0).fit([power, power + ROWS[:, 1]])
    np.testing.assert_allclose(found.weights_, 0.5)
    assert np.linalg.eigvalsh(found.covariances_).min() > 0


@pytest.mark.parametrize(
    ("parts", "options", "words"),
    [
        ([ROWS, np.where(np.arange(400) == 7, np.nan, 1)], {}, "Party 2: row 7, column 0 is NaN"),
        ([np.full(400, -np.inf), ROWS], {}, "Party 1: row 0, column 0 is NaN or infinite"),
        ([ROWS, ROWS[:-1]], {}, "Party 2: it has 399 rows"),
        ([ROWS, ROWS[:, :0]], {}, "Party 2: its data has the shape"),
        ([ROWS, ["a"] * 400], {}, "Party 2: its data is not all real numbers"),
        ([ROWS, ROWS * 1j], {}, "Party 2: its data is not all real numbers"),
        (ROWS, {}, "a list with an array for each party"),
        ([ROWS], {}, "two parties or more"),
        (PARTS, {"protocol": "blnd"}, "no protocol 'blnd'"),
        (PARTS, {"n_components": 0}, "n_components cannot be 0"),
        (PARTS, {"covariance_type": "diag"}, "covariance_type cannot be .diag."),
        (PARTS, {"warm_start": "no"}, "warm_start cannot be .no."),
        (PARTS, {"n_components": 1.5}, "n_components cannot be 1.5"),
        (PARTS, {"reg_covar": np.nan}, "reg_covar cannot be nan"),
        (PARTS, {"weights_init": [0.5]}, "sum to 1"),
        (PARTS, {"means_init": [[0, 0]]}, r"shape \(1, 5\)"),
        (PARTS, {"precisions_init": -np.eye(5)[None]}, "positive definite"),
    ],
)
def test_bad_input_names_the_cause(parts, options, words):
    with pytest.raises(InputError, match=words):
        VerticalGaussianMixture(**options).fit(parts)


def test_too_few_rows():
    with pytest.raises(
        FederationError, match="have 9 training rows in common, and this model needs 12"
    ):
        VerticalGaussianMixture(2).fit([part[:9] for part in PARTS])


def test_it_clones_like_any_estimator():
    copy = clone(VerticalGaussianMixture(3, tol=0.1))
    assert (copy.n_components, copy.tol) == (3, 0.1)
    with pytest.raises(NotFittedError):
        copy.bic()
