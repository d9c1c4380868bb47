"""Plain arrays in a user's own app get scikit-learn's defaults, and no forecasts."""

import pytest
from sklearn.datasets import load_breast_cancer
from sklearn.mixture import GaussianMixture

from flwr_vertical_gmm import ArrayHolding, FederationError, ModelSettings
from tests.harness import Federation

ROWS = load_breast_cancer().data[:, 14:22]


def fitted(folder, protocol="blind", **model):
    holdings = {f"party {k}": ArrayHolding(ROWS[:, 2 * k : 2 * k + 2]) for k in range(4)}
    federation = Federation(folder, holdings, protocol={"name": protocol})
    federation.settings.model = ModelSettings(n_components=1, **model)
    federation.fit()
    return federation


@pytest.mark.parametrize("protocol", ["blind", "paper", "pooled"])
@pytest.mark.parametrize("chosen", [{}, {"reg_covar": 1e-3}])
def test_the_ridge_is_scikit_learns_unless_one_is_chosen(tmp_path, protocol, chosen):
    found = fitted(tmp_path, protocol, **chosen).model().mixture.covariances[0]
    expected = GaussianMixture(**chosen).fit(ROWS).covariances_[0]
    assert found.diagonal() == pytest.approx(expected.diagonal(), rel=1e-5)


@pytest.mark.parametrize("protocol", ["blind", "paper", "pooled"])
def test_a_forecast_is_refused_with_the_reason(tmp_path, protocol):
    with pytest.raises(FederationError, match="plain arrays, which have no times"):
        fitted(tmp_path, protocol).forecast(0, 10)
