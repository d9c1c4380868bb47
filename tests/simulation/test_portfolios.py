"""A backtest with everything that an analyst asks for, from the command and from Python."""

import json
import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from flwr_vertical_gmm import FarmModel, InputError, Portfolio, backtest, simulate
from flwr_vertical_gmm.cli.main import app
from flwr_vertical_gmm.data.datasets.synthetic import START, synthetic_farm
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.forecasting.forecast_file import COLUMNS
from flwr_vertical_gmm.forecasting.scoring.scorecard import TotalCard
from flwr_vertical_gmm.settings.layout import iso, seconds
from flwr_vertical_gmm.settings.parsing import settings_from

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FARMS = {name: synthetic_farm(k, 30, 0) for k, name in enumerate("abc")}
TIMES = pd.to_datetime(FARMS["a"].times, unit="s", utc=True)
# In kW, so that whatever is to be in MW must be converted.
TABLE = pd.DataFrame({f"{name} (kW)": 1000 * farm.power for name, farm in FARMS.items()}, TIMES)
CAPACITIES = {name: farm.capacity for name, farm in FARMS.items()}
STOP = TIMES[24 * 26], TIMES[24 * 27]
SMALL = {
    "layout": {"lags": 1, "horizons": [1, 2], "stage": "arcsine"},
    "model": {"n_components": 1},
}
QUANTILES, QUIET = list(COLUMNS[3:]), Listener(on_round=lambda _: None)
OPTIONS = ["--farms", "4", "--days", "30", "--lags", "1", "--horizons", "1,2", "--stage", "arcsine"]


@pytest.fixture(scope="module")
def result():
    table = TABLE.copy()
    table.loc[STOP[0] : STOP[1] - pd.Timedelta("1h"), "a (kW)"] = 0
    data = {"scenarios": 30, "cost_short": 30, "cost_long": 10, "export_baselines": True}
    return backtest(
        table,
        settings_from(SMALL | {"data": data | {"refit_every": 3, "refit_window": 20}}),
        capacities=CAPACITIES,
        owners={"a": "Acme", "b": "Acme"},
        portfolios=pd.DataFrame({"portfolio": "book", "farm": [*"abc"], "weight": [1, 1, 0.5]}),
        availability=pd.DataFrame(
            [("a", *STOP, 0)], columns=["farm", "start", "end", "available_mw"]
        ),
    )


def test_a_total_is_in_megawatts_and_comes_with_its_outcome(result):
    book = result.totals.query("portfolio == 'book' and horizon == 1").set_index("target_time")
    expected = pd.Series(
        sum(w * FARMS[k].power for k, w in zip("abc", [1, 1, 0.5], strict=True)), TIMES
    )
    later = book.index[(book.index > STOP[1]) & (book.index <= TIMES[-1])]
    np.testing.assert_allclose(book.loc[later, "outcome"], expected[later])
    assert abs(book["q50"] - book["outcome"]).mean() < 0.1 * book["q95"].max()
    scores = result.total_scores.query("portfolio == 'book'")
    assert (scores["coverage_added"] > scores["coverage_independent"]).all()


def test_an_owners_fleet_has_the_sums_of_its_farms_scenarios_within_what_is_available(result):
    paths = result.scenarios.set_index(["target_time", "horizon"])
    a, b, fleet = (
        paths.query(each).filter(regex=r"^s\d")
        for each in ("farm == 'a'", "farm == 'b'", "portfolio == 'Acme'")
    )
    np.testing.assert_allclose(fleet, a + b, atol=0.4)  # Each has four digits.
    assert a.shape[1] == 30 and 1 < a.max().max() <= CAPACITIES["a"]
    assert not a.sort_index().loc[STOP[0] : STOP[1] - pd.Timedelta("1h")].any().any()


def test_the_cost_is_that_of_bidding_the_exported_quantile_for_a_year(result):
    rows = result.forecasts.query("farm == 'c' and horizon == 2").set_index("issue_time")
    scores = result.scores.query("farm == 'c' and horizon == 2").iloc[0]
    for method, column in (("joint", "cost"), ("alone", "cost_alone")):
        own = result.baselines.query(f"farm == 'c' and horizon == 2 and method == '{method}'")
        errors = (rows["outcome"] - own.set_index("issue_time")["q25"]).dropna() / 1000
        assert scores[column] == pytest.approx(
            8760 * np.maximum(10 * errors, -30 * errors).mean(), 1e-4
        )
    assert (own["q05"] <= own["mean"]).all() and (own["mean"] <= own["q95"] + 2000).all()


def test_refits_follow_the_schedule_and_every_time_is_forecast_once(result):
    (refit,) = result.summary["refits"]
    assert seconds(refit["end"]) == START + 27 * 86_400 == seconds(refit["start"]) + 20 * 86_400
    assert result.forecasts.groupby(["farm", "horizon"]).size().tolist() == [6 * 24] * 6


def test_with_refits_no_baseline_has_seen_its_outcomes(tmp_path):
    """The last refit has rows of a farm that has changed, which the first baselines must lack."""
    losses = []
    for every in (None, 3):
        data = {"farms": 2, "days": 30, "refit_every": every, "export_baselines": True}
        settings = settings_from(SMALL | {"data": data, "protocol": {"name": "pooled"}})
        simulate(settings, out := tmp_path / str(every), listener=QUIET)
        table = pd.read_csv(out / "farms/synthetic_02/baselines.csv").set_index(
            ["issue_time", "method"]
        )
        losses.append(table.sort_index()[QUANTILES])
        assert json.loads((out / "farms/synthetic_02/scores.json").read_text())["in_training"] == 0
    assert FarmModel.load(out / "farms/synthetic_02/model.npz").layout.end == iso(
        START + 27 * 86_400
    )
    changed = (abs(losses[0] - losses[1]) > 1e-4).any(axis=1).groupby(level=[0, 1]).any().unstack()
    before = changed.index < iso(START + 27 * 86_400)
    assert not changed[before].any().any() and changed[~before].any().all()


def test_a_farm_that_has_no_rows_for_the_last_refit_keeps_its_earlier_scores():
    table = TABLE.copy()
    table.iloc[24 * 17 :, 0] = np.nan
    data = {"test_from": iso(START + 15 * 86_400), "refit_every": 10, "refit_window": 8}
    settings = settings_from(SMALL | {"layout": {"horizons": [1]}, "data": data})
    scores = backtest(
        table, settings, capacities=CAPACITIES, owners=dict.fromkeys("ab", "A")
    ).scores
    assert scores["rows"].tolist() == [47, 359, 359]


@pytest.mark.slow
@pytest.mark.parametrize("runtime", ["embedded", "local", "flower"])
def test_the_command_gives_totals_and_keeps_their_names_text(tmp_path, runtime):
    name = "../<b>[red]"
    (tmp_path / "book.csv").write_text(
        "portfolio,farm\n" + "".join(f"{name},Synthetic 0{k}\n" for k in "123")
    )
    (tmp_path / "stop.csv").write_text(
        f"farm,start,end,available_mw\nsynthetic_01,{iso(STOP[0].timestamp())},,0"
    )
    more = ["--portfolios", tmp_path / "book.csv", "--availability", tmp_path / "stop.csv"]
    more += ["--scenarios", 5, "--refit-every", 3, "--cost-short", 2, "--cost-long", 1]
    line = ["simulate", *OPTIONS, *more, "--runtime", runtime, "--out", tmp_path / "out"]
    done = CliRunner().invoke(app, list(map(str, line)))
    assert done.exit_code == 0, done.exception
    (scores,) = tmp_path.glob("out/portfolios/*/scores.json")
    card, page = TotalCard.load(scores), (tmp_path / "out/report.html").read_text()
    assert (card.name, card.receiver, card.forecasts, card.scenarios.count) == (
        name,
        "receiver",
        288,
        5,
    )
    assert name in done.output and "<b>" not in page
    assert page.index(
        "less error than its farms" if card.overall.over_added.share > 0 else "more error"
    ) < page.index("<table")
    assert all(f'id="{each}"' in page for each in ("totals", "costs", "scenarios"))
    assert pd.read_csv(tmp_path / "out/farms/synthetic_01/forecast.csv")["q95"].iloc[-1] == 0


@pytest.mark.parametrize(
    ("portfolios", "groups", "words"),
    [
        ([Portfolio("x", {"nobody": 1})], {}, "has the farm 'nobody'"),
        ([Portfolio(e, {"synthetic_01": 1}) for e in "xX"], {}, "same name"),
        (
            [Portfolio("x", {"synthetic_01": 1}, "y")],
            {"protocol": {"name": "pooled"}},
            "Use the protocol blind",
        ),
        (None, {"data": {"refit_window": 9}}, "needs --refit-every"),
        (None, {"data": {"cost_short": 9}}, "both --cost-short and --cost-long"),
        (None, {"data": {"scenarios": -1}}, "scenarios cannot be"),
    ],
)
def test_a_faulty_request_stops_before_the_fit(tmp_path, portfolios, groups, words):
    with pytest.raises(InputError, match=words):
        simulate(settings_from(groups), tmp_path / "out", portfolios=portfolios)
    assert not (tmp_path / "out").exists()


def test_a_users_own_folder_of_portfolios_is_never_replaced(tmp_path):
    (tmp_path / "portfolios").mkdir()
    (tmp_path / "portfolios/book.csv").write_text("portfolio,farm\nx,synthetic_01")
    settings = settings_from({"data": {"portfolios": str(tmp_path / "portfolios/book.csv")}})
    with pytest.raises(InputError, match="no earlier result"):
        simulate(settings, tmp_path, overwrite=True)


@pytest.mark.parametrize("layout", [{"leads": "30min,1h"}, {"step": 1800}])
def test_the_farm_whose_step_blocks_a_finer_horizon_is_named(tmp_path, layout):
    for name, step in (("fine", "30min"), ("coarse", "1h")):
        times = pd.date_range("2024-01-01", periods=99, freq=step, tz="UTC")
        pd.DataFrame({name: np.arange(99) % 7}, times).to_csv(
            tmp_path / f"{name}.csv", index_label="time"
        )
    with pytest.raises(InputError, match=r"steps: 'coarse' has 3600 s\. "):
        simulate(
            settings_from({"data": {"source": str(tmp_path)}, "layout": layout}), tmp_path / "out"
        )


@pytest.mark.slow
def test_the_manuals_reserve_covers_99_percent_of_the_later_falls(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/portfolios.md").read_text()
    monkeypatch.chdir(tmp_path)
    Path("example.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    found, farms = runpy.run_path("example.py"), [synthetic_farm(k, 365, 0) for k in range(4)]
    assert found["capacities"] == {farm.name: farm.capacity for farm in farms}
    total = sum(farm.power for farm in farms)[farms[0].times >= found["model"].layout.end_time]
    assert np.mean(-np.diff(total) <= found["reserve"]) == pytest.approx(0.99, abs=0.005)


@pytest.mark.slow
def test_the_new_zealand_total_is_sharp_and_covers_nine_in_ten(real_data, tmp_path):
    data = {
        "source": str(real_data / "nz/hourly.csv"),
        "capacities": str(real_data / "nz/capacities.csv"),
    }
    settings = settings_from(
        {"data": data | {"test_from": "2024-01-01"}, "model": {"n_components": 1}}
    )
    farms = pd.read_csv(data["capacities"])["farm"]
    simulate(
        settings, tmp_path, listener=QUIET, portfolios=[Portfolio("all", dict.fromkeys(farms, 1))]
    )
    card = TotalCard.load(tmp_path / "portfolios/all/scores.json")
    for each, plain in zip(card.horizons.values(), (0.01083, 0.02455, 0.03757), strict=True):
        assert each.joint.pinball < 1.01 * plain and 0.88 < each.joint.coverage < 0.94
        assert each.added.coverage > 0.98 and each.independent.coverage < 0.82
