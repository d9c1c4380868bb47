"""A released node gains a sister farm from the same export. One's fault costs the other nothing."""

import re
import shutil
import sqlite3
import threading
from contextlib import closing
from dataclasses import replace
from queue import SimpleQueue

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from flwr_vertical_gmm import InputError, Policy
from flwr_vertical_gmm.cli.main import app
from flwr_vertical_gmm.deploy.documents import alone
from flwr_vertical_gmm.deploy.node import check
from flwr_vertical_gmm.deploy.node.sql.settings import QueryConfig, TableConfig
from flwr_vertical_gmm.deploy.node.sql.sink import Mirrors
from flwr_vertical_gmm.deploy.node.sql.source import Queries, Query
from flwr_vertical_gmm.deploy.node.status import NodeStatus
from flwr_vertical_gmm.federation.runtime import launch
from flwr_vertical_gmm.forecasting.forecast_file import read_since
from flwr_vertical_gmm.settings.layout import iso
from tests.deploy.node.farms import HOUR, NAMES, NEXT, RELEASED, Farms, vgmm

SISTER = "../ridge"


def export(farms, **changes):
    table = pd.read_csv(RELEASED / "north" / "output.csv", index_col="time")
    noise = np.random.default_rng(0).uniform(0, 9, len(table))
    table = pd.DataFrame({"north": table.power_mw, SISTER: table.power_mw / 2 + noise})
    table.assign(**changes).add_suffix(" (MW)").to_csv(farms.folder / "north" / "output.csv")


def add_sister(farms):
    export(farms)
    farms.configure(farms={SISTER: farms.node().config.data})
    farms.configure(coordinator=f"127.0.0.1:{launch.free_port()}")


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    farms = Farms(tmp_path_factory.mktemp("sisters"))
    add_sister(farms)
    for name in NAMES:  # Five weeks of rows are too few for a second model under the default.
        farms.configure(name, policy=replace(farms.node().config.policy, values_per_equation=2))
    farms.fit()
    return farms.folder


@pytest.fixture
def sisters(farms, fitted):
    for name in NAMES:
        shutil.copytree(fitted / name, farms.folder / name, dirs_exist_ok=True)
        farms.start(name)
    farms.wait_until(farms.now)
    with alone(farms.node().lock, ""):
        yield farms


def issued(farms, name):
    return sorted(set(read_since(farms.node().farms[name].forecast_file, NEXT - 1).issue_times))


def checked(farms):
    lines = []
    check.check(farms.node(), lines.append, lines.append)
    return "\n".join(lines)


def test_an_added_farm_waits_for_the_next_fit_and_is_owed_nothing(farms):
    add_sister(farms)
    farms.wait_until(farms.now)
    assert farms.forecast().served == ["east", "north", "south"]
    farms.wait_until(NEXT + HOUR + 900)
    assert not [line for line in farms.log if "No forecast" in line]
    assert f"Farm {SISTER!r}: The model does not have this farm" in checked(farms)
    assert farms.status()["farms"][SISTER]["in_model"] is False


def test_each_farm_has_its_own_files_status_and_metrics(sisters):
    sisters.forecast(NEXT, NEXT + HOUR, noise=0.1)
    output = sisters.folder / "north" / "output"
    assert (output / "farms" / "%2E.%2Fridge" / "forecast.csv").exists()
    assert issued(sisters, "north") == issued(sisters, SISTER) == [NEXT, NEXT + HOUR]
    status = sisters.status()
    assert (status["healthy"], status["counts"]["forecasts"]) == (True, 4)
    assert (
        status["newest_forecast"] == status["farms"][SISTER]["newest_forecast"] == iso(NEXT + HOUR)
    )
    assert "add to each other" in vgmm("status", sisters.folder / "north").output
    metrics = NodeStatus.of(sisters.node()).observation().metrics
    counted = {each.labels["farm"]: each.value for each in metrics if each.name == "node_forecasts"}
    assert counted == {"north": 2, SISTER: 2}


@pytest.mark.parametrize(("broken", "whole"), [("north", SISTER), (SISTER, "north")])
def test_a_bad_column_stops_its_own_farm_alone_until_it_is_mended(sisters, broken, whole):
    export(sisters, **{broken: "4711 ?"})
    sisters.now = NEXT + HOUR + 120
    outcome = sisters.forecast(noise=0.1)
    assert (list(outcome.failed), outcome.absent) == ([broken], {})
    assert (issued(sisters, whole), issued(sisters, broken)) == ([NEXT], [])
    sisters.wait_until(NEXT + HOUR + 900)
    status = sisters.status()
    assert not status["farms"][whole]["problems"]
    (missed,) = status["missed"]
    assert missed["farm"] == broken and "could not be used" in missed["reason"]
    assert "4711" not in f"{outcome}{status}{sisters.log}"

    export(sisters)
    sisters.forecast(noise=0.1)
    assert issued(sisters, broken) == issued(sisters, whole) == [NEXT]
    assert sisters.status()["healthy"]


def test_check_names_every_farms_problem_at_once(sisters):
    export(sisters, north="?")
    sisters.node().farms[SISTER].model_file.write_text("?")
    with pytest.raises(InputError, match=rf"(?s)Farm 'north': .*csv.*Farm {SISTER!r}: .*model.npz"):
        checked(sisters)


def test_check_tells_what_each_neighbour_can_learn_and_what_the_guard_adds(sisters):
    def figures(least):
        sisters.configure(policy=Policy(min_error_left=least))
        return re.findall(
            r"'(\w+)' has ([\d.]+) from one .* Its guard adds (\w+)", checked(sisters)
        )

    strict = figures(0.9)
    assert sorted(name for name, _, _ in strict) == ["east", "south"]
    assert all(float(left) >= 0.9 and added == "noise" for _, left, added in strict)
    assert {added for _, _, added in figures(0.01)} == {"nothing"}
    assert not figures(0) and "can give away its current values" in checked(sisters)


def test_a_dropped_farm_is_forgotten_and_its_sister_goes_on(sisters):
    sisters.configure(farms={})
    assert SISTER not in sisters.forecast(noise=0.1).served
    sisters.wait_until(NEXT + HOUR + 900)
    assert issued(sisters, "north") == [NEXT]
    status = sisters.status()
    assert status["healthy"] and list(status["farms"]) == ["north"]
    assert "node.toml no longer does" in checked(sisters)


def test_one_table_has_both_farms_rows_and_a_bad_file_holds_up_no_sister(sisters, monkeypatch):
    node, reports, path = sisters.node(), SimpleQueue(), sisters.folder / "forecasts.db"
    monkeypatch.setenv("VGMM_DATABASE_URL", f"sqlite:///{path}")
    sisters.forecast(noise=0.1)

    def mirror():
        with Mirrors(TableConfig("t"), node.path, lambda *said: reports.put(said)) as mirrors:
            sisters.start(mirrors=mirrors)
            problems = dict(reports.get(timeout=60) for _ in range(2))
        with closing(sqlite3.connect(path)) as database:
            return problems, dict(database.execute("SELECT farm, count(*) FROM t GROUP BY farm"))

    whole = node.farms["north"].forecast_file.read_bytes()
    node.farms["north"].forecast_file.write_text("not,a,forecast\n1,2,3\n")
    problems, rows = mirror()
    assert ("cannot be read" in problems["north"], rows) == (True, {SISTER: 2})
    node.farms["north"].forecast_file.write_bytes(whole)
    assert mirror() == ({"north": None, SISTER: None}, {"north": 6, SISTER: 2})


def test_queries_run_side_by_side_and_a_shared_one_once(tmp_path, monkeypatch):
    monkeypatch.setenv("VGMM_DATABASE_URL", f"sqlite:///{tmp_path}/a.db")
    (tmp_path / "a.db").touch()
    both, asked, ask = threading.Barrier(2), [], Query._asked

    def meeting(query, *arguments):
        asked.append(both.wait(10))
        return ask(query, *arguments)

    monkeypatch.setattr(Query, "_asked", meeting)
    shared, dead = QueryConfig("SELECT 7"), QueryConfig("SELECT 1", "env:VGMM_NOT_SET")
    configs = {"dead": dead, "a": shared, "b": replace(shared), "c": QueryConfig("SELECT 8")}
    queries = Queries(configs, tmp_path)
    with pytest.raises(InputError, match="VGMM_NOT_SET"):
        queries.rows("dead", 0)
    assert [queries.rows(farm, 0).iloc[0, 0] for farm in "abc"] == [7, 7, 8]
    assert len(asked) == 2


@pytest.mark.slow
def test_the_reports_count_the_sister_in_the_owners_fleet(sisters, tmp_path):
    sisters.farm().forecast_file.unlink()
    sisters.forecast(NEXT, NEXT + 60 * HOUR, noise=0.1)
    folder, page = sisters.folder / "north", tmp_path / "page.html"
    assert vgmm("report", folder, "--out", page).exit_code == 0
    assert all(f">{name}<" in page.read_text() for name in ("north", SISTER))

    def one_farm(output, data):
        files = ["--model", output / "model.npz", "--forecast", output / "forecast.csv"]
        options = ["--data", data, "--timezone", "UTC+10", "--out", page, "--overwrite"]
        result = CliRunner().invoke(app, ["report", *map(str, files + options)])
        assert result.exit_code == 0, result.exception
        return result

    by_node = one_farm(sisters.node().farms[SISTER].output, folder / "output.csv")
    shutil.copytree(sisters.node().farms[SISTER].output, away := tmp_path / "a" / "b" / "c")
    by_itself = one_farm(away, shutil.copy(folder / "output.csv", away))
    assert "without its owner's 'north'" in by_itself.stderr and "without" not in by_node.stderr
    assert by_node.stdout != by_itself.stdout

    export(sisters, north="?")
    result = vgmm("report", folder, "--out", page, "--overwrite")
    assert result.exit_code == 0 and "Farm 'north': it is left out" in result.stderr
