"""What a fitted estimator offers, against scikit-learn's from the same start."""

import inspect

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from flwr_vertical_gmm import FederationError, InputError, ModelSettings, VerticalGaussianMixture
from flwr_vertical_gmm.estimator import fitting
from flwr_vertical_gmm.settings.unchosen import UnchosenFloat, UnchosenInt, is_chosen
from tests.harness import assert_same_mixture, clustered

pytestmark = pytest.mark.filterwarnings("ignore:.*not private", "ignore:.*did not converge")

ROWS, NEW = np.split(clustered(450, 4), [400])
FRAME = pd.DataFrame(ROWS, columns=list("abcd"))
START = {
    "weights_init": [0.4, 0.6],
    "means_init": ROWS[:2],
    "precisions_init": np.stack([np.diag([1.0, 2, 3, 4]), 2 * np.eye(4)]),
}


def split(rows):
    return [rows[:, :3], rows[:, 3]]


def quick(n_components=1, **options):
    """The pooled protocol, for tests of what lies around the federation."""
    return VerticalGaussianMixture(n_components, protocol="pooled", **options)


def assert_same_fit(ours, theirs):
    assert_same_mixture(ours.mixture_, theirs)
    assert (ours.n_iter_, ours.converged_) == (theirs.n_iter_, theirs.converged_)
    assert ours.lower_bound_ == pytest.approx(theirs.lower_bound_, abs=1e-6)


@pytest.fixture(scope="module")
def fitted():
    options = {"covariance_type": "full", "max_iter": 3, "random_state": 7, **START}
    ours = VerticalGaussianMixture(2, **options).fit(split(ROWS))
    return ours, GaussianMixture(2, **options).fit(ROWS)


@pytest.mark.parametrize("form", [split, np.array], ids=["parts", "table"])
@pytest.mark.parametrize(
    "method", ["predict", "predict_proba", "score", "score_samples", "bic", "aic"]
)
def test_methods_equal_scikit_learns(fitted, method, form):
    ours, theirs = (getattr(model, method) for model in fitted)
    np.testing.assert_allclose(ours(form(NEW)), theirs(NEW), rtol=1e-7, atol=1e-6)
    with pytest.raises(NotFittedError):
        getattr(VerticalGaussianMixture(), method)(form(NEW))


@pytest.mark.parametrize(
    "method",
    [
        name
        for name, each in inspect.getmembers(GaussianMixture, inspect.isfunction)
        if not name.startswith("_") and {"X", "n_samples"} & set(inspect.signature(each).parameters)
    ],
)
def test_every_method_takes_scikit_learns_keywords(fitted, method):
    ours, theirs = fitted
    if method.startswith("fit"):
        ours, theirs = quick(parties="each", max_iter=1), GaussianMixture(max_iter=1)
    values = {"X": NEW, "y": None, "n_samples": 1}
    keywords = {
        name: values[name] for name in inspect.signature(getattr(theirs, method)).parameters
    }
    found, expected = (getattr(model, method)(**keywords) for model in (ours, theirs))
    if method == "fit":
        found, expected = found.means_, expected.means_
    elif method == "sample":
        found, expected = found[0], expected[0]
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-5)


def test_the_data_is_given_once_under_either_name(fitted):
    model = fitted[0]
    assert model.score(parts=split(NEW)) == model.score(X=split(NEW))
    for call in (model.predict, model.fit, lambda: model.bic(NEW, X=NEW)):
        with pytest.raises(InputError, match="Give the data once"):
            call()


@pytest.mark.parametrize(
    "edge",
    [
        {"max_iter": 1, "tol": 1e300},
        {"max_iter": 3, "tol": 1e300},
        {"max_iter": 2, "tol": 0, "reg_covar": 0},
        {"max_iter": np.int8(1), "tol": np.float32(0.5), "reg_covar": 1, "n_init": np.int64(1)},
        {"max_iter": 1, "random_state": 2**32 - 1, "warm_start": np.True_},
    ],
    ids=str,
)
def test_edge_values_give_scikit_learns_fit(edge):
    ours, theirs = quick(2, **edge, **START), GaussianMixture(2, **edge, **START)
    assert_same_fit(ours.fit(split(ROWS)), theirs.fit(ROWS))
    assert ours.bic(NEW) == pytest.approx(theirs.bic(NEW))


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
def test_no_iteration_leaves_any_start_as_it_is():
    """scikit-learn 1.9 itself fails on `precisions_init` here, so it is given the means alone."""
    options = {"max_iter": 0, "random_state": 0}
    theirs = GaussianMixture(2, means_init=ROWS[:2], **options).fit(ROWS)
    clusters, partly, wholly = (
        quick(2, **options, **start).fit(split(ROWS))
        for start in ({}, {"means_init": ROWS[:2]}, {"n_init": 3, **START})
    )
    for name in ("n_iter_", "converged_", "lower_bound_"):
        assert {getattr(each, name) for each in (clusters, partly, wholly)} == {
            getattr(theirs, name)
        }
    np.testing.assert_array_equal(partly.means_, theirs.means_)
    np.testing.assert_allclose(partly.covariances_, clusters.covariances_)
    for name, given in START.items():
        np.testing.assert_allclose(getattr(wholly, name.removesuffix("init")), given)
    with pytest.raises(InputError, match="found no likelihood"):
        partly.bic()
    with pytest.raises(InputError, match="no protocol 'blnd'"):
        VerticalGaussianMixture(2, protocol="blnd", max_iter=0, **START).fit(split(ROWS))


def test_a_warm_start_may_pause_for_a_fit_with_no_iteration():
    ours, theirs = quick(2, warm_start=True, **START), GaussianMixture(2, warm_start=True, **START)
    for max_iter in (1, 0, 1):
        ours.set_params(max_iter=max_iter).fit(split(ROWS))
        assert_same_fit(ours, theirs.set_params(max_iter=max_iter).fit(ROWS))


@pytest.mark.parametrize("name", ["precisions_", "precisions_cholesky_"])
def test_precisions_equal_scikit_learns(fitted, name):
    np.testing.assert_allclose(*(getattr(model, name) for model in fitted), atol=1e-6)
    assert not hasattr(VerticalGaussianMixture(), name)


def test_samples_equal_scikit_learns(fitted):
    for ours, theirs in zip(*(model.sample(50) for model in fitted), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)
    with pytest.raises(InputError, match="n_samples cannot be 0"):
        fitted[0].sample(0)


def test_fit_predict_labels_the_training_rows():
    expected = GaussianMixture(2, max_iter=2, **START).fit_predict(ROWS)
    np.testing.assert_array_equal(quick(2, max_iter=2, **START).fit_predict(split(ROWS)), expected)


@pytest.mark.parametrize(
    ("protocol", "options", "later"),
    [
        ("blind", {"max_iter": 1}, ROWS),
        ("pooled", {"tol": 0.01}, ROWS),
        ("pooled", {"tol": 0.01, "n_init": 2}, 1.5 * ROWS[:300]),
    ],
    ids=["an iteration at a time", "already converged", "other rows"],
)
def test_a_warm_start_carries_on_as_in_scikit_learn(protocol, options, later):
    options = {"warm_start": True, **options, **START}
    ours = VerticalGaussianMixture(2, protocol=protocol, **options)
    theirs = GaussianMixture(2, **options)
    for rows in (ROWS, later):
        ours.fit(split(rows))
        assert_same_fit(ours, theirs.fit(rows))


def test_a_refused_fit_leaves_the_last_one_in_place():
    model = quick(warm_start=True).fit(split(ROWS))
    before = model.score(NEW)
    with pytest.raises(InputError, match=r"X has 2 features, but .* is expecting 4"):
        model.fit([ROWS[:, 0], ROWS[:, 1]])
    with pytest.raises(InputError, match="warm_start=False"):
        model.set_params(n_components=2).fit(split(ROWS))
    with pytest.raises(FederationError):
        model.set_params(warm_start=False).fit([ROWS[:1], ROWS[:1]])
    assert model.score(NEW) == before
    assert len(model.fit(split(ROWS)).weights_) == 2


def test_the_same_data_and_seed_give_the_same_model():
    first, second = (
        VerticalGaussianMixture(3, max_iter=1, random_state=5).fit(split(ROWS)) for _ in range(2)
    )
    assert_same_mixture(first.mixture_, second.mixture_)


def test_components_and_regularisation_always_count_as_chosen():
    usual = ModelSettings()
    adaptable = {
        "n_components": UnchosenInt(usual.n_components),
        "reg_covar": UnchosenFloat(usual.reg_covar),
    }
    for options in ({}, adaptable):
        model = VerticalGaussianMixture(**options)._settings().model
        assert is_chosen(model.n_components) and is_chosen(model.reg_covar)


def test_interleaved_parties_keep_the_tables_order_of_columns():
    parties = {"south": ["d", "a"], "north": "b", "west": [2]}
    ours = VerticalGaussianMixture(2, parties=parties, max_iter=2, **START).fit(FRAME)
    assert_same_mixture(ours.mixture_, GaussianMixture(2, max_iter=2, **START).fit(ROWS))
    assert list(ours.feature_names_in_) == list("abcd")
    with pytest.raises(InputError, match="same order"):
        ours.predict(FRAME[list("badc")])


def test_each_party_holds_its_own_columns_only(monkeypatch):
    held, holding = [], fitting.ArrayHolding
    monkeypatch.setattr(fitting, "ArrayHolding", lambda each: held.append(each) or holding(each))
    quick(parties=[[3, 0], slice(1, 3)]).fit(ROWS)
    np.testing.assert_array_equal(held, [ROWS[:, [3, 0]], ROWS[:, 1:3]])


def test_parts_that_differ_from_those_of_the_fit_are_noticed():
    model = quick().fit([FRAME[["a", "b", "c"]], FRAME["d"]])
    with pytest.raises(InputError, match=r"the fit had \['a', 'b', 'c', 'd'\]"):
        model.score([FRAME["d"], FRAME[["a", "b", "c"]]])
    with pytest.warns(UserWarning, match=r"The columns are \['a', 'b', 'c', 'e'\]"):
        model.score([FRAME[["a", "b", "c"]], FRAME["d"].rename("e")])
    with pytest.warns(UserWarning, match=r"The parts have \[1, 3\] columns"):
        model.score(split(ROWS)[::-1])
    assert not hasattr(model.fit(split(ROWS)), "feature_names_in_")


def test_a_pipeline_is_cross_validated_as_scikit_learns_is():
    scaler = StandardScaler().set_output(transform="pandas")
    scores = [
        cross_val_score(make_pipeline(scaler, model), FRAME, cv=2, error_score="raise")
        for model in (quick(parties=[["a", "c"], ["b", "d"]]), GaussianMixture())
    ]
    np.testing.assert_allclose(*scores, atol=1e-6)


def test_the_data_is_not_taken_for_metadata():
    assert "parts" not in str(VerticalGaussianMixture().get_metadata_routing())


def test_a_grid_search_finds_the_number_of_clusters():
    rows = ROWS + 20 * (np.arange(400) % 2)[:, None]
    model = quick(parties="each", tol=0.1, random_state=0)
    search = GridSearchCV(model, {"n_components": [1, 2]}, cv=2, error_score="raise").fit(rows)
    assert search.best_params_ == {"n_components": 2}
    assert len(set(search.predict(rows[::2]))) == 1
