"""What breaks in a real deployment. Each case leaves the federation whole for the next."""

import json
import re
import shutil
import signal
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import httpx
import psutil
import pytest

from flwr_vertical_gmm import Policy
from flwr_vertical_gmm.deploy.coordinator.control import control
from flwr_vertical_gmm.deploy.node.folder import CONFIG_FILE, KEY_FILE
from flwr_vertical_gmm.federation.runtime import launch
from flwr_vertical_gmm.forecasting.forecast_file import read_missing
from flwr_vertical_gmm.settings.layout import iso, seconds
from tests.deploy.parties import (
    FARMS,
    ITERATIONS,
    Command,
    Deployment,
    alive,
    wait_until,
    write_altered_app,
)

pytestmark = pytest.mark.faults
STEP = 5
# These tests fit the same rows again and again, at a step of seconds, which no default node allows.
POLICY = replace(Policy.accepting("blind"), min_rows=200, max_answers=2)


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    deployment = Deployment(tmp_path_factory.mktemp("faults"), STEP, POLICY)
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


@pytest.fixture
def service(fitted):
    """The forecast service, once it has served every farm. Earlier tests' times are not owed."""
    (fitted.coordinator.path / "served.json").unlink(missing_ok=True)
    with fitted.command("forecast", "--follow", "--delay", 0) as service:
        service.wait_for("served to 4 of 4 farms")
        yield service


def served_after(deployment, moment, farms=FARMS):
    """Wait until these farms have a forecast for a later issue time. Returns the first such."""
    first = (int(moment) // STEP + 1) * STEP
    wait_until(lambda: all(iso(first) in deployment.issue_times(name) for name in farms))
    return first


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
        fit.wait_for("Round 2")
        deployment.kill(deployment.coordinator)
        stopped = fit.finish(2)
    assert "The SuperLink does not answer" in stopped
    assert "The SuperLink does not answer" in deployment.run("status", code=2)
    deployment.federation.start(deployment.coordinator)
    deployment.federation.wait_until_online()
    assert "unfinished fit" in deployment.run("status")
    assert "An earlier fit is unfinished" in deployment.run("fit", code=2)
    assert_it_resumes(deployment, stopped)


def test_a_node_never_answers(deployment):
    frozen = psutil.Process(deployment.process(deployment.nodes["north"]).pid)
    with deployment.fitting("--timeout", 8) as fit:
        fit.wait_for("Round 2")
        frozen.suspend()
        try:
            stopped = fit.finish(2)
        finally:
            frozen.resume()
    assert re.search(r"'north': It did not answer step \d+ in 3 tries of up to 8 s", stopped)
    assert_it_resumes(deployment, stopped)


def test_a_state_file_is_truncated(deployment):
    with deployment.fitting() as fit:
        fit.wait_for("Round 2")
        largest = max(deployment.shares("west"), key=lambda path: path.stat().st_size)
        largest.write_bytes(largest.read_bytes()[:100])
        stopped = fit.finish(2)
    assert "'west': One of its state files is damaged" in stopped
    assert not any(deployment.shares(name) for name in FARMS)
    assert_it_resumes(deployment, stopped)


def test_a_write_fails(deployment):
    node = psutil.Process(deployment.process(deployment.nodes["east"]).pid)
    usual = node.rlimit(psutil.RLIMIT_FSIZE)
    with deployment.fitting() as fit:
        fit.wait_for("Round 2")
        node.rlimit(psutil.RLIMIT_FSIZE, (0, usual[1]))
        try:
            stopped = fit.finish(2)
        finally:
            node.rlimit(psutil.RLIMIT_FSIZE, usual)
    assert "'east': It could not read or write a file" in stopped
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
    config = deployment.nodes["south"].path / CONFIG_FILE
    with edited(config, "min_rows = 200", "min_rows = 5000"), deployment.fitting() as fit:
        assert re.search(r"'south': The number of common rows .* at least 5000", fit.finish(2))
    with edited(config, "min_rows = 200", "min_row = 'secret'"), deployment.fitting() as fit:
        stopped = fit.finish(2)
    assert "'south': Its node.toml" in stopped
    assert "secret" not in stopped


def test_plain_flwr_run_fits_from_a_checkout(deployment):
    deployment.coordinator.checkpoint.unlink(missing_ok=True)
    deployment.forget_models()
    checkout = Path(__file__).parents[2]
    config = (
        f"layout.step={STEP} layout.start='{iso(deployment.start)}' layout.lags=2 "
        f"layout.end='{iso(deployment.end)}' layout.stage='arcsine' layout.horizons='1' "
        f"model.n_components=2 model.max_iter={ITERATIONS} model.tol=0"
    )
    state = deployment.flwr_run(checkout, "--run-config", config)
    assert state.ending == "completed", state.details
    deployment.assert_the_simulations_model()
    state = deployment.flwr_run(checkout, "--run-config", "data.source='other.csv'")
    assert "data.source is for simulations" in state.details


def test_a_node_is_killed_during_a_forecast(fitted):
    north, issue = fitted.nodes["north"], iso(fitted.end + STEP)
    journal = north.path / "state" / "forecast" / "journal"
    before = journal.exists() and journal.stat().st_mtime_ns
    with fitted.command("forecast", "--from", issue, "--until", issue, "--timeout", 20) as run:
        wait_until(lambda: (journal.exists() and journal.stat().st_mtime_ns) != before, pause=0)
        fitted.kill(north)
        try:
            run.wait_for("'north' was left out")
        finally:
            fitted.federation.start(north)
            fitted.federation.wait_until_online()
    assert [name for name in FARMS if issue not in fitted.issue_times(name)] == ["north"]


def test_the_service_outlives_stale_farms_outages_and_its_own_restart(fitted, service):
    def missing(at):
        return read_missing(fitted.nodes["east"].output / "forecast.csv").get(at, ())

    began = served_after(fitted, time.time())
    assert missing(began) == ()
    assert "already running" in fitted.run("forecast", "--follow", code=2)
    fitted.export("south", until=began)
    stale = served_after(fitted, time.time(), ["east"])
    assert missing(stale) == ("south",)
    fitted.export("south")
    with fitted.without("west"):
        offline = served_after(fitted, time.time(), ["east"])
        assert missing(offline) == ("west",)
        assert iso(offline) not in fitted.issue_times("west")
        service.wait_for("'west' was left out")
        service.wait_for("served to 3 of 4 farms")
    served_after(fitted, offline - STEP, ["west"])  # The service asks again by itself.
    with fitted.without("north", "west"):
        service.wait_for("threshold 1 needs 3 nodes, and has 2")
        service.wait_for("Offline: 'north', 'west'")
        wait_until(lambda: "The last forecast failed" in "".join(fitted.status().problems()))
    served_after(fitted, time.time())
    assert [run.task for run in fitted.status().runs if not run.ending] == ["follow"]
    service.process.kill()
    wait_until(lambda: all(run.ending for run in fitted.status().runs))
    time.sleep(2 * STEP)
    with fitted.command("forecast", "--follow", "--delay", 0) as again:
        last = served_after(fitted, time.time())
        again.process.terminate()
        again.finish()

    times = [seconds(each) for each in fitted.issue_times("east")]
    assert [each for each in times if began <= each <= last] == list(range(began, last + 1, STEP))
    assert (missing(stale), missing(offline)) == (("south",), ("west",))


def test_an_issue_time_at_which_every_row_is_late_is_asked_for_again(fitted, service):
    for name in FARMS:
        fitted.export(name, until=int(time.time()) - 60 * STEP)
    late = (int(time.time()) // STEP + 1) * STEP
    try:
        wait_until(lambda: late in [each.time for each in fitted.status().served.owed])
        assert "no farm had values" in service.text
        assert not re.search(f"served.*{iso(late)}", service.text)
        assert not any(iso(late) in fitted.issue_times(name) for name in FARMS)
    finally:
        for name in FARMS:
            fitted.export(name)
    served_after(fitted, late - STEP)


@pytest.mark.parametrize(
    ("program", "words"),
    [
        ("flwr-serverapp", "The run's process was ended"),
        ("flower-superexec", "The SuperExec stopped"),
        ("flower-superlink", "The SuperLink stopped"),
    ],
)
def test_forecasts_go_on_after_one_of_the_coordinators_programs_is_killed(
    fitted, service, program, words
):
    family = fitted.program(program).children()
    fitted.program(program).kill()
    wait_until(
        lambda: words in service.text + fitted.federation.log_of(fitted.coordinator).read_text()
    )
    wait_until(lambda: not alive(family))
    served_after(fitted, time.time())
    assert fitted.process(fitted.coordinator).poll() is None


def test_health_and_metrics_follow_the_federation(fitted, service):
    port = launch.free_port()
    launch.stop(fitted.process(fitted.coordinator))
    fitted.federation.start(fitted.coordinator, "--metrics", str(port))
    fitted.federation.wait_until_online()
    served_after(fitted, time.time())
    with httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60) as web:
        wait_until(lambda: web.get("/health").status_code == 200)
        assert 'vgmm_node_online{node="west"} 1.0' in web.get("/metrics").text
        with fitted.without("north", "west"):
            wait_until(lambda: "needs 3 nodes" in web.get("/health").text)
            assert web.get("/health").status_code == 503
            assert 'vgmm_node_online{node="west"} 0.0' in web.get("/metrics").text
            status = json.loads(fitted.run("status", "--json"))
    assert (status["healthy"], status["model"]["farms"]) == (False, FARMS)
    assert [each["name"] for each in status["nodes"] if each["online"]] == ["east", "south"]


def test_the_service_refits_on_a_rolling_window(fitted):
    old, days = fitted.model("south"), 1500 * STEP / 86_400
    summary = fitted.coordinator.path / "summary.json"
    # The schedule waits until an hour's rows have settled, so the model must be older than that.
    with edited(summary, iso(fitted.end), iso(fitted.end - 2 * 3600)):
        options = ["--delay", 0, "--refit-every", 0.04, "--refit-window", days / 2]
        with fitted.command("forecast", "--follow", *options) as service:
            service.wait_for("Model: 4 farms")
            served_after(fitted, time.time())
        new = fitted.model("south")
    fitted.forget_models()
    assert service.text.count("Refitting, as scheduled") == 1
    assert "k-means" not in service.text
    assert new.fingerprint != old.fingerprint
    assert 0 <= new.layout.end_time - new.layout.start_time - 750 * STEP <= STEP


def test_the_old_model_serves_during_a_refit(fitted):
    old, issue = fitted.model("south").fingerprint, iso(fitted.end)
    refitting = ["refit", "--afresh", "--train-until", iso(fitted.end), "--max-iter"]
    with fitted.command(*refitting, 1000) as endless:
        endless.wait_for("Round 1")
        with fitted.command("refit") as second:
            fitted.run("forecast", "--from", issue, "--until", issue)
            assert "Another fit is running" in second.finish(2)
        assert all(issue in fitted.issue_times(name) for name in FARMS)
        endless.process.send_signal(signal.SIGINT)
        endless.finish(130)
    assert fitted.model("south").fingerprint == old
    assert "k-means" not in fitted.run(*refitting, 1)
    fitted.assert_the_simulations_model(max_iter=ITERATIONS + 1)


def test_forecasts_go_on_while_a_member_comes_and_goes(fitted, service, tmp_path):
    coordinator, folder = fitted.coordinator, tmp_path / "newcomer"
    where = ["--coordinator", coordinator.config.address, "--certificate", coordinator.authority]
    with Command(
        tmp_path / "log", "node", "init", folder, "--name", "new", "--helper", *where
    ) as c:
        c.finish()
    with Command(tmp_path / "log", "node", "start", folder) as node:
        node.wait_for("has not admitted this node")
        assert fitted.status().fingerprint not in fitted.run(
            "admit", folder / "roster" / "new.json"
        )
        # One owner has taken the new roster, and the others not yet.
        card = Path(shutil.copy(folder / "roster" / "new.json", fitted.nodes["east"].roster))
        try:
            node.wait_for("Connected to")
            assert re.search(r"5 of 5 online(?s:.*)new  \(not in the model", fitted.run("status"))
            served_after(fitted, time.time())
        finally:
            fitted.run("remove", "new")
            card.unlink()
        node.wait_for("has not admitted this node", times=2)
        assert "4 of 4 online" in fitted.run("status")
        served_after(fitted, time.time())
    assert "Trying again" not in service.text


def test_a_stock_supernode_does_run_the_altered_fab(deployment, tmp_path):
    """The control for the altered FAB's test: it shows that the mark would appear."""
    mark, _ = write_altered_app(tmp_path / "app", deployment.coordinator)
    node = deployment.nodes["south"]
    command = ["flower-supernode", "--superlink", node.config.coordinator]
    command += ["--root-certificates", str(node.authority), "--port", str(launch.free_port())]
    command += ["--auth-supernode-private-key", str(node.path / KEY_FILE), "--host", "127.0.0.1"]
    environment = launch.private_environment(tmp_path / "home", {})
    with deployment.without("south"), launch.running(command, environment, tmp_path / "log"):
        with control(deployment.coordinator) as link:
            wait_until(lambda: all(each.online for each in link.nodes()))
        deployment.flwr_run(tmp_path / "app")
    assert mark.exists()
