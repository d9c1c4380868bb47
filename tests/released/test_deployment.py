"""The folders of a deployment of release 0.2.0 carry on. They are frozen: never rewrite them.

That release's own commands and processes made `files-0.2.0/deployment`: one fit, and a day of
forecasts. North copies its forecasts into SQLite, east has gaps, and south has weather. The data is
made up, and the paths in each node.toml were made relative.

`later` has what that release went on to give. `interrupted` has the files that differ once a
refit, and then a forecast, were cut off half-way, but for the refit's megabytes of shares.
"""

import re
import socket
import sqlite3
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flwr_vertical_gmm import FarmModel, FederationError, ProtocolSettings, Settings
from flwr_vertical_gmm.deploy.node.folder import NodeFolder
from flwr_vertical_gmm.deploy.node.sql.settings import TableConfig
from flwr_vertical_gmm.deploy.node.sql.sink import SqlTable
from flwr_vertical_gmm.federation.runtime import launch
from flwr_vertical_gmm.forecasting.forecast_file import read_forecast
from flwr_vertical_gmm.mixture.moments import overall
from tests.deploy.parties import Command, wait_until
from tests.harness import assert_same_mixture
from tests.released.deployment import END, FARMS, HOUR, NEXT, NODES, RELEASED, Deployment, vgmm
from tests.released.documents import assert_has_all_of, printed

FINGERPRINT = "d779 2ddc 4616 1eb4 3971 1506 a099 0c4c f961 e95f 0d15 4c74 8769 2978 bac3 bcee"
LAST = NEXT + 5 * HOUR


@pytest.fixture
def deployment(tmp_path):
    """Its ports are held here, and nothing listens on them."""
    with socket.socket() as address, socket.socket() as superlink:
        for each in (address, superlink):
            each.bind(("127.0.0.1", 0))
        found = Deployment(tmp_path).without_own_noise()
        found.use_ports(address.getsockname()[1], superlink.getsockname()[1])
        yield found


def assert_the_releases_next_forecasts(deployment):
    for name in FARMS:
        before = RELEASED / "deployment" / name / "output/forecast.csv"
        path = deployment.folder / name / "output/forecast.csv"
        assert path.read_bytes().startswith(before.read_bytes())
        expected = [pd.read_csv(before), pd.read_csv(RELEASED / f"later/{name}-next-forecasts.csv")]
        expected = pd.concat(expected, ignore_index=True)
        pd.testing.assert_frame_equal(pd.read_csv(path), expected, rtol=1e-6, atol=1e-6)


def assert_the_releases_refit(deployment):
    expected = FarmModel.load(RELEASED / "later/refitted-model.npz")
    for name in NODES:
        assert_same_mixture(deployment.model(name).mixture, expected.mixture, 1e-6)


def table_rows(folder):
    with closing(sqlite3.connect(folder / "north/forecasts.sqlite")) as database:
        return database.execute("SELECT * FROM forecasts ORDER BY issue_time, horizon").fetchall()


def assert_the_table_follows_the_file(deployment):
    before, rows = table_rows(RELEASED / "deployment"), table_rows(deployment.folder)
    assert (len(before), len(rows), rows[:48]) == (48, 60, before)
    assert {row[0] for row in rows} == {"north"}
    written = read_forecast(deployment.folder / "north/output/forecast.csv")
    np.testing.assert_allclose([row[5:24] for row in rows], written.values, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "same"),
    [
        ("coordinator", "fingerprint unfinished_fit_rounds"),
        ("north", "name helper model newest_row newest_forecast gain coverage last_refusal"),
        ("helper", "name helper model gain"),
    ],
)
def test_status_says_what_it_said(deployment, name, same):
    found, expected = deployment.status(name), printed(f"{name}-status.json")
    assert_has_all_of(found, expected)
    for key in same.split():
        assert found[key] == pytest.approx(expected[key]), key
    for group in ("model", "forecasts", "service") if name == "coordinator" else ():
        assert {key: found[group][key] for key in expected[group]} == expected[group]


@pytest.mark.parametrize("name", NODES)
def test_check_finds_the_folder_in_order(deployment, name):
    result = vgmm("node", "check", deployment.folder / name)
    assert result.exit_code == 0, result.output
    assert FINGERPRINT in result.output
    assert ("2 components on 1,076 rows" in result.output) == (name in FARMS)


def test_the_federation_keeps_its_fingerprint(deployment):
    bundle = RELEASED / "deployment/coordinator/roster.json"
    joined = vgmm("node", "join", deployment.folder / "east", bundle, "--fingerprint", FINGERPRINT)
    assert joined.exit_code == 0, joined.output
    assert FINGERPRINT in vgmm("coordinator", "roster", deployment.folder / "coordinator").output


def test_forecasts_tracking_and_the_table_go_on_as_in_the_release(deployment):
    deployment.forecast(NEXT, LAST)
    assert_the_releases_next_forecasts(deployment)
    status = deployment.status("north")
    assert (status["gain"], status["coverage"]) == pytest.approx((0.04095629, 0.78643285), abs=1e-6)
    north = deployment.folder / "north"
    table = SqlTable(TableConfig("forecasts", "file:database.url"), north, "north")
    table.prepare()
    table.add(read_forecast(north / "output/forecast.csv"))
    assert_the_table_follows_the_file(deployment)


def test_a_question_that_was_answered_costs_no_further_answer(deployment):
    """With one answer allowed, only the time whose reading has changed is declined."""
    for name in FARMS:
        deployment.edit(f"{name}/node.toml", "^max_answers = 2", "max_answers = 1")
    deployment.edit("north/north.csv", "(?<=^2024-02-15T23:00Z,).*", "12.34")
    outcome = deployment.forecast(END, NEXT - HOUR)
    assert (len(outcome.times), outcome.declined) == (24, [NEXT - HOUR])


def test_a_forecast_that_was_cut_off_is_asked_again_at_no_cost(deployment):
    deployment.add(RELEASED / "interrupted")
    for name in FARMS:
        deployment.edit(f"{name}/node.toml", "^max_answers = 2", "max_answers = 1")
    deployment.forecast(NEXT, LAST)
    assert_the_releases_next_forecasts(deployment)


def test_the_ledgers_refuse_what_they_refused(deployment):
    with pytest.raises(FederationError, match=r"Only 120 rows differ.* 1,344"):
        deployment.refit("2024-02-20")
    with pytest.raises(FederationError, match="several components for these rows already"):
        deployment.refit("2024-02-15")
    with pytest.raises(FederationError, match=r"fixed at 0\.1"):
        deployment.forecast(NEXT, NEXT, Settings(protocol=ProtocolSettings(forecast_noise=0.2)))


def test_a_warm_refit_on_enough_new_rows_gives_the_releases_model(deployment):
    """It has the old draws for east's old gaps, or the models would differ."""
    assert deployment.with_exact_components().refit().rows == 2444
    assert_the_releases_refit(deployment)


@pytest.mark.slow
def test_a_refit_that_was_cut_off_resumes_to_the_releases_model(deployment):
    deployment.add(RELEASED / "interrupted")
    assert deployment.status("coordinator")["unfinished_fit_rounds"] == 1
    deployment.with_exact_components().refit(resume=True)
    assert_the_releases_refit(deployment)


def test_the_releases_fit_is_no_longer_taken_for_a_repeat(deployment):
    """Its digest left out settings by which the same job could release another model."""
    with pytest.raises(FederationError, match="several components for these rows already"):
        deployment.fit("2024-02-15", {"max_iter": 3})


@pytest.mark.slow
def test_with_the_new_defaults_that_refit_starts_again_and_ends(tmp_path):
    deployment, said = Deployment(tmp_path), []
    deployment.add(RELEASED / "interrupted")
    assert deployment.refit(resume=True, on_notice=said.append).rows == 2444
    assert any("the fit starts again" in each for each in said)
    assert not (tmp_path / "coordinator/checkpoint").exists()
    expected = FarmModel.load(RELEASED / "later/refitted-model.npz").mixture
    assert_same_mixture(overall(deployment.model().mixture), overall(expected), 0.1)


def test_with_the_new_defaults_its_model_is_guarded_and_forecasts_go_on(tmp_path):
    deployment = Deployment(tmp_path)
    assert deployment.forecast(NEXT, LAST).served == FARMS
    for name in FARMS:
        found = pd.read_csv(tmp_path / name / "output/forecast.csv")["q50"].to_numpy()[-12:]
        expected = pd.read_csv(RELEASED / f"later/{name}-next-forecasts.csv")
        assert (
            np.median(np.abs(found - expected["q50"]) / (1 + expected["q95"] - expected["q05"]))
            < 0.5
        )
        shown = NodeFolder.open(tmp_path / name).config.policy.exposures(deployment.model(name))
        assert len(shown) == 2
        assert min(each.guarded for each in shown) >= 0.4


@pytest.mark.slow
def test_the_real_processes_carry_on(tmp_path):
    deployment, hub = (
        Deployment(tmp_path / "parties").without_own_noise(),
        tmp_path / "parties/coordinator",
    )
    with socket.create_server(("127.0.0.1", 0)) as held:  # So that the ports differ.
        address, superlink = held.getsockname()[1], launch.free_port()
    deployment.use_ports(address, superlink)
    # Certificates expire, so this test takes new ones.
    vgmm("coordinator", "init", tmp_path / "new", "--address", f"127.0.0.1:{address}")
    for file in (
        *(f"{name}/ca.crt" for name in NODES),
        *(f"coordinator/{name}" for name in ("ca.crt", "server.crt", "server.key")),
    ):
        (deployment.folder / file).write_bytes((tmp_path / "new" / Path(file).name).read_bytes())

    with ExitStack() as running:
        ports = {}
        for name in ["coordinator", *NODES]:
            role, ports[name] = "node" if name in NODES else name, launch.free_port()
            start = [role, "start", deployment.folder / name, "--metrics", ports[name]]
            running.enter_context(Command(tmp_path / f"{name}.log", *start))
        wait_until(lambda: all(n["online"] for n in deployment.status("coordinator")["nodes"]))
        until = ["--from", "2024-02-16T00:00", "--until", "2024-02-16T05:00"]
        with Command(tmp_path / "forecast.log", "coordinator", "forecast", hub, *until) as command:
            command.finish()
        wait_until(lambda: len(table_rows(deployment.folder)) >= 60)
        for name in ("coordinator", "north"):
            with closing(HTTPConnection("127.0.0.1", ports[name], timeout=60)) as connection:
                connection.request("GET", "/metrics")
                found = connection.getresponse().read().decode()
            expected = (RELEASED / f"printed/{name}-metrics.txt").read_text()
            assert series_in(expected) - series_in(found) == set()

    assert_the_releases_next_forecasts(deployment)
    assert_the_table_follows_the_file(deployment)
    assert deployment.status("coordinator")["forecasts"]["newest"] == "2024-02-16T05:00:00Z"
    assert deployment.status("north")["counts"]["forecasts"] == 30


def series_in(metrics):
    """The names with their labels."""
    return set(re.findall(r"^vgmm_\S+", metrics, re.MULTILINE))
