"""The operator's first page: its commands, run in one shell as a reader would run them."""

import json
import re
import socket
from contextlib import suppress

import pandas as pd
import pytest
from typer.testing import CliRunner

from flwr_vertical_gmm.cli.main import app
from flwr_vertical_gmm.federation.runtime import launch
from tests.manual.pages import CHECKOUT, follow

pytestmark = pytest.mark.slow

PAGE, ADDRESS = "docs/deployment.md", "127.0.0.1:9092"
NODES = {f"synthetic_0{k}": name for k, name in enumerate(["west", "moor", "hill", "east"], 1)}
JUNE = 673  # Issue times


def free_pair_of_ports():
    """The coordinator also takes the port after its own."""
    for _ in range(100):
        port = launch.free_port()
        with suppress(OSError, OverflowError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port + 1))
            return port
    pytest.fail("No two adjacent ports are free.")


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    text = (CHECKOUT / PAGE).read_text(encoding="utf-8")
    assert set(re.findall(r"--address (\S+)", text)) == {ADDRESS}
    return follow(PAGE, tmp_path_factory, replacing={ADDRESS: f"127.0.0.1:{free_pair_of_ports()}"})


def medians(folder):
    return pd.read_csv(folder / "forecast.csv", index_col=["issue_time", "horizon"])["q50"]


def test_it_works_as_written(page):
    page.assert_it_works_as_written()


def test_the_gain_is_that_on_the_page(page):
    printed = page.output_of("vgmm node report")
    found, shown = (float(re.search(r"error by (\S+) %", e)[1]) for e in (printed, page.text))
    # The secret noise gives a gain a standard deviation of 0.6 points. This is five of those.
    assert found == pytest.approx(shown, abs=3)
    assert not re.search("Warning|Suspicious:\n", printed)
    assert "<svg" in (page.folder / "east.html").read_text(encoding="utf-8")


def test_each_node_gets_a_simulations_forecasts_but_for_noise(page, monkeypatch):
    monkeypatch.chdir(page.folder)
    simulate = (
        "simulate fleet/hourly.csv --unit MW --capacities fleet/capacities.csv "
        "--components 1 --blur 0.2 --test-from 2023-06-01 --out results"
    )
    result = CliRunner().invoke(app, simulate.split())
    assert result.exit_code == 0, result.output
    capacities = pd.read_csv("fleet/capacities.csv", index_col=0)["capacity_mw"]
    for farm, node in NODES.items():
        deployed = medians(page.folder / node / "output").sort_index()[:"2023-07"]
        simulated = medians(page.folder / "results/farms" / farm)
        assert len(deployed) == JUNE * 3
        deployed, simulated = deployed.unstack(), simulated[deployed.index].unstack()
        apart, an_hour_off = deployed - simulated, deployed - simulated.shift()
        # Each issue time has noise of its own, which averages away.
        assert apart.rolling(12).mean().abs().mean().mean() < 0.03 * capacities[farm]
        assert apart.abs().mean().mean() < 0.75 * an_hour_off.abs().mean().mean()


def test_the_refused_fits_leave_one_model_of_one_component(page):
    assert json.loads((page.folder / "hub/summary.json").read_text())["n_components"] == 1
    assert page.output_of("vgmm node check").count("A fit of") == 1
    assert not list((page.folder / "hub").rglob("*.npz"))


def test_the_service_forecasts_from_the_row_that_was_added(page):
    for farm, node in NODES.items():
        hour = pd.read_csv(page.folder / f"fleet/farms/{farm}.csv").iloc[-1, 0]
        assert hour > "2023-07"
        assert medians(page.folder / node / "output")[hour].index.tolist() == [1, 3, 6]


def test_all_six_programs_stop(page):
    for name in ("hub", "service", *NODES.values()):
        assert (page.folder / f"{name}.log").read_text().rstrip().endswith("Stopped.")
