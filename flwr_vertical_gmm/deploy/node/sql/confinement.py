"""What each kind of database is told, so that a call ends in time and a query changes nothing."""

import math
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, cast

if TYPE_CHECKING:
    from sqlalchemy import Connection

_SQLITE_STEPS = 100_000
_CANCEL_SECONDS, _CANCEL_TRIES = 5, 10


@contextmanager
def confined(connection: "Connection", deadline: float, *, writes: bool) -> Iterator[None]:
    """Stop the connection's work at `deadline`, a time of `time.monotonic`.

    One that `writes` has its times in UTC. Any other is read-only, and keeps the zone for which
    its owner wrote the query. On PostgreSQL all this lasts one transaction, which suits a pooler.
    """
    kind, run = connection.dialect.name, connection.exec_driver_sql
    driver: Any = connection.connection.driver_connection
    # A server's own limit also holds if the node dies. It comes just after the node's.
    seconds = max(0, math.ceil(deadline - time.monotonic())) + 1
    if kind == "sqlite":
        driver.set_progress_handler(lambda: time.monotonic() > deadline, _SQLITE_STEPS)
        if not writes:
            run("PRAGMA query_only = ON")
            driver.set_authorizer(_deny_what_query_only_allows)
    elif kind == "postgresql":
        _limit(
            connection,
            f"SELECT set_config(name, least(nullif(setting::int, 0), {1000 * seconds})::text, true)"
            " FROM pg_settings WHERE name = 'statement_timeout'",
        )
        if writes:
            run("SET LOCAL TIME ZONE 'UTC'")
            run("SET LOCAL DateStyle = 'ISO'")  # psycopg reads zoned times in no other.
        else:
            run("SET TRANSACTION READ ONLY")
    elif kind in ("mysql", "mariadb"):
        name, most = "max_execution_time", 1000 * seconds
        if getattr(connection.dialect, "is_mariadb", False):
            name, most = "max_statement_time", seconds
        _limit(connection, f"SET {name} = LEAST(COALESCE(NULLIF(@@{name}, 0), {most}), {most})")
        run("SET time_zone = '+00:00'" if writes else "SET SESSION TRANSACTION READ ONLY")
    with _called_at(deadline, _canceller(connection, driver)):
        yield


def _limit(connection: "Connection", statement: str) -> None:
    """Some servers speak another's protocol, and lack its settings. They go without a limit."""
    from sqlalchemy.exc import DBAPIError

    try:
        connection.exec_driver_sql(statement).close()
    except DBAPIError:
        connection.rollback()


def _deny_what_query_only_allows(action: int, name: str | None, *_: str | None) -> int:
    converts = action == sqlite3.SQLITE_PRAGMA and str(name).lower() == "journal_mode"
    return sqlite3.SQLITE_DENY if converts or action == sqlite3.SQLITE_ATTACH else sqlite3.SQLITE_OK


def _canceller(connection: "Connection", driver: Any) -> Callable[[], None] | None:
    """PostgreSQL's limit starts anew with each statement and each fetch, so it is not enough."""
    if connection.dialect.driver == "psycopg2":
        return cast(Callable[[], None], driver.cancel)
    # With an older libpq, psycopg stops every thread for as long as it waits for the server.
    able = getattr(connection.dialect.dbapi, "capabilities", None)
    if connection.dialect.driver == "psycopg" and able and able.has_cancel_safe():
        return partial(driver.cancel_safe, timeout=_CANCEL_SECONDS)
    return None


@contextmanager
def _called_at(deadline: float, cancel: Callable[[], None] | None) -> Iterator[None]:
    if cancel is None:
        yield
        return

    done = threading.Event()

    def watch() -> None:
        # A request that arrives between two statements has no effect.
        for pause in (deadline - time.monotonic(), *[1] * _CANCEL_TRIES):
            if done.wait(pause):
                return
            with suppress(Exception):  # The server's limit remains, and the text may quote the URL.
                cancel()

    watcher = threading.Thread(target=watch, name="canceller", daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()  # The connection must outlive a request that is on its way.
