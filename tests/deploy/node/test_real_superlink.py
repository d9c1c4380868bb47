"""Nodes as processes at Flower's real SuperLink, one of them on a stock SuperNode."""

import json
import os
import subprocess
import sys
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import httpx
import numpy as np
import pandas as pd
import pytest

from flwr_vertical_gmm import Policy
from flwr_vertical_gmm.deploy.local.federation import LocalFederation
from flwr_vertical_gmm.deploy.node import link as node_link
from flwr_vertical_gmm.deploy.node.config import DataConfig
from flwr_vertical_gmm.deploy.node.folder import KEY_FILE, NodeFolder
from flwr_vertical_gmm.deploy.node.link import Link, LinkError
from flwr_vertical_gmm.federation.runtime import launch
from flwr_vertical_gmm.forecasting.forecast_file import read_forecast
from flwr_vertical_gmm.settings.layout import iso
from tests.deploy.node.farms import HOUR, NAMES, RELEASED, vgmm

pytestmark = pytest.mark.slow
MAIN = "from flwr_vertical_gmm.cli.main import main; main()"
NOW = int(time.time()) // HOUR * HOUR


def coordinator(federation, command, *arguments):
    words = [sys.executable, "-c", MAIN, "coordinator", command, federation.coordinator.path]
    done = subprocess.run([*words, *arguments], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr


def forecast(federation, issue_time):
    coordinator(federation, "forecast", "--from", iso(issue_time), "--until", iso(issue_time))


@pytest.fixture(scope="module")
def federation(tmp_path_factory):
    work, data = tmp_path_factory.mktemp("real"), dict.fromkeys(NAMES)
    for name in NAMES[:3]:
        table = pd.read_csv(RELEASED / name / "output.csv")
        table["time"] = [iso(time) for time in NOW - HOUR * np.arange(len(table), 0, -1)]
        table.to_csv(work / f"{name}.csv", index=False)
        data[name] = DataConfig(str(work / f"{name}.csv"), 60)
    with LocalFederation(work, data, Policy()) as federation:
        federation.start_all()
        layout = "--stage", "arcsine", "--lags", "2", "--horizons", "1", "--components", "1"
        coordinator(federation, "fit", *layout, "--train-until", iso(NOW - 12 * HOUR))
        yield federation


def test_check_asks_for_admission_and_leaves_a_running_node_alone(federation, tmp_path):
    north = federation.nodes["north"]
    assert "ready to start" in vgmm("check", north.path).output
    stranger = NodeFolder.create(tmp_path / "x", "x", north.authority, north.config)
    assert "has not admitted this node" in str(vgmm("check", stranger.path).exception)
    with closing(Link(north.address, north.authority, north.key)) as twin:  # noqa: SIM117
        with pytest.raises(LinkError, match="online already"), twin.online():
            pass
    status = json.loads(vgmm("status", north.path, "--json").output)
    assert status["connected"] and status["counts"]["disconnections"] == 0


@pytest.mark.parametrize(("error", "word"), [(30, "fast"), (-400, "slow")])
def test_a_wrong_clock_is_named(federation, monkeypatch, error, word):
    north = federation.nodes["north"]
    signer = sys.modules[node_link.flower.NodeAuthHttpInterceptor.__module__]
    monkeypatch.setattr(signer, "now", lambda: datetime.now(UTC) + timedelta(seconds=error))
    clock = SimpleNamespace(time=lambda: time.time() + error, monotonic=time.monotonic)
    monkeypatch.setattr(node_link, "time", clock)
    assert f" s {word} by the coordinator's" in str(vgmm("check", north.path).exception)


def test_a_node_serves_its_metrics(federation, tmp_path):
    east, port = federation.nodes["east"], launch.free_port()
    launch.stop(federation.processes.pop(east.path))
    command = [sys.executable, "-c", MAIN, "node", "start", str(east.path), "--metrics", str(port)]
    running = launch.running(command, dict(os.environ), federation.log_of(east))
    federation.processes[east.path] = federation.enter_context(running)
    federation.wait_until_online()
    forecast(federation, NOW - 2 * HOUR)
    with httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False) as web:
        assert web.get("/health").status_code == 200
        assert "vgmm_node_forecasts_total 1.0" in web.get("/metrics").text
    assert f"Forecast written for {iso(NOW - 2 * HOUR)}." in federation.log_of(east).read_text()


def test_our_client_app_runs_on_a_stock_supernode(federation, tmp_path):
    north = federation.nodes["north"]
    launch.stop(federation.processes.pop(north.path))
    command = [
        *("flower-supernode", "--superlink", str(north.address)),
        *("--root-certificates", str(north.authority)),
        *("--auth-supernode-private-key", str(north.path / KEY_FILE)),
        *("--host", "127.0.0.1", "--port", str(launch.free_port())),
        *("--node-config", f"folder='{north.path}'"),
    ]
    running = launch.running(command, launch.private_environment(tmp_path, {}), tmp_path / "log")
    federation.processes[north.path] = federation.enter_context(running)
    federation.wait_until_online()
    forecast(federation, NOW - HOUR)
    assert read_forecast(north.farms["north"].forecast_file).issue_times[-1] == NOW - HOUR
