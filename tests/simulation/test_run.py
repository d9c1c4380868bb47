"""`simulate`: farms that are read already, and what it says of the limits."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from flwr_vertical_gmm import InputError, simulate
from flwr_vertical_gmm.data.datasets.synthetic import synthetic_farm
from flwr_vertical_gmm.data.fleet import load_fleet
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.protocols.blind.memory import memory_needed
from flwr_vertical_gmm.settings.parsing import from_run_config
from flwr_vertical_gmm.simulation import fleet as simulation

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


@pytest.mark.parametrize(
    "config",
    [
        {"layout.leads": "1-48"},
        {"layout.gaps": "drop", "layout.stage": "none"},
        {"layout.periods": 6},
        {"data.weather": "synthetic", "layout.horizons": "1,2"},
    ],
)
def test_the_expected_job_has_the_fits_rows_and_columns(config):
    settings = from_run_config({"data.farms": 2, "data.days": 20} | config)
    loaded = simulation.load(settings)
    late = replace(loaded.farms[1], power=np.r_[[np.nan] * 120, loaded.farms[1].power[120:]])
    loaded = loaded._replace(farms=(loaded.farms[0], late))
    settings = simulation.scheduled(settings, loaded.farms)
    first, second = (Forecaster(farm).table(settings.layout) for farm in loaded.farms)
    rows = (np.intersect1d if "layout.gaps" in config else np.union1d)(first.slots, second.slots)
    session = simulation.expected_job(settings, loaded, 4).session
    assert (session.rows, session.width) == (len(rows), 2 * first.values.shape[1])


def test_five_years_of_a_fortnights_horizons_fit_into_two_gigabytes():
    settings = from_run_config({"data.days": 1825, "layout.leads": "1-336"})
    loaded = simulation.load(settings)
    job = simulation.expected_job(simulation.scheduled(settings, loaded.farms), loaded, 10)
    assert 1e9 < memory_needed(job.session) < 2e9


@pytest.mark.parametrize(
    "runtime",
    ["embedded", *(pytest.param(each, marks=pytest.mark.slow) for each in ("flower", "local"))],
)
def test_a_python_caller_hears_each_notice_once_and_by_its_kind(tmp_path, caplog, runtime):
    a, b = (synthetic_farm(k, 12, 0).power for k in range(2))
    a[-20:] = 2 * a.max()
    b[50:150] = 0.3 * b.max()
    times = pd.date_range("2024", periods=len(a), freq="h", name="time")
    pd.DataFrame({"a (MW)": a, "b (MW)": b}, times).to_csv(tmp_path / "farms.csv")
    config = QUICK | {"data.source": str(tmp_path / "farms.csv"), "runtime.name": runtime}
    with caplog.at_level(logging.INFO):
        simulate(from_run_config(config), tmp_path / "out")
    for words, level in {
        "read as UTC": "INFO",
        "'b': frozen": "WARNING",
        "'a' has outgrown": "WARNING",
        "not private": "WARNING",
    }.items():
        assert [each.levelname for each in caplog.records if words in each.getMessage()] == [level]
