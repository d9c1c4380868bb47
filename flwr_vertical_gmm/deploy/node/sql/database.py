"""Using a database so that it can neither hang the node nor put a password into a message."""

import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from flwr_vertical_gmm.deploy.documents import require_private
from flwr_vertical_gmm.deploy.node.sql.confinement import confined
from flwr_vertical_gmm.deploy.node.sql.resting_sqlite import (
    NotAtRestError,
    lacks_side_files,
    read_at_rest,
)
from flwr_vertical_gmm.deploy.node.sql.settings import ENVIRONMENT, FILE
from flwr_vertical_gmm.errors import InputError

if TYPE_CHECKING:
    from sqlalchemy import URL, Connection, Engine

T = TypeVar("T")

# Not every call that hangs can be ended from outside, so only a few may be left behind.
_MOST_CALLS = 4
_LARGEST_FILE = 1 << 16
_READINGS_AT_REST = 10
# A driver's text about a failed connection quotes parts of the URL, so it is only searched.
_CAUSES = {
    "declined the login": ("password", "authentication", "access denied", "login failed", "role "),
    "does not exist": ("does not exist", "unknown database", "unable to open"),
}


class DatabaseError(InputError):
    """`summary` suits a log. The whole text adds the database's own words, which may quote data."""

    def __init__(self, summary: str, detail: str = "") -> None:
        super().__init__(f"{summary} It says: {detail}" if detail else summary)
        self.summary = summary


class Database:
    """The database whose URL is kept at `place`. The URL is read anew for each use.

    Args:
        place: `env:VARIABLE` or `file:PATH`.
        folder: Where relative paths start, of that file and of a SQLite database.
        writes: Whether it may be changed, and created if it is a file.
    """

    def __init__(self, place: str, folder: Path, *, writes: bool = False) -> None:
        self._place, self._folder, self._writes = place, folder, writes
        self._calls = threading.BoundedSemaphore(_MOST_CALLS)
        self._engines: dict[URL, Engine] = {}

    def run(self, work: Callable[["Connection"], T], seconds: float) -> T:
        """Do `work` on a new connection. What it does not commit is rolled back.

        Work that only reads may be done more than once.
        """
        return self.start(work, seconds)()

    def start(self, work: Callable[["Connection"], T], seconds: float) -> Callable[[], T]:
        """Begin to `run`. The function that it returns waits for the result, or raises."""
        result, deadline = Future[T](), time.monotonic() + seconds
        late = f"did not answer in {seconds:g} s. Check its load and its locks."

        def call(engine: "Engine") -> None:
            try:
                result.set_result(self._done(engine, work, deadline))
            except Exception as error:
                result.set_exception(error if time.monotonic() < deadline else self._error(late))
            finally:
                self._calls.release()

        def wait() -> T:
            try:
                return result.result(max(0, deadline - time.monotonic()))
            except TimeoutError:
                raise self._error(late) from None

        try:
            engine = self._engine()
            if not self._calls.acquire(blocking=False):
                raise self._error(late)
            threading.Thread(target=call, args=(engine,), daemon=True).start()
        except DatabaseError as error:
            result.set_exception(error)
        return wait

    def _done(self, engine: "Engine", work: Callable[["Connection"], T], deadline: float) -> T:
        from sqlalchemy.exc import SQLAlchemyError

        def at_rest(url: "URL") -> T:
            return self._connected(_unpooled(url), work, deadline)

        try:
            for _ in range(_READINGS_AT_REST):
                try:
                    return self._connected(engine, work, deadline)
                except SQLAlchemyError as error:
                    if self._writes or not lacks_side_files(error):
                        raise
                with suppress(NotAtRestError):
                    return read_at_rest(engine.url, at_rest)
        except SQLAlchemyError as error:
            detail = str(getattr(error, "orig", None) or error).strip().partition("\n")[0]
            for secret in filter(None, (engine.url.password, engine.url.username)):
                detail = detail.replace(secret, "***")
            raise self._error("declined a statement.", detail) from None
        raise self._error(
            "is in WAL mode, and cannot be read safely from a read-only folder: it keeps changing, "
            "or its -wal or -shm file cannot be read. Let its writer keep it open and the node "
            "read those files, or let the node write in that folder (ReadWritePaths in systemd)."
        )

    def _connected(self, engine: "Engine", work: Callable[["Connection"], T], deadline: float) -> T:
        try:
            connection = engine.connect()
        except Exception as error:
            said = str(error).lower()
            causes = (cause for cause, words in _CAUSES.items() if any(w in said for w in words))
            cause = next(causes, "cannot be reached")
            raise self._error(f"{cause}. Check that it runs, and check its URL.") from None
        with connection, confined(connection, deadline, writes=self._writes):
            return work(connection)

    def _engine(self) -> "Engine":
        try:
            import sqlalchemy
        except ImportError:
            raise DatabaseError(
                "A database needs SQLAlchemy. Install this package with its extra `sql`."
            ) from None
        text = self._url_text()
        try:
            url = self._located(sqlalchemy.make_url(text))
            if url not in self._engines:
                self._engines = {url: _unpooled(url)}
            return self._engines[url]
        except DatabaseError:
            raise
        except ImportError as error:
            raise self._error(f"needs the driver {error.name}. Install it with pip.") from None
        except Exception:
            raise self._error(
                "has no URL that SQLAlchemy knows. Write it like "
                "postgresql+psycopg://USER:PASSWORD@HOST/NAME, with %40 for an @ in the password."
            ) from None

    def _located(self, url: "URL") -> "URL":
        if url.get_backend_name() != "sqlite" or "uri" in url.query:
            return url
        path = self._folder / (url.database or "")
        # SQLite makes an empty database of any path that it is given.
        if path.is_dir() or not (self._writes or path.exists()):
            raise self._error("does not exist. Give its file, as in sqlite:////srv/scada.db.")
        return url.set(database=str(path))

    def _url_text(self) -> str:
        if self._place.startswith(ENVIRONMENT):
            variable = self._place.removeprefix(ENVIRONMENT)
            if not (text := os.environ.get(variable, "").strip()):
                raise DatabaseError(f"The variable {variable} is not set. Give it a database URL.")
            return text
        path = self._folder / Path(self._place.removeprefix(FILE)).expanduser()
        try:
            require_private(path)
            with path.open(encoding="utf-8-sig") as file:
                return file.read(_LARGEST_FILE).strip()
        except InputError as error:
            raise DatabaseError(str(error)) from None
        except (OSError, UnicodeError):
            raise DatabaseError(
                f"{path} cannot be read. It should hold a database URL, as text in UTF-8."
            ) from None

    def _error(self, problem: str, detail: str = "") -> DatabaseError:
        return DatabaseError(f"The database of {self._place} {problem}", detail)


def _unpooled(url: "URL") -> "Engine":
    """No connection is kept, so a database that restarts leaves no dead one behind."""
    from sqlalchemy import NullPool, create_engine

    return create_engine(url, poolclass=NullPool, hide_parameters=True)
