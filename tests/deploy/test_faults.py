"""What breaks in a real deployment. Each case leaves the federation whole for the next."""

import re
import signal
import time
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

from flwr_vertical_gmm.deploy.control import control
from flwr_vertical_gmm.deploy.node_folder import CONFIG_FILE, KEY_FILE
from flwr_vertical_gmm.federation import launch
from flwr_vertical_gmm.forecasting.forecast_file import read_missing
from flwr_vertical_gmm.settings.layout import iso, seconds
from tests.deploy.parties import (
    FARMS,
    Command,
    Deployment,
    alive,
    family_of,
    wait_until,
    write_altered_app,
)

pytestmark = pytest.mark.faults
STEP = 30


@pytest.fixture(scope="module")
def deployment(tmp_path_factory, real_data):
    deployment = Deployment(tmp_path_factory.mktemp("faults"), real_data, STEP)
    with deployment.federation:
        deployment.federation.start_all()
        yield deployment


@pytest.fixture
def fitted(deployment):
    held = all((node.output / "model.npz").exists() for node in deployment.nodes.values())
    if not held or deployment.coordinator.checkpoint.exists():
        with deployment.fitting() as fit:
            fit.finish()
    return deployment


def rounds(text):
    return [int(number) for number in re.findall(r"Round (\d+)", text)]


def assert_it_resumes(deployment, stopped):
    """No round that had finished is done again, and the model is the undisturbed one."""
    assert "vgmm coordinator resume" in stopped
    deployment.forget_models()
    resumed = deployment.run("resume")
    assert rounds(resumed)[0] >= rounds(stopped)[-1]
    deployment.assert_the_simulations_model()
    assert not deployment.coordinator.checkpoint.exists()


@contextmanager
def edited(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))
    try:
        yield
    finally:
        path.write_text(text)


def test_the_superlink_is_restarted(deployment):
    with deployment.fitting() as fit:
        fit.wait_for("Round 3")
        deployment.kill(deployment.coordinator)
        stopped = fit.finish(2)
    assert "The SuperLink does not answer" in stopped
    deployment.federation.start(deployment.coordinator)
    deployment.federation.wait_until_online()
    assert "unfinished fit" in deployment.run("status")
    assert "An earlier fit is unfinished" in deployment.run("fit", code=2)
    assert_it_resumes(deployment, stopped)


def test_a_node_never_answers(deployment):
    frozen = psutil.Process(deployment.process(deployment.nodes["te_apiti"]).pid)
    with deployment.fitting("--timeout", 20) as fit:
        fit.wait_for("Round 3")
        frozen.suspend()
        try:
            stopped = fit.finish(2)
        finally:
            frozen.resume()
    assert re.search(r"'te_apiti': It did not answer step \d+ in 3 tries of up to 20 s", stopped)
    assert_it_resumes(deployment, stopped)


def test_a_state_file_is_truncated(deployment):
    with deployment.fitting() as fit:
        fit.wait_for("Round 3")
        largest = max(deployment.shares("west_wind"), key=lambda path: path.stat().st_size)
        largest.write_bytes(largest.read_bytes()[:100])
        stopped = fit.finish(2)
    assert "'west_wind': One of its state files is damaged" in stopped
    assert not any(deployment.shares(name) for name in FARMS)
    assert_it_resumes(deployment, stopped)


def test_a_write_fails(deployment):
    node = psutil.Process(deployment.process(deployment.nodes["mill_creek"]).pid)
    usual = node.rlimit(psutil.RLIMIT_FSIZE)
    with deployment.fitting() as fit:
        fit.wait_for("Round 3")
        node.rlimit(psutil.RLIMIT_FSIZE, (0, usual[1]))
        try:
            stopped = fit.finish(2)
        finally:
            node.rlimit(psutil.RLIMIT_FSIZE, usual)
    assert "'mill_creek': It could not read or write a file" in stopped
    assert_it_resumes(deployment, stopped)


def test_ctrl_c_on_a_fit_deletes_the_shares(deployment):
    with deployment.fitting() as fit:
        fit.wait_for("Round 1")
        assert all(deployment.shares(name) for name in FARMS)
        fit.process.send_signal(signal.SIGINT)
        fit.finish(130)
    assert not any(deployment.shares(name) for name in FARMS)
    assert "unfinished fit" in deployment.run("status")


def test_a_farms_configuration_outranks_the_coordinator(deployment):
    with deployment.fitting("--protocol", "pooled") as fit:
        assert "does not allow the protocol 'pooled'" in fit.finish(2)
    config = deployment.nodes["te_uku"].path / CONFIG_FILE
    with edited(config, "min_rows = 200", "min_rows = 5000"), deployment.fitting() as fit:
        assert re.search(r"'te_uku': The number of common rows .* at least 5000", fit.finish(2))
    with edited(config, "min_rows = 200", "min_row = 'secret'"), deployment.fitting() as fit:
        stopped = fit.finish(2)
    assert "'te_uku': Its node.toml" in stopped
    assert "secret" not in stopped


def test_plain_flwr_run_fits_from_a_checkout(deployment):
    deployment.coordinator.checkpoint.unlink(missing_ok=True)
    deployment.forget_models()
    checkout = Path(__file__).parents[2]
    config = (
        f"layout.step={STEP} layout.start='{iso(deployment.start)}' layout.lags=2 "
        f"layout.end='{iso(deployment.end)}' layout.stage='arcsine' layout.horizons='1' "
        "model.max_iter=1 model.tol=0"
    )
    state = deployment.flwr_run(checkout, "--run-config", config)
    assert state.ending == "completed", state.details
    deployment.assert_the_simulations_model()
    state = deployment.flwr_run(checkout, "--run-config", "data.source='other.csv'")
    assert "data.source is for simulations" in state.details


def test_the_service_outlives_stale_farms_outages_and_its_own_restart(fitted):
    def newest():
        return seconds(fitted.issue_times("mill_creek")[-1])

    def missing(at):
        return read_missing(fitted.nodes["mill_creek"].output / "forecast.csv").get(at, ())

    def served_after(moment):
        wait_until(lambda: fitted.issue_times("mill_creek") and newest() > moment)
        return newest()

    with fitted.command("forecast", "--follow", "--delay", 0) as service:
        assert missing(served_after(0)) == ()
        assert "already running" in fitted.run("forecast", "--follow", code=2)
        fitted.export("te_uku", until=newest())
        stale = served_after(time.time())
        assert missing(stale) == ("te_uku",)
        fitted.export("te_uku")
        with fitted.without("west_wind"):
            offline = served_after(time.time())
            assert missing(offline) == ("west_wind",)
            service.wait_for("'west_wind' was left out")
        with fitted.without("te_apiti", "west_wind"):
            service.wait_for("threshold 1 needs 3 nodes, and has 2")
            service.wait_for("Offline: 'te_apiti', 'west_wind'")
        assert missing(served_after(time.time())) == ()
        service.process.kill()
    time.sleep(3 * STEP)
    with fitted.command("forecast", "--follow", "--delay", 0) as service:
        served_after(time.time() - 2 * STEP)
        service.process.terminate()
        service.finish()

    times = fitted.issue_times("mill_creek")
    assert times == [iso(each) for each in range(seconds(times[0]), newest() + 1, STEP)]
    assert missing(stale) == ("te_uku",)
    assert iso(offline) not in fitted.issue_times("west_wind")
    before = (fitted.nodes["mill_creek"].output / "forecast.csv").read_bytes()
    fitted.run("forecast", "--from", iso(offline), "--until", iso(offline))
    assert iso(offline) in fitted.issue_times("west_wind")
    assert (fitted.nodes["mill_creek"].output / "forecast.csv").read_bytes() == before


def test_the_old_model_serves_during_a_refit(fitted):
    old, issue = fitted.model("te_uku").fingerprint, iso(fitted.end)
    with fitted.command("refit", "--train-until", iso(fitted.end), "--max-iter", 6) as refit:
        refit.wait_for("Round 1")
        fitted.run("forecast", "--from", issue, "--until", issue)
        assert fitted.model("te_uku").fingerprint == old
        assert all(issue in fitted.issue_times(name) for name in FARMS)
        assert "Another fit is running" in fitted.run("refit", code=2)
        assert "k-means" not in refit.finish()
    fitted.assert_the_simulations_model(max_iter=7)


def test_a_node_connects_once_it_is_admitted_and_not_before(deployment, tmp_path):
    coordinator, folder = deployment.coordinator, tmp_path / "newcomer"
    where = ["--coordinator", coordinator.config.address, "--certificate", coordinator.authority]
    with Command(
        tmp_path / "log", "node", "init", folder, "--name", "new", "--helper", *where
    ) as c:
        c.finish()
    with Command(tmp_path / "log", "node", "start", folder) as node:
        node.wait_for("turned this node away")
        deployment.run("admit", folder / "roster" / "new.json")
        try:
            node.wait_for("Connected to")
            assert "5 of 5 online" in deployment.run("status")
        finally:
            (coordinator.admitted / "new.json").unlink()
        node.wait_for("turned this node away", times=2)
        assert "4 of 4 online" in deployment.run("status")
        wait_until(lambda: len(family_of(node.process)) > 1)
        family = family_of(node.process)
        node.process.kill()
        wait_until(lambda: not alive(family))


def test_a_supernode_without_the_gate_does_run_the_altered_fab(deployment, tmp_path):
    """The control for the gate's test: it shows that the mark would appear."""
    mark, _ = write_altered_app(tmp_path / "app", deployment.coordinator)
    node = deployment.nodes["te_uku"]
    command = ["flower-supernode", "--superlink", node.config.coordinator]
    command += ["--root-certificates", str(node.authority), "--port", str(launch.free_port())]
    command += ["--auth-supernode-private-key", str(node.path / KEY_FILE), "--host", "127.0.0.1"]
    environment = launch.private_environment(tmp_path / "home", {})
    with deployment.without("te_uku"), launch.running(command, environment, tmp_path / "log"):
        with control(deployment.coordinator) as link:
            wait_until(lambda: all(each.online for each in link.nodes()))
        deployment.flwr_run(tmp_path / "app")
    assert mark.exists()
