"""An owner of several farms in real processes, through a broken file and a new farm."""

import pytest

from flwr_vertical_gmm import Policy
from flwr_vertical_gmm.deploy.coordinator.records import Served
from flwr_vertical_gmm.settings.layout import iso
from tests.deploy.parties import FARMS, Deployment

pytestmark = pytest.mark.slow
OWNERS = {"east": "company", "north": "company"}


def test_a_node_serves_its_farms_through_a_broken_file_and_takes_in_a_new_one(tmp_path):
    deployment = Deployment(tmp_path, 3600, Policy.accepting("blind"), OWNERS, ["helper"])
    node, first, second = deployment.nodes["company"], deployment.end, deployment.end + 3600

    def forecast(time):
        return deployment.run("forecast", "--from", iso(time), "--until", iso(time))

    with deployment.federation:
        deployment.federation.start_all()
        with deployment.fitting("--components", 1) as fit:
            assert "Model: 4 farms of 3 owners" in fit.finish()
        assert "served to 4 of 4 farms" in forecast(first)

        (tmp_path / "east.csv").write_text("time,power\nnever,4711\n")
        said = forecast(second)
        assert "served to 3 of 4 farms" in said and "'east' was left out" in said
        assert "4711" not in said
        assert [each.absent for each in Served.load(deployment.coordinator.path).owed] == [["east"]]
        assert deployment.issue_times("north") == [iso(first), iso(second)]
        deployment.export("east")
        deployment.run("forecast", "--until", iso(second))
        assert deployment.issue_times("east") == [iso(first), iso(second)]

        deployment.table["new"] = deployment.table["east"].shift(5).bfill()
        deployment.export("new")
        with (node.path / "node.toml").open("a") as file:
            file.write(f"[farms.new]\nfile = '{tmp_path / 'new.csv'}'\nread.unit = 'MW'\n")
        said = deployment.run("refit", "--train-until", iso(first))
        assert "The farms have changed" in said and "Model: 5 farms of 3 owners" in said
        assert "served to 5 of 5 farms" in forecast(second + 3600)
        assert "company  (east, new, north)" in "\n".join(deployment.status().lines())
    assert list(deployment.model(FARMS[0]).owners) == sorted([*FARMS, "new"])
    assert (node.output / "farms" / "new" / "forecast.csv").exists()
