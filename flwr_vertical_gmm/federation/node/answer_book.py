"""A node's record of the forecasts that its values went into, in `ledger-answers.sqlite`.

Each different question about an issue time gets other noise, which could be averaged away. A
database keeps the cost of a forecast the same after years of them.
"""

import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from flwr_vertical_gmm.arrays import Integers
from flwr_vertical_gmm.errors import LedgerError
from flwr_vertical_gmm.files import write_atomically
from flwr_vertical_gmm.formats import require_version

FORMAT_VERSION = 1
_SCHEMA = f"""
CREATE TABLE answers (
    time INTEGER, question INTEGER, reading INTEGER, revision INTEGER, PRIMARY KEY (time, question)
) WITHOUT ROWID;
CREATE TABLE noise (model TEXT PRIMARY KEY, level REAL);
PRAGMA user_version = {FORMAT_VERSION};
"""


class AnswerBook:
    """A *question* is a digest of who takes part and with what, and a *reading* of own values."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def create(self) -> None:
        with closing(sqlite3.connect(":memory:")) as database:
            database.executescript(_SCHEMA)
            write_atomically(self._path, database.serialize(), private=True)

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

    def record(self, rows: Integers, most: int) -> Integers:
        """Add rows (n, 4) of the table, but for those at a time that has `most` other answers.

        Returns how many others each has.
        """
        asked: defaultdict[int, set[int]] = defaultdict(set)
        with self._opened() as database:
            for time, question, _, _ in _between(database, rows[:, 0]):
                asked[time].add(question)
            counts = [len(asked[time] - {question}) for time, question in rows[:, :2].tolist()]
            others = np.array(counts, dtype=np.int64)
            insert = "INSERT OR IGNORE INTO answers VALUES (?, ?, ?, ?)"
            database.executemany(insert, rows[others < (most or np.inf)].tolist())
        return others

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
        try:
            with closing(sqlite3.connect(self._path, timeout=60)) as database, database:
                if not (version := database.execute("PRAGMA user_version").fetchone()[0]):
                    raise LedgerError(self._path.name)
                require_version(self._path, version, FORMAT_VERSION)
                yield database
        except sqlite3.DatabaseError as error:
            if getattr(error, "sqlite_errorname", "").startswith(_NO_DAMAGE):
                raise OSError(f"{self._path}: {error}") from None
            raise LedgerError(self._path.name) from None


_NO_DAMAGE = ("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_BUSY", "SQLITE_READONLY", "SQLITE_CANTOPEN")


def _between(database: sqlite3.Connection, times: Integers) -> list[tuple[int, int, int, int]]:
    span = (int(times[0]), int(times[-1])) if len(times) else (1, 0)
    return database.execute("SELECT * FROM answers WHERE time BETWEEN ? AND ?", span).fetchall()
