"""`simulate`: farms that are read already, and what it says of the limits."""

import pandas as pd
import pytest

from flwr_vertical_gmm import InputError, simulate
from flwr_vertical_gmm.data.datasets.synthetic import synthetic_farm
from flwr_vertical_gmm.data.fleet import load_fleet
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.settings.parsing import from_run_config

QUICK = {"layout.stage": "arcsine", "layout.lags": 1, "protocol.name": "pooled"}


@pytest.fixture
def fleet():
    power = {name: synthetic_farm(k, 20, 0).power for k, name in enumerate("ab")}
    return load_fleet(pd.DataFrame(power, pd.date_range("2024", periods=480, freq="h", tz="UTC")))


def test_given_farms_are_not_labelled_synthetic(fleet, tmp_path):
    summary = simulate(from_run_config(QUICK), tmp_path, fleet=fleet)
    assert (summary["farms"], summary["synthetic"]) == (["a", "b"], False)


@pytest.mark.parametrize("config", [{"data.source": "other.csv"}, {"runtime.name": "flower"}])
def test_given_farms_are_never_silently_replaced(fleet, tmp_path, config):
    with pytest.raises(InputError, match="read already"):
        simulate(from_run_config(QUICK | config), tmp_path, fleet=fleet)


@pytest.mark.parametrize(("days", "words"), [(20, ["min_days"]), (60, [])])
def test_it_says_what_a_default_node_would_have_refused(tmp_path, days, words):
    config = {"data.farms": 2, "data.days": days, "layout.stage": "arcsine", "layout.lags": 1}
    config |= {"layout.horizons": "1", "model.n_components": 1}
    notices = []
    summary = simulate(from_run_config(config), tmp_path, listener=Listener(notices.append))
    refusals = [each for each in notices if "would have refused" in each]
    assert len(refusals) == len(summary["default_refusals"]) == len(words)
    assert all(word in each for word, each in zip(words, refusals, strict=True))
