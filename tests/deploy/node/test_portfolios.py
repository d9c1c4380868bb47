"""A deployed node's consent to portfolios, what it makes of totals, and its availability."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flwr_vertical_gmm import Portfolio, ReadOptions
from flwr_vertical_gmm.deploy.cards import NodeCard
from flwr_vertical_gmm.deploy.node.responder import Responder
from flwr_vertical_gmm.deploy.node.sql.settings import QueryConfig, TableConfig
from flwr_vertical_gmm.deploy.node.sql.sink import Mirrors
from flwr_vertical_gmm.deploy.node.status import NodeStatus
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.node.agreements import Agreements
from flwr_vertical_gmm.forecasting.forecast_file import read_as_written, read_forecast, read_since
from flwr_vertical_gmm.forecasting.scoring.scorecard import TotalCard
from flwr_vertical_gmm.settings.layout import iso
from tests.deploy.node.farms import HOUR, NAMES, NEXT, vgmm

BOOK = "portfolio,farm\nbook,north\nbook,east\nbook,south\n"
FROZEN = Path(__file__).parents[2] / "fixtures" / "portfolios"


def agree(farms, name, *more, table=BOOK, receiver="helper"):
    (file := farms.folder / "book.csv").write_text(table)
    done = vgmm("agree", farms.folder / name, file, "--receiver", receiver, *more)
    return " ".join(f"{done.output} {done.exception or ''}".split())


def test_an_owner_is_told_what_it_gives_away_and_nothing_changes_unless_it_agrees(farms):
    said = agree(farms, "north")
    assert "3 owners, 'east', 'north', 'south', with 33%" in said and "Warning" not in said
    assert "Nothing was changed" in said and farms.node().portfolios() == {}
    assert "Agreed" in agree(farms, "north", "--yes")
    assert (
        "Portfolio 'book' of 3 farms, for 'helper'" in vgmm("check", farms.folder / "north").output
    )
    assert "ends the node's part in 'book'" in agree(
        farms, "north", table=BOOK.replace("book", "b")
    )
    assert vgmm("withdraw", farms.folder / "north", "book").exit_code == 0
    assert farms.node().portfolios() == {}


@pytest.mark.parametrize(
    ("table", "receiver", "words"),
    [
        (BOOK, "east", "together with just one other owner"),
        (BOOK + "rest,east\nrest,south", "helper", "would stand in is you alone"),
        (BOOK, "nobody", "not in the roster"),
        (BOOK + "book,West", "helper", "model has no farm 'West'"),
        ("portfolio,farm\nrest,east", "helper", "No portfolio is for 'north'"),
    ],
)
def test_a_small_group_and_a_portfolio_that_cannot_run_are_named(farms, table, receiver, words):
    assert words in agree(farms, "north", table=table, receiver=receiver)


def test_an_owner_with_most_of_the_capacity_is_named(farms):
    (sizes := farms.folder / "sizes.csv").write_text(
        "farm,capacity_mw\nnorth,10\neast,80\nsouth,10"
    )
    assert "'east' has 80% of the weighted" in agree(farms, "north", "--capacities", sizes)


def test_a_total_reaches_the_receivers_file_table_status_and_metrics(farms):
    (url := farms.folder / "north" / "url").write_text("sqlite:///out.db")
    url.chmod(0o600)
    farms.configure(scenarios=4)
    for name in ("north", "east"):
        agree(farms, name, "--yes", receiver="north")
    config, problem = TableConfig("forecast", "file:url"), farms.logbook.total_table_problem
    with Mirrors(config, url.parent, problem, totals=True) as totals:
        farms.responders["north"] = Responder(farms.node(), farms.logbook, None, totals)
        assert "'south' has not agreed" in farms.forecast().withheld["book"]
        (fault,) = NodeStatus.of(farms.node(), farms.logbook.snapshot()).problems
        assert f"No total 'book' for {iso(NEXT)}: 'south' has not agreed" in fault
        agree(farms, "south", "--yes", receiver="north")
        assert farms.forecast(NEXT + HOUR).totals == ["book"]
    folder, status = (
        farms.node().total_folder("book"),
        NodeStatus.of(farms.node(), farms.logbook.snapshot()),
    )
    rows = read_forecast(folder / "forecast.csv")
    with closing(sqlite3.connect(url.with_name("out.db"))) as database:
        stored = database.execute("SELECT portfolio, q50 FROM forecast_totals").fetchall()
    assert stored == [("book", pytest.approx(each)) for each in rows.values[:, 9]]
    assert read_as_written(folder / "scenarios.csv").values.shape == (len(stored), 4)
    assert status.problems == [] and status.document()["totals"]["book"]["newest"] == iso(
        NEXT + HOUR
    )
    assert {e.name: e.value for e in status.observation().metrics}["node_totals_missed"] == 1
    assert (
        f"given to 'north' up to {iso(NEXT + HOUR)}" in vgmm("status", farms.folder / "east").output
    )


def test_the_receiver_is_never_guessed_and_its_flag_never_ignored(farms):
    (file := farms.folder / "book.csv").write_text(BOOK)
    done = vgmm("agree", farms.folder / "north", file, "--yes")
    assert "names no receiver for 'book'" in str(done.exception)
    named = "portfolio,farm,receiver\nbook,north,east"
    assert "names another receiver" in agree(farms, "north", "--yes", table=named)
    assert farms.node().portfolios() == {}


def test_a_member_misses_only_the_times_that_it_has_not_given_to(farms):
    for name in ("north", "east", "south"):
        agree(farms, name, "--yes")
    agree(farms, "helper")
    assert farms.forecast().totals == ["book"]
    vgmm("withdraw", farms.folder / "south", "book")
    for time in (NEXT, NEXT + HOUR):
        assert "or has withdrawn" in farms.forecast(time).withheld["book"]
    assert list(farms.logbook.snapshot().totals["book"].missed) == [NEXT + HOUR]


def test_an_owners_total_of_one_farm_is_that_farms_forecast(farms):
    assert vgmm("agree", farms.folder / "north").exit_code == 0
    farms.forecast()
    total = read_forecast(farms.node().total_folder("north") / "forecast.csv")
    own = read_since(farms.farm().forecast_file, NEXT - 1)
    np.testing.assert_allclose(total.values, own.values, atol=0.005 * own.values.max())


def test_the_remedy_for_an_unclear_schedule_works_on_a_node(farms):
    (farms.folder / "north" / "outages.csv").write_text(
        "start,end,available_mw\n01/02/2024 06:00Z,03/02/2024 06:00Z,0"
    )
    farms.configure_data(availability="outages.csv")
    with pytest.raises(InputError, match=r"day_first = true under \[data.availability_read\]"):
        farms.source().whole()
    farms.configure_data(availability_read=ReadOptions(day_first=True))
    assert iso(farms.source().whole().farms[0].availability.starts[0]) == "2024-02-01T06:00:00Z"


def test_a_scenario_file_that_is_spoiled_costs_nobody_a_forecast(farms, caplog):
    farms.configure(scenarios=4)
    farms.farm().forecast_file.with_name("scenarios.csv").write_text("mine\n")
    assert len(farms.forecast().present) == len(NAMES)
    assert "scenarios of 'north' could not be written" in caplog.text


def test_a_schedule_is_read_for_each_forecast_and_a_broken_one_leaves_the_last(farms):
    file = farms.folder / "north" / "outages.csv"
    farms.configure_data(availability="outages.csv")
    texts = "start,end,available_mw", f"start,end,available_mw\n{iso(NEXT)},,0", "start,end\nx,4711"
    for hour, text in enumerate(texts):
        file.write_text(text)
        farms.configure(scenarios=hour)  # A new node.toml must not make it forget.
        farms.forecast(NEXT + hour * HOUR)
    highest = pd.read_csv(farms.farm().forecast_file).groupby("issue_time")["q95"].max()
    assert (highest.iloc[-3:] > 0).tolist() == [True, False, False]
    assert "The availability cannot be read" in " ".join(farms.log) and "4711" not in " ".join(
        farms.log
    )


def test_a_schedule_can_come_from_a_query(farms):
    with closing(sqlite3.connect(farms.folder / "north" / "scada.db")) as database, database:
        database.execute("CREATE TABLE outages (start_time, end_time, available_mw)")
        database.execute("INSERT INTO outages VALUES (?, NULL, 0)", [iso(NEXT)])
    (url := farms.folder / "north" / "url").write_text("sqlite:///scada.db")
    url.chmod(0o600)
    query = QueryConfig("SELECT start_time, end_time, available_mw FROM outages", "file:url")
    farms.configure_data(availability_sql=query)
    assert farms.source().recent(NEXT).availability.starts.tolist() == [NEXT]
    assert "Availability: 1 listed, 1 not yet ended" in vgmm("check", farms.folder / "north").output


def test_a_guests_role_is_signed_on_its_card(tmp_path):
    assert vgmm("init", tmp_path / "t", "--name", "trader", "--guest").exit_code == 0
    (path,) = tmp_path.glob("t/roster/*.json")
    assert NodeCard.load(path).card.guest
    path.write_text(path.read_text().replace('"guest": true', '"guest": false'))
    with pytest.raises(InputError, match="is not the card"):
        NodeCard.load(path)


def test_the_first_version_of_each_file_stays_readable(tmp_path):
    folder = shutil.copytree(FROZEN, tmp_path / "copy")
    (agreement,) = Agreements(folder).load().values()
    assert agreement.portfolio == Portfolio("book", {"a": 1, "b": 0.5}, "trader")
    assert ([each.name for each in agreement.beside], agreement.after) == (["rest"], 3600)
    card = TotalCard.load(folder / "scores.json")
    assert (card.weights, card.overall.rows, card.scenarios.count) == ({"a": 1, "b": 0.5}, 2, 3)
    assert read_as_written(folder / "scenarios.csv").values.shape == (3, 3)
    assert NodeCard.load(folder / "guest.json").card.guest
