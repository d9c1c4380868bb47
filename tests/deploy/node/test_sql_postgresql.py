"""PostgreSQL's zones, types and sessions. Without VGMM_TEST_POSTGRES there are no such tests."""

import threading
from queue import SimpleQueue

import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa

from flwr_vertical_gmm.data.fleet import load_farm
from flwr_vertical_gmm.deploy.node.sql.database import Database, DatabaseError
from flwr_vertical_gmm.deploy.node.sql.settings import QueryConfig, TableConfig
from flwr_vertical_gmm.deploy.node.sql.sink import Mirrors, SqlTable
from flwr_vertical_gmm.deploy.node.sql.source import Query
from flwr_vertical_gmm.forecasting.forecast_file import COLUMNS, Quantiles
from flwr_vertical_gmm.settings.layout import seconds
from tests.deploy.node.databases import POSTGRES, Server, postgresql
from tests.deploy.node.farms import HOUR

__test__ = bool(POSTGRES)

VIENNA, NEW_YORK = "Europe/Vienna", "America/New_York"
SPRING, SUMMER, AUTUMN = map(seconds, ("2024-03-30 20:00", "2024-07-01 12:00", "2024-10-26 20:00"))
TABLE, PLACE = TableConfig("forecasts"), "env:VGMM_DATABASE_URL"
UUID = "8f14e45f-ceea-467f-a0e6-0a6f6c2b7d11"


@pytest.fixture
def server(tmp_path, monkeypatch):
    with postgresql(tmp_path) as (url, switch):
        monkeypatch.setenv("VGMM_DATABASE_URL", url)
        yield Server(url, switch)


def configure(server, setting, value):
    server.run(f"ALTER DATABASE {server.engine.url.database} SET {setting} = '{value}'")


def make_table(server, zone, time="timestamp", number="float8", key="target_time, step_seconds"):
    configure(server, "timezone", zone)
    server.run(
        f"CREATE TABLE forecasts (farm text, issue_time {time}, target_time {time}, "
        f"step_seconds int, horizon int, {', '.join(f'{q} {number}' for q in COLUMNS[3:])}, "
        f"PRIMARY KEY (farm, issue_time, {key}))"
    )


def forecasts(first, hours):
    issued, horizons = np.repeat(first + HOUR * np.arange(hours), 2), np.tile([1, 3], hours)
    values = np.sort(np.random.default_rng(0).uniform(0, 60, (2 * hours, 19))).round(5)
    return Quantiles(issued, issued + HOUR * horizons, horizons, values)


def store_as_release_0_2_did(server, rows):
    """It sent times with a zone, which the session then turned into its own."""
    values = ", ".join(
        f"('north', to_timestamp({a}), to_timestamp({b}), {HOUR}, {h}, {', '.join(map(str, q))})"
        for a, b, h, q in zip(*rows, strict=True)
    )
    server.run(f"INSERT INTO forecasts VALUES {values} ON CONFLICT DO NOTHING")


def started(folder, written, new=None):
    """The last problem of a node that starts with `written` in its files, and then makes `new`."""
    reports = SimpleQueue()
    with Mirrors(TABLE, folder, lambda _, text: reports.put(text)) as mirrors:
        mirrors.follow({"north": lambda after: [written]})
        if new is not None:
            reports.get(timeout=60)
            mirrors.offer("north", new)
        return reports.get(timeout=60)


def stored(server):
    times = (f"extract(epoch FROM {each})::bigint" for each in COLUMNS[:2])
    with server.engine.connect() as connection:
        query = f"SELECT {', '.join([*times, *COLUMNS[2:]])} FROM forecasts ORDER BY 1, 3"
        return np.array(connection.exec_driver_sql(query).all(), float)


@pytest.mark.parametrize("time", ["timestamp", "timestamptz"])
@pytest.mark.parametrize(
    ("zone", "first"), [(VIENNA, SPRING), (VIENNA, AUTUMN), (NEW_YORK, SUMMER)]
)
def test_the_table_gets_utc_whatever_the_servers_zone(server, tmp_path, time, zone, first):
    make_table(server, zone, time)
    configure(server, "datestyle", "German")
    rows, table = forecasts(first, 10), SqlTable(TABLE, tmp_path, "north")
    assert [table.add(rows.take(slice(12))), table.add(rows), table.add(rows)] == [12, 8, 0]
    np.testing.assert_array_equal(stored(server), np.column_stack(rows))


@pytest.mark.parametrize(
    ("zone", "first", "hours", "table"),
    [
        (VIENNA, SUMMER, 1, {}),
        (VIENNA, AUTUMN, 10, {"number": "real"}),
        (VIENNA, SPRING, 10, {"key": "horizon"}),
        (NEW_YORK, SUMMER, 10, {"number": "numeric(6, 1)"}),
        ("Asia/Kathmandu", SUMMER, 10, {}),
    ],
)
def test_shifted_rows_are_kept_and_reported_and_stop_nothing(
    server, tmp_path, zone, first, hours, table
):
    make_table(server, zone, **table)
    rows = forecasts(first, hours + 8)
    store_as_release_0_2_did(server, rows.take(slice(2 * hours)))
    before = stored(server)
    for _ in range(2):
        problem = started(tmp_path, rows.take(slice(-2)), rows.take(slice(-2, None)))
        assert "time zone" in problem and "delete the rows of 'north'" in problem
    assert {*map(tuple, before)} < {*map(tuple, stored(server))}
    assert stored(server)[-1, :3].tolist() == np.column_stack(rows)[-1, :3].tolist()
    server.run("DELETE FROM forecasts WHERE farm = 'north'")
    assert started(tmp_path, rows) is None and started(tmp_path, rows) is None
    np.testing.assert_array_equal(stored(server)[:, :3], np.column_stack(rows[:3]))


@pytest.mark.parametrize("case", ["older rows", "made anew", "standing still", "alike"])
def test_rows_that_only_differ_from_the_files_are_not_called_shifted(server, tmp_path, case):
    make_table(server, VIENNA)
    rows = forecasts(SUMMER, 10)
    if case == "standing still":
        rows.values[:10] = 0
    elif case == "alike":
        rows.values[:] = rows.values[0]
    assert started(tmp_path, rows) is None
    kept = rows.take(slice(8, None))
    if case == "made anew":
        kept = kept._replace(values=kept.values + 0.5)
    assert started(tmp_path, kept) is None


@pytest.mark.parametrize("zone", [VIENNA, "Etc/GMT+12", "Pacific/Kiritimati", "Asia/Kathmandu"])
def test_the_sessions_zone_neither_moves_nor_hides_a_querys_rows(server, tmp_path, zone):
    configure(server, "timezone", zone)
    times = AUTUMN + HOUR * np.arange(-100, 20)
    frame = pd.DataFrame({"time": pd.to_datetime(times, unit="s", utc=True), "power_mw": times % 7})
    frame.to_sql("output", server.engine, index=False)
    query = Query(QueryConfig("SELECT * FROM output WHERE time >= :since ORDER BY 2"), tmp_path)
    whole = load_farm(query.rows(None), "north", require_timezone=True)
    np.testing.assert_array_equal(whole.farms[0].times, times)
    np.testing.assert_array_equal(whole.farms[0].power, times % 7)
    assert query.rows(AUTUMN).time.min().timestamp() <= AUTUMN - 24 * HOUR


@pytest.mark.parametrize(
    ("condition", "site"),
    [
        ("kind = :site", "north"),
        ("id = :site AND :since_seconds * 1000 >= 0", UUID),
        ("kind = :site AND DATE '1970-01-01' + :since_seconds / 86400 < now()", "north"),
        # These need the types that release 0.2 gave.
        ("name = concat(:site, 'th')", "nor"),
        ("(:site IS NULL OR name = :site)", "north"),
        ("name = :site AND DATE '1970-01-01' + :since_seconds / 86400 < now()", "north"),
    ],
)
def test_a_parameter_takes_the_type_that_the_query_needs(server, tmp_path, condition, site):
    server.run(
        "CREATE TYPE site AS ENUM ('north', 'south')",
        "CREATE TABLE sites (name text, kind site, id uuid)",
        f"INSERT INTO sites VALUES ('north', 'north', '{UUID}'), ('south', 'south', NULL)",
    )
    text = f"SELECT name FROM sites WHERE {condition}"
    query = Query(QueryConfig(text, parameters={"site": site}), tmp_path)
    assert query.rows(None).name.tolist() == query.rows(SUMMER).name.tolist() == ["north"]


def test_a_query_cannot_do_what_no_rollback_undoes(server, tmp_path):
    server.run("CREATE SEQUENCE numbers")
    with pytest.raises(DatabaseError, match="read-only"):
        Query(QueryConfig("SELECT nextval('numbers')"), tmp_path).rows(None)


def test_many_short_statements_are_stopped_too(server, tmp_path):
    ended = threading.Event()

    def work(connection):
        try:
            connection.execute(sa.text("SELECT pg_sleep(:pause)"), [{"pause": 0.5}] * 100)
        finally:
            ended.set()

    with pytest.raises(DatabaseError, match="did not answer"):
        Database(PLACE, tmp_path, writes=True).run(work, 0.2)
    assert ended.wait(20)


@pytest.mark.parametrize(("own", "most"), [("0", 21), ("1h", 21), ("7s", 7)])
def test_the_server_has_a_limit_for_a_node_that_dies_and_keeps_a_shorter_one(
    server, tmp_path, own, most
):
    configure(server, "statement_timeout", own)
    text = "SELECT extract(epoch FROM current_setting('statement_timeout')::interval)"
    assert 0 < Query(QueryConfig(text), tmp_path).rows(SUMMER).iloc[0, 0] <= most
