"""The moments of a sum, against plain floats and against very many joint draws."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import ndtri
from scipy.stats import skew

from flwr_vertical_gmm.forecasting.forecast_file import LEVELS
from flwr_vertical_gmm.forecasting.sums.curves import SCORES, Curves
from flwr_vertical_gmm.forecasting.sums.dependence import Dependence
from flwr_vertical_gmm.forecasting.sums.scenarios import quantiles_of_sum
from flwr_vertical_gmm.forecasting.sums.totals import PART_BITS, RING, Total, moments_of_sum
from flwr_vertical_gmm.secure.shared import Shared
from tests.forecasting.plain_fit import START, make_layout

WEIGHTS = {"a": 1.0, "b": 0.5, "c": 3.0}
TIED = np.array([[1, 0.6, 0.3], [0.6, 1, -0.1], [0.3, -0.1, 1]])
ONE = np.array([1])


def outputs(scores, size=1.0):
    """(..., 3) farms at low output, where their errors are skewed."""
    return (
        size
        * np.array([60, 90, 30])
        * np.sin(np.clip([0.3, 0.5, 0.2] + 0.2 * scores, 0, 1.57)) ** 2
    )


def total_of(size=1.0, third=True):
    grid = outputs(SCORES[:, None], size).T[:, None, None]
    parts = [
        [*Curves(ONE, each, each[..., 0], each[..., 0], {}).moments(), size * np.full((1, 1), top)]
        for each, top in zip(grid, (60, 90, 30), strict=True)
    ]
    dependence = Dependence(list(WEIGHTS), ONE, ONE, TIED[:, None, :, None])
    plain = Shared.public(RING, parts, PART_BITS)
    found = moments_of_sum(plain, WEIGHTS, [(np.array([0]), dependence)], third)
    return Total.of([RING.decode(each.residues, each.bits) for each in found], WEIGHTS)


@pytest.mark.parametrize("size", [1e-3, 1.0, 1e3])
def test_the_moments_are_those_of_joint_draws_at_any_size(size):
    scores = np.random.default_rng(0).multivariate_normal(np.zeros(3), TIED, 400_000)
    sums, total = outputs(scores, size) @ list(WEIGHTS.values()), total_of(size)
    assert total.ceilings.item() == pytest.approx(195 * size)
    assert total.means.item() == pytest.approx(sums.mean(), rel=0.005)
    assert total.spreads.item() == pytest.approx(sums.std(), rel=0.01)
    # The formula leaves out the products of three bends.
    assert total.skews.item() == pytest.approx(skew(sums), rel=0.1)
    low, high = total.at(ndtri([0.05, 0.95])).ravel()
    assert np.mean((low < sums) & (sums < high)) == pytest.approx(0.9, abs=0.02)


def test_an_own_total_has_the_quantiles_of_joint_draws(monkeypatch):
    dependence = Dependence(list(WEIGHTS), ONE, ONE, TIED[:, None, :, None])
    monkeypatch.setattr(Dependence, "of", lambda *_: dependence)
    grid = outputs(SCORES[:, None]).T[:, None, None]
    curves = {
        farm: Curves(START + 0 * ONE, each, each[..., -1], each[..., -1], {})
        for farm, each in zip(WEIGHTS, grid, strict=True)
    }
    model = SimpleNamespace(layout=make_layout(9, horizons=[1]))
    found = quantiles_of_sum(model, curves, WEIGHTS, LEVELS).ravel()
    scores = np.random.default_rng(0).multivariate_normal(np.zeros(3), TIED, 400_000)
    sums = np.sort(outputs(scores) @ list(WEIGHTS.values()))
    np.testing.assert_allclose(np.searchsorted(sums, found) / len(sums), LEVELS, atol=0.015)


def test_without_the_third_moment_there_is_no_skew():
    assert total_of().skews.item() > 0.3
    assert total_of(third=False).skews.item() == 0


@pytest.mark.parametrize("skewness", [-1.5, 0, 1.5])
def test_outputs_never_fall_with_the_score_and_keep_within_the_ceiling(skewness):
    total = Total(*np.array([100, 50, 15, skewness], float)[:, None, None])
    found = total.at(np.linspace(-6, 6, 200)).ravel()
    assert (np.diff(found) >= 0).all()
    assert found.min() >= 0 and found.max() <= 100 and np.ptp(found) > 60


def test_between_anchors_the_dependence_lies_between_theirs():
    joint = np.kron(np.array([[1, 0.8], [0.8, 1]]), np.array([[1, 0.25], [0.25, 1]]))
    joint[1, 3] = joint[3, 1] = 0.4
    dependence = Dependence(
        ["a", "b"], np.array([1, 3]), np.arange(1, 4), joint.reshape(2, 2, 2, 2)
    )
    np.testing.assert_allclose(dependence.across_farms[:, 0, 1], [0.8, 0.6, 0.4])
    np.testing.assert_allclose(dependence.among(["a"]).across_time(np.ones(1))[0], [1, 0.5, 0.25])
