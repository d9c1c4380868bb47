"""Output from a database, and forecasts into one.

Each test runs on SQLite, and also on PostgreSQL if VGMM_TEST_POSTGRES has the URL of a server on
which it may create databases. `.ci/run` starts one.
"""

import threading
import traceback
from contextlib import contextmanager
from queue import SimpleQueue

import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa

from flwr_vertical_gmm import InputError
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.deploy.node.config import NodeConfig
from flwr_vertical_gmm.deploy.node.sql import sink
from flwr_vertical_gmm.deploy.node.sql.database import Database, DatabaseError
from flwr_vertical_gmm.deploy.node.sql.settings import QueryConfig, TableConfig
from flwr_vertical_gmm.deploy.node.sql.sink import Mirrors, SqlTable
from flwr_vertical_gmm.deploy.node.sql.source import Query
from flwr_vertical_gmm.federation.runtime import launch
from flwr_vertical_gmm.forecasting.forecast_file import COLUMNS, read_forecast
from flwr_vertical_gmm.settings.layout import iso
from tests.deploy.node.databases import POSTGRES, Server, postgresql, sqlite
from tests.deploy.node.farms import END, HOUR, NEXT, RELEASED, vgmm

SITE = "north'; DROP TABLE output; --"
QUERY = "SELECT time, power_mw FROM output WHERE site = :site AND time >= :since"
SECRET = "hunter2secret"


@pytest.fixture(params=[sqlite, postgresql] if POSTGRES else [sqlite])
def server(request, tmp_path, monkeypatch):
    """North's output in local time, as in its file, and another site's."""
    with request.param(tmp_path) as (url, switch):
        monkeypatch.setenv("VGMM_DATABASE_URL", url)
        server = Server(url, switch)
        own = pd.read_csv(RELEASED / "north" / "output.csv", parse_dates=["time"])
        both = pd.concat([own.assign(site=SITE), own.assign(site="other", power_mw=1.0)])
        both.to_sql("output", server.engine, index=False, dtype={"power_mw": sa.Numeric(6, 1)})
        yield server


@pytest.fixture
def querying(farms, server):
    farms.configure_data(file=None, sql=QueryConfig(QUERY, parameters={"site": SITE}))
    return farms


@contextmanager
def mirrored(farms):
    """Starts north again, and yields a function that gives the next attempt's problem."""
    node, reports = farms.node(), SimpleQueue()
    with Mirrors(TableConfig("forecasts"), node.path, lambda _, text: reports.put(text)) as mirrors:
        farms.start(mirrors=mirrors)
        yield lambda: reports.get(timeout=60)


def assert_the_table_is_the_file(server, farms):
    table = server.table("forecasts").sort_values(["issue_time", "horizon"])
    file = read_forecast(farms.farm().forecast_file)
    for column, times in (("issue_time", file.issue_times), ("target_time", file.target_times)):
        assert [each.timestamp() for each in table[column]] == times.tolist()
    np.testing.assert_allclose(table[list(COLUMNS[3:])], file.values, rtol=1e-14)
    assert set(zip(table.farm, table.step_seconds, strict=True)) == {("north", HOUR)}


def test_a_query_gives_the_forecasts_that_the_file_gives(querying, server):
    querying.forecast(NEXT, NEXT + 2 * HOUR)
    found = read_forecast(querying.farm().forecast_file)
    expected = read_forecast(RELEASED / "north-three-hours-on.csv")
    np.testing.assert_allclose(found.values, expected.values, rtol=1e-6, atol=1e-6)
    assert len(server.table("output")) == 2 * 1080


@pytest.mark.parametrize("kind", ["zoned", "seconds"])
def test_times_may_be_zoned_or_seconds_and_only_recent_ones_are_fetched(farms, server, kind):
    expected = farms.source().whole().farms[0]
    times = pd.to_datetime(expected.times, unit="s", utc=True)
    frame = pd.DataFrame({"time": times if kind == "zoned" else expected.times})
    frame.assign(power_mw=expected.power).to_sql("t", server.engine, index=False)
    query = f"SELECT * FROM t WHERE time >= :{'since' if kind == 'zoned' else 'since_seconds'}"
    zone = "UTC" if server.engine.name == "sqlite" and kind == "zoned" else None
    farms.configure_data(file=None, sql=QueryConfig(query), read=ReadOptions(timezone=zone))
    source = farms.source()
    np.testing.assert_array_equal(source.whole().farms[0].times, expected.times)
    assert 10 * 24 <= len(source.query.rows(END)) < 13 * 24


@pytest.mark.parametrize(
    "query",
    [
        "DELETE FROM output RETURNING time",
        "WITH old AS (SELECT 1) DELETE FROM output RETURNING time",
        "DROP TABLE output",
    ],
)
def test_a_query_changes_nothing(server, tmp_path, query):
    with pytest.raises(DatabaseError, match="declined a statement"):
        Query(QueryConfig(query), tmp_path).rows(None)
    assert len(server.table("output")) == 2 * 1080


def test_seconds_can_be_scaled_to_nanoseconds_in_a_forecast_too(server, tmp_path):
    text = "SELECT /* the site's */ :since_seconds*1000 AS ms, :since_seconds*1000000000 AS ns -- '"
    query, first = Query(QueryConfig(text), tmp_path), END - 48 * HOUR
    assert query.rows(None).to_numpy().tolist() == [[0, 0]]
    assert query.rows(END).to_numpy().tolist() == [[first * 10**3, first * 10**9]]


@pytest.mark.parametrize("writes", [False, True])
def test_a_statement_that_is_too_slow_is_stopped_in_the_database(server, tmp_path, writes):
    numbers = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT 1 FROM n) SELECT count(*) FROM n"
    database, ended = Database("env:VGMM_DATABASE_URL", tmp_path, writes=writes), threading.Event()

    def work(connection):
        try:
            connection.exec_driver_sql(numbers)
        finally:
            ended.set()

    with pytest.raises(DatabaseError, match="did not answer"):
        database.run(work, 0.1)
    assert ended.wait(20)


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("SELECT * FROM gone", "declined a statement. It says: .*gone"),
        (QUERY, ":site has no value"),
    ],
)
def test_a_faulty_query_is_named(server, tmp_path, query, words):
    with pytest.raises(DatabaseError, match=words):
        Query(QueryConfig(query), tmp_path).rows(None)


def test_while_the_output_database_is_down_the_last_rows_serve(querying, server):
    querying.forecast()
    with server.down():
        querying.forecast(NEXT + HOUR)
        assert "The database of env:VGMM_DATABASE_URL" in querying.log[-2]
    querying.forecast(NEXT + 2 * HOUR)
    assert querying.log[-2] == "The query works again."
    assert f"Forecast written for {iso(NEXT + HOUR)}." in querying.log


def test_each_forecast_is_written_once_across_restarts(farms, server):
    for issue_time in (NEXT + HOUR, NEXT):
        with mirrored(farms) as attempt:
            assert attempt() is None
            farms.forecast(issue_time)
            farms.forecast(issue_time)
            assert attempt() is None
    assert len(server.table("forecasts")) == 8
    assert_the_table_is_the_file(server, farms)


def test_a_database_that_is_down_loses_no_forecast(farms, server, monkeypatch):
    monkeypatch.setattr(sink, "FIRST_PAUSE", 0.05)
    with mirrored(farms) as attempt:
        assert attempt() is None
        farms.forecast(NEXT + 2 * HOUR)
        assert attempt() is None
        with server.down():
            farms.forecast(NEXT, NEXT + 3 * HOUR)  # Two of these lie before the table's newest.
            assert "The database of" in attempt()
        while attempt():
            pass
    assert len(server.table("forecasts")) == 12
    assert_the_table_is_the_file(server, farms)


def test_farms_share_a_table_and_batches_lose_no_row(server, tmp_path, monkeypatch):
    monkeypatch.setattr(sink, "_BATCH_ROWS", 3)
    rows = read_forecast(RELEASED / "north-three-hours-on.csv")
    for farm in ("north", SITE):
        table = SqlTable(TableConfig("forecasts"), tmp_path, farm)
        table.prepare()
        assert [table.add(rows.take(np.arange(3))), table.add(rows), table.add(rows)] == [3, 7, 0]


def test_forecasts_made_alone_get_a_table_apart_with_their_first_row(server, tmp_path):
    rows, reports = read_forecast(RELEASED / "north-three-hours-on.csv"), SimpleQueue()
    config = TableConfig("forecasts")
    assert SqlTable(config, tmp_path, "north").prepare()
    with Mirrors(config, tmp_path, lambda _, text: reports.put(text), alone=True) as mirrors:
        mirrors.follow({"north": lambda since: [rows.take(np.arange(0))]})
        assert reports.get(timeout=60) is None
        assert not sa.inspect(server.engine).has_table("forecasts_alone")
        mirrors.offer("north", rows)
        assert reports.get(timeout=60) is None
    alone, joint = server.table("forecasts_alone"), server.table("forecasts")
    assert (len(alone), len(joint), list(alone)) == (10, 0, list(joint))


@pytest.mark.parametrize("name", ["x" * 63, "x" * 57 + "_ALONE", "x" * 56 + "_totals"])
def test_the_tables_apart_have_names_of_their_own_that_postgresql_takes(name):
    config = TableConfig(f"wind.{name}")
    names = {each.lower() for each in (config.table, config.totals, config.alone)}
    assert len(names) == 3 and max(map(len, names)) == len("wind.") + 63


def test_check_tries_the_query_and_the_table(querying):
    querying.configure(coordinator=f"127.0.0.1:{launch.free_port()}")
    querying.configure(forecast_sql=TableConfig("forecasts"))
    text = vgmm("check", querying.folder / "north").output
    assert "1,080 values" in text and "forecasts is there" in text
    querying.configure(forecast_sql=TableConfig("output"))
    assert "declined a statement" in str(vgmm("check", querying.folder / "north").exception)


@pytest.mark.parametrize(
    "url",
    [
        f"postgresql+psycopg://farm:{SECRET}@127.0.0.1:{{port}}/scada",
        f"postgresql+psycopg://farm@127.0.0.1:{{port}}/scada?password={SECRET}&{SECRET}=1",
        f"postgresql+psycopg://farm:{SECRET}",
        f"{SECRET}://farm@127.0.0.1:{{port}}/scada",
        f"host=127.0.0.1 password={SECRET}",
        *([sa.make_url(POSTGRES).set(password=SECRET).render_as_string(False)] if POSTGRES else []),
    ],
    ids=lambda url: "",
)
def test_no_error_holds_the_password(farms, url):
    path = farms.folder / "north" / "url"
    path.write_text(url.format(port=launch.free_port()) + "\n")
    farms.configure_data(file=None, sql=QueryConfig("SELECT 1", "file:url"))
    with pytest.raises(InputError, match="chmod"):
        path.chmod(0o644)
        farms.source().whole()
    path.chmod(0o600)
    with pytest.raises(InputError, match="The database of file:url") as error:
        farms.source().whole()
    said = [*traceback.format_exception(error.value), farms.forecast().absent["north"], *farms.log]
    said += [(path.parent / name).read_text() for name in ("last-error.txt", "status.json")]
    assert SECRET not in "".join(said)


@pytest.mark.parametrize(
    "text",
    [
        '[data]\nfile = "{url}"',
        '[data]\nsql = "{url}"',
        '[data.sql]\nquery = "SELECT 1"\nurl = "{url}"',
        '[data.sql]\nquery = "SELECT 1"\nurl = "file:{url}"',
        '[data]\nfile = "x"\n[forecast_sql]\ntable = "{url}"',
    ],
)
def test_a_url_in_the_configuration_is_refused_and_not_quoted(tmp_path, text):
    path = tmp_path / "node.toml"
    path.write_text("format_version = 1\n" + text.format(url=f"postgresql://a:{SECRET}@b/c"))
    with pytest.raises(InputError) as error:
        NodeConfig.load(path)
    assert SECRET not in str(error.value)


def test_a_database_that_hangs_is_left_and_cannot_pile_up_threads(server, tmp_path):
    database, release = Database("env:VGMM_DATABASE_URL", tmp_path), threading.Event()
    before = set(threading.enumerate())
    for _ in range(6):
        with pytest.raises(DatabaseError, match="did not answer"):
            database.run(lambda connection: release.wait(60), 0.01)
    left = {each for each in set(threading.enumerate()) - before if each.name != "canceller"}
    release.set()
    for thread in left:
        thread.join()
    assert len(left) == 4
    assert database.run(lambda connection: connection.scalar(sa.select(7)), 60) == 7
