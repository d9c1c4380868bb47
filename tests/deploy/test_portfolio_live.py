"""A backtest in real processes, with a guest that is away for a while and catches up."""

import pytest

from flwr_vertical_gmm import Policy
from flwr_vertical_gmm.deploy.coordinator.records import Served
from flwr_vertical_gmm.federation.runtime import launch
from flwr_vertical_gmm.forecasting.forecast_file import read_forecast
from flwr_vertical_gmm.settings.layout import iso
from tests.deploy.node.farms import vgmm
from tests.deploy.parties import FARMS, Deployment

pytestmark = pytest.mark.slow
HOUR = 3600


def test_default_nodes_backtest_and_then_serve_a_guest_that_catches_up(tmp_path):
    deployment = Deployment(tmp_path, HOUR, Policy(trust_coordinator=False), guests=["trader"])
    guest, first = deployment.nodes["trader"], deployment.end - 300 * HOUR
    (book := tmp_path / "book.csv").write_text(
        "portfolio,farm\n" + "".join(f"all,{e}\n" for e in FARMS)
    )
    with deployment.federation:
        deployment.federation.start_all()
        period = "--from", iso(first), "--until", iso(deployment.end), "--refit-every", 10
        said = deployment.run("backtest", *period, "--lags", 1, "--horizons", 1)
        assert "served to 4 of 4 farms: 240" in said and "ledgers do not allow this fit yet" in said
        assert "was trained until" in deployment.run(
            "backtest", "--from", iso(first - HOUR), code=2
        )
        report = vgmm(
            "report",
            deployment.nodes["south"].path,
            "--out",
            tmp_path / "r.html",
            "--cost-short",
            2,
            "--cost-long",
            1,
        )
        assert "a year in imbalance costs" in report.output

        for node in deployment.nodes.values():
            assert vgmm("agree", node.path, book, "--receiver", "trader", "--yes").exit_code == 0
        until = [iso(deployment.end + hours * HOUR) for hours in (1, 2)]
        assert "Totals served: 'all'" in deployment.run("forecast", "--until", until[0])
        launch.stop(deployment.process(guest))
        assert "It got no totals" in deployment.run("forecast", "--until", until[1])
        assert [each.absent for each in Served.load(deployment.coordinator.path).owed] == [
            ["trader"]
        ]
        deployment.federation.start(guest)
        deployment.federation.wait_until_online()
        deployment.run("forecast", "--until", until[1])
        assert Served.load(deployment.coordinator.path).owed == []
    assert (
        list(map(iso, read_forecast(guest.total_folder("all") / "forecast.csv").issue_times))
        == until
    )
    assert not list(guest.path.rglob("*.npz"))
