"""A SQLite database in WAL mode, in a folder that the node may read and not write."""

import os
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from flwr_vertical_gmm.deploy.node.sql import database as module
from flwr_vertical_gmm.deploy.node.sql.database import Database, DatabaseError

SUM = "SELECT sum(power) FROM output"
READER = f"""
import sys
from pathlib import Path
from flwr_vertical_gmm.deploy.node.sql.database import Database
database = Database("env:VGMM_DATABASE_URL", Path())
for _ in sys.stdin:
    print(database.run(lambda c: c.exec_driver_sql({SUM!r}).scalar(), 60), flush=True)
"""


def write(path, statement):
    writer = sqlite3.connect(path, isolation_level=None)
    writer.execute(statement)
    return writer


@pytest.fixture
def path(tmp_path, monkeypatch):
    path = tmp_path / "wind 50% #1" / "scada.db"
    path.parent.mkdir()
    write(path, "PRAGMA journal_mode = WAL").close()
    write(path, "CREATE TABLE output AS SELECT 1 AS power").close()
    monkeypatch.setenv("VGMM_DATABASE_URL", "sqlite:///scada.db")
    return path


@pytest.fixture
def database(path, monkeypatch):
    """Its readings with locks fail as in a read-only folder, which not everybody can make."""
    real = module.confined

    def confined(connection, *arguments, **options):
        if "immutable" not in connection.engine.url.query:
            connection.exec_driver_sql("ATTACH ? AS side", (str(path / "nowhere"),))
        return real(connection, *arguments, **options)

    monkeypatch.setattr(module, "confined", confined)
    return Database("env:VGMM_DATABASE_URL", path.parent)


def total(connection):
    return connection.exec_driver_sql(SUM).scalar()


@pytest.mark.slow
def test_it_is_read_with_its_writer_running_or_stopped(path):
    command = [sys.executable, "-c", READER]
    if os.geteuid() == 0:  # Root gives up its right to ignore a folder's mode.
        command = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-all", *command]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=path.parent, **pipes) as reader:

        def read():
            files = list(path.parent.iterdir())
            for each in (path.parent, *files):
                each.chmod(0o500)
            print(file=reader.stdin, flush=True)
            answer = reader.stdout.readline()
            for each in (path.parent, *files):
                each.chmod(0o700)
            assert list(path.parent.iterdir()) == files
            return answer.strip()

        assert read() == "1"
        with closing(write(path, "INSERT INTO output VALUES (2)")):
            assert read() == "3"
        assert read() == "3"


@pytest.mark.parametrize("as_uri", [False, True])
def test_a_reading_that_a_writer_has_cut_into_is_done_again(database, path, monkeypatch, as_uri):
    if as_uri:
        (link := path.parents[1] / "link.db").symlink_to(path)
        monkeypatch.setenv("VGMM_DATABASE_URL", f"sqlite:///file:{link}?mode=ro&uri=true")
    seen = []

    def work(connection):
        seen.append(total(connection))
        if len(seen) < 3:
            write(path, "UPDATE output SET power = power + 1").close()
        if len(seen) == 2:
            connection.exec_driver_sql("SELECT * FROM torn")
        return seen[-1]

    assert database.run(work, 60) == 3 and seen == [1, 2, 3]


def test_a_file_that_never_rests_is_an_error(database, path):
    with pytest.raises(DatabaseError, match=r"keeps changing.*ReadWritePaths"):
        database.run(lambda _: write(path, "UPDATE output SET power = power + 1").close(), 60)


def test_rows_that_are_still_in_the_log_are_not_passed_over(database, path):
    writer = write(path, "INSERT INTO output VALUES (2)")
    with closing(writer), pytest.raises(DatabaseError, match="-wal or -shm file"):
        database.run(total, 60)
    assert database.run(total, 60) == 3


@pytest.mark.parametrize("query", ["PRAGMA journal_mode = DELETE", "VACUUM INTO '{}.copy'"])
def test_a_query_neither_converts_the_file_nor_makes_another(path, query):
    before = path.read_bytes()
    with pytest.raises(DatabaseError, match="declined a statement"):
        Database("env:VGMM_DATABASE_URL", path.parent).run(
            lambda connection: connection.exec_driver_sql(query.format(path)), 60
        )
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == before
