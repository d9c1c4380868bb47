"""A node's record of the forecasts that its values went into, in `ledger-answers.sqlite`.

Each different question about an issue time gets other noise, which could be averaged away. A
database keeps the cost of a forecast the same after years of them.
"""

import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from hashlib import sha256
from pathlib import Path

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.errors import LedgerError
from flwr_vertical_gmm.files import atomic_writer
from flwr_vertical_gmm.formats import require_version

FORMAT_VERSION = 2
_SCHEMA = """
CREATE TABLE answers (
    time INTEGER, question INTEGER, reading INTEGER, revision INTEGER, PRIMARY KEY (time, question)
) WITHOUT ROWID;
CREATE TABLE noise (model TEXT PRIMARY KEY, level REAL);
"""
# Version 2 lists the questions that were not the first for their time, and the parts of totals.
_SECOND_VERSION = """
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS further (
    time INTEGER, question INTEGER, PRIMARY KEY (time, question)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS parts (
    farm TEXT, time INTEGER, grid TEXT, numbers BLOB, PRIMARY KEY (farm, time)
);
PRAGMA user_version = 2;
COMMIT;
"""
# A draft is synced once it is whole, or thrown away.
_AS_DRAFT = "PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF;"


class AnswerBook:
    """A *question* is a digest of who takes part and with what, and a *reading* of own values."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def create(self, lost_until: int | None = None) -> None:
        with (
            atomic_writer(self._path, private=True) as draft,
            self._failures_named(),
            closing(sqlite3.connect(draft.name)) as database,
        ):
            database.executescript(_AS_DRAFT + _SCHEMA + _SECOND_VERSION)
            if lost_until is not None:
                _lose(database, lost_until)

    def lose(self, until: int) -> None:
        """The book may lack answers up to this time, so those times count as used up."""
        with self._opened() as database:
            _lose(database, until)

    def lost_until(self) -> int | None:
        with self._opened() as database:
            return _lost_until(database)

    def noise_of(self, model: str, level: float) -> float:
        """The level of the model's first forecast, which is `level` if this is the first."""
        with self._opened() as database:
            database.execute("INSERT OR IGNORE INTO noise VALUES (?, ?)", (model, level))
            query = database.execute("SELECT level FROM noise WHERE model = ?", (model,))
            return float(query.fetchone()[0])

    def revisions(self, times: Integers, readings: Integers) -> Integers:
        """(n,) 1 for the values that were first used at a time, 2 for the next ones, and so on."""
        used: defaultdict[int, dict[int, int]] = defaultdict(dict)
        with self._opened() as database:
            for time, _, reading, revision in _between(database, times):
                used[time][reading] = revision
        pairs = zip(times.tolist(), readings.tolist(), strict=True)
        return np.array([used[t].get(own, len(used[t]) + 1) for t, own in pairs], dtype=np.int64)

    def record(self, rows: Integers, step: int, most: int) -> tuple[Flags, Flags]:
        """Add rows (n, 4) of the table. Times less than a `step` apart count as one.

        Returns those left out for exceeding `most` for a time, and those that were not its first.
        """
        times, pairs = rows[:, 0], [tuple(each) for each in rows[:, :2].tolist()]
        with self._opened() as database:
            _upgrade(database)
            near = np.concatenate([times[:1] - step, times[-1:] + step])
            earlier = {each[:2] for each in _between(database, near)}
            known = np.array([pair in earlier for pair in pairs], dtype=np.bool_)
            answered = np.sort([time for time, _ in earlier])
            first, end = np.searchsorted(answered, [times - step + 1, times + step])
            declined = ~known & (end - first >= (most or np.inf))
            insert = "INSERT OR IGNORE INTO answers VALUES (?, ?, ?, ?)"
            database.executemany(insert, rows[~declined].tolist())
            insert = "INSERT INTO further VALUES (?, ?)"
            database.executemany(insert, rows[~known & ~declined & (end > first), :2].tolist())
            further = set(_between(database, times, "further"))
        return declined, np.array([pair in further for pair in pairs], dtype=np.bool_)

    def parts_once(self, farm: str, grid: str, times: Integers, parts: Floats) -> Floats:
        """The farm's parts of totals (n, ...) as it first gave them, which may be these.

        NaN is none. It is also what a time gets whose part was for another `grid` of horizons,
        or may have been lost.
        """
        given = np.full(parts.shape, np.nan)
        places = {time: place for place, time in enumerate(times.tolist())}
        grid = sha256(grid.encode()).hexdigest()[:16]
        with self._opened() as database:
            _upgrade(database)
            lost = _lost_until(database)
            rows = [
                (farm, time, grid, each.astype("<f8").tobytes())
                for time, each in zip(places, parts, strict=True)
                if not np.isnan(each).all() and (lost is None or time > lost)
            ]
            database.executemany("INSERT OR IGNORE INTO parts VALUES (?, ?, ?, ?)", rows)
            query = "SELECT time, grid, numbers FROM parts WHERE farm = ? AND time BETWEEN ? AND ?"
            for time, its, numbers in database.execute(query, (farm, min(places), max(places))):
                if time in places:
                    given[places[time]].flat = (
                        np.frombuffer(numbers, "<f8") if its == grid else np.nan
                    )
        return given

    def times_in_totals(self) -> tuple[int, int | None]:
        """For how many issue times the node has given parts of totals, and the last of them."""
        with self._opened() as database:
            if not _has(database, "parts"):
                return 0, None
            count, last = database.execute(
                "SELECT COUNT(DISTINCT time), MAX(time) FROM parts"
            ).fetchone()
        return count, last

    def count(self) -> tuple[int, int]:
        """How many issue times were answered, and how many answers that took."""
        with self._opened() as database:
            if database.execute("PRAGMA quick_check").fetchone() != ("ok",):
                raise LedgerError(self._path.name)
            query = database.execute("SELECT COUNT(DISTINCT time), COUNT(*) FROM answers")
            times, answers = query.fetchone()
        return times, answers

    @contextmanager
    def _opened(self) -> Iterator[sqlite3.Connection]:
        if not self._path.is_file():
            raise LedgerError(self._path.name)
        with (
            self._failures_named(),
            closing(sqlite3.connect(self._path, timeout=60)) as database,
            database,
        ):
            # A commit is the deletion of SQLite's journal, and only EXTRA syncs the folder then.
            database.execute("PRAGMA synchronous = EXTRA")
            if not (version := database.execute("PRAGMA user_version").fetchone()[0]):
                raise LedgerError(self._path.name)
            require_version(self._path, version, FORMAT_VERSION)
            yield database

    @contextmanager
    def _failures_named(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            if getattr(error, "sqlite_errorname", "").startswith(_NO_DAMAGE):
                raise OSError(f"{self._path}: {error}") from None
            raise LedgerError(self._path.name) from None


_NO_DAMAGE = ("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_BUSY", "SQLITE_READONLY", "SQLITE_CANTOPEN")


def _upgrade(database: sqlite3.Connection) -> None:
    if not _has(database, "parts"):
        database.executescript(_SECOND_VERSION)


def _has(database: sqlite3.Connection, table: str) -> bool:
    return bool(database.execute("SELECT 1 FROM sqlite_master WHERE name = ?", (table,)).fetchone())


def _lose(database: sqlite3.Connection, until: int) -> None:
    """Only a book that lacks some of the node's answers has this table."""
    database.executescript(
        "BEGIN IMMEDIATE; CREATE TABLE IF NOT EXISTS lost (until INTEGER);"
        f"INSERT INTO lost VALUES ({until:d}); COMMIT;"
    )


def _lost_until(database: sqlite3.Connection) -> int | None:
    query = "SELECT MAX(until) FROM lost"
    return int(database.execute(query).fetchone()[0]) if _has(database, "lost") else None


def _between(
    database: sqlite3.Connection, times: Integers, table: str = "answers"
) -> list[tuple[int, ...]]:
    span = (int(times[0]), int(times[-1])) if len(times) else (1, 0)
    return database.execute(f"SELECT * FROM {table} WHERE time BETWEEN ? AND ?", span).fetchall()
