"""A simulation whose owners have several farms, from the command to the page."""

import html
import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from flwr_vertical_gmm import (
    FarmHolding,
    FarmModel,
    FederationError,
    InputError,
    backtest,
    simulate,
)
from flwr_vertical_gmm.cli.main import app
from flwr_vertical_gmm.report.page import read_run
from flwr_vertical_gmm.settings.parsing import from_run_config
from tests.forecasting.plain_fit import make_farms

FARMS = [f"synthetic_0{number}" for number in range(1, 6)]
ACME = "<b>Acme & [red]Co/.."
OWNERS = dict(zip(FARMS, [ACME, FARMS[1], ACME, FARMS[3], FARMS[3]], strict=True))
QUICK = {"data.farms": 5, "data.days": 20, "layout.stage": "arcsine", "layout.lags": 1}
QUICK |= {"layout.horizons": "1", "model.n_components": 1}
POOLED = QUICK | {"protocol.name": "pooled"}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The folder of results, and what the command printed."""
    folder = tmp_path_factory.mktemp("owners")
    pd.Series(OWNERS, name="owner").rename_axis("farm").to_csv(folder / "owners.csv")
    options = [
        "--farms",
        "5",
        "--days",
        "20",
        "--stage",
        "arcsine",
        "--lags",
        "1",
        "--horizons",
        "1",
        "--components",
        "1",
    ]
    options += ["--forecast-noise", "0", "--owners", str(folder / "owners.csv")]
    done = CliRunner().invoke(app, ["simulate", *options, "--out", str(folder / "out")])
    assert done.exit_code == 0, done.output
    return folder / "out", " ".join(done.output.split())


def test_each_owner_is_one_node_and_each_farm_gets_its_files(run):
    out, printed = run
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["owners"], summary["helpers"]) == (OWNERS, ["helper 1"])
    assert set(summary["bytes"]) == {*OWNERS.values(), "helper 1"}
    assert "a helper with no data joins the 3 owners" in printed
    assert "independent parties must run the helpers" in printed
    assert sorted(path.name for path in (out / "farms").iterdir()) == FARMS
    for farm in FARMS:
        assert FarmModel.load(out / "farms" / farm / "model.npz").name == farm


def test_the_table_and_the_page_lead_with_the_gain_over_the_own_fleet(run):
    out, printed = run
    cards, page = read_run(out)[1], (out / "report.html").read_text(encoding="utf-8")
    assert [card.sisters for card in cards] == [[FARMS[2]], [], [FARMS[0]], [FARMS[4]], [FARMS[3]]]
    for card in cards:
        scores = card.overall
        assert (scores.own_fleet == scores.alone) == (not card.sisters)
        assert f"{scores.over_own_fleet} {scores.over_alone}" in printed
        assert f'strong">{scores.over_own_fleet}<' in page
    mean = np.mean([card.overall.over_own_fleet.share for card in cards])
    for text in (printed, page):
        assert f"own farms, joining cuts forecast error by {100 * mean:.1f} %" in text
    assert ACME in printed and ACME not in page and html.escape(ACME) in page
    assert "Owner, helped by" in page and page.count('<td class="own">') == 3


@pytest.mark.slow
@pytest.mark.parametrize("given", ["as a file", "in Python"])
def test_flowers_runtime_gives_the_same_scores(run, tmp_path, given):
    config = QUICK | {"protocol.forecast_noise": 0.0, "runtime.name": "flower"}
    if given == "as a file":
        config["data.owners"] = str(run[0].with_name("owners.csv"))
    owners = OWNERS if given == "in Python" else None
    assert simulate(from_run_config(config), tmp_path, owners=owners)["owners"] == OWNERS
    for found, expected in zip(read_run(tmp_path)[1], read_run(run[0])[1], strict=True):
        assert found.overall.own_fleet.pinball == pytest.approx(expected.overall.own_fleet.pinball)
        assert found.overall.joint.pinball == pytest.approx(expected.overall.joint.pinball, 1e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_backtest_adds_the_owners_columns_and_keeps_the_others_meaning():
    farms = make_farms(600, names="abc")
    times = pd.to_datetime(farms[0].times, unit="s", utc=True)
    table = pd.DataFrame({farm.name: farm.power for farm in farms}, times)
    settings = from_run_config(POOLED | {"data.farms": 3})
    single, owned = (backtest(table, settings, owners=k).scores for k in (None, {"c": "b"}))
    released = ["farm", "horizon", "rows", "loss", "loss_alone", "loss_persistence", "gain"]
    pd.testing.assert_frame_equal(owned.iloc[:, :7], single[released])
    assert single["gain_own_fleet"].equals(single["gain"])
    assert owned["owner"].tolist() == ["a", "b", "b"]
    np.testing.assert_allclose(owned["gain_own_fleet"], 1 - owned["loss"] / owned["loss_own_fleet"])
    assert owned["gain_own_fleet"][2] < owned["gain"][2] / 2


@pytest.mark.parametrize("method", ["table", "current", "receive"])
@pytest.mark.parametrize(
    ("fault", "raised"), [(InputError, InputError), (KeyError, FederationError)]
)
def test_a_farm_that_its_node_goes_without_is_an_error_with_its_cause(
    tmp_path, monkeypatch, method, fault, raised
):
    working = getattr(FarmHolding, method)

    def faulty(self, *arguments):
        if self.forecast_file.parent.name == FARMS[2]:
            raise fault("the meter is broken")
        return working(self, *arguments)

    monkeypatch.setattr(FarmHolding, method, faulty)
    with pytest.raises(raised, match="the meter is broken"):
        simulate(from_run_config(POOLED), tmp_path / "out", owners=OWNERS)
    assert not (tmp_path / "out").exists()
