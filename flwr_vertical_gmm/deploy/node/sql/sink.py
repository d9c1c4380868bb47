"""The farms' forecasts into a table.

The forecast files are the record, and the table follows them. So a database that is down loses
nothing, and the table's key lets no forecast in twice.
"""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from functools import cached_property, partial
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING

import numpy as np

from flwr_vertical_gmm.deploy.node.sql.database import Database, DatabaseError
from flwr_vertical_gmm.deploy.node.sql.settings import TableConfig
from flwr_vertical_gmm.deploy.node.sql.shifted_rows import WIDEST_SHIFT, any_shifted
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.forecasting.forecast_file import COLUMNS, Quantiles

if TYPE_CHECKING:
    from sqlalchemy import Connection, Table

FIRST_PAUSE, _LONGEST_PAUSE = 5.0, 120.0
_CALL_SECONDS, _BATCH_ROWS = 60, 5000
_QUANTILES = COLUMNS[3:]
# A node's farms must not all find the table missing, and all create it.
_PREPARING = threading.Lock()
Written = Callable[[int | None], Iterable[Quantiles]]


class SqlTable:
    """One farm's rows in a table that other farms may share.

    Args:
        totals: The rows are a portfolio's, in a table apart, so that no sum over farms counts them.
        alone: The rows are forecasts that the node made alone, in a table apart. That is created
            with its first row, since the database's user may lack the right and never need it.
    """

    def __init__(
        self,
        config: TableConfig,
        folder: Path,
        farm: str,
        *,
        totals: bool = False,
        alone: bool = False,
    ) -> None:
        self.name = config.totals if totals else config.alone if alone else config.table
        self._farm, self._key = farm, "portfolio" if totals else "farm"
        self._on_demand, self._there = alone, False
        self._database = Database(config.url, folder, writes=True)

    def prepare(self) -> bool:
        """Create the table if it is due, and make sure that it has every column.

        Returns whether it is there, which only that for `alone` may not be.
        """
        return self._prepare(create=not self._on_demand)

    def _prepare(self, *, create: bool) -> bool:
        def work(connection: "Connection") -> bool:
            from sqlalchemy import inspect

            if not inspect(connection).has_table(self._table.name, self._table.schema):
                if not create:
                    return False
                self._table.create(connection)
            connection.execute(self._table.select().limit(1)).close()
            connection.commit()
            return True

        with _PREPARING:
            self._there = self._database.run(work, _CALL_SECONDS)
        return self._there

    def add(self, rows: Quantiles) -> int:
        """Insert those of `rows` that the table lacks. Returns how many."""
        order, added = np.argsort(rows.issue_times, kind="stable"), 0
        # A batch ends between issue times, so that no reader meets half a forecast.
        starts = np.searchsorted(rows.issue_times[order], rows.issue_times[order[::_BATCH_ROWS]])
        for batch in filter(len, np.split(order, starts)):
            if not self._there:
                self._prepare(create=True)
            added += self._add_batch(rows.take(batch))
        return added

    def _add_batch(self, rows: Quantiles) -> int:
        steps = (rows.target_times - rows.issue_times) // rows.horizons
        keys = list(zip(*(each.tolist() for each in (*rows[:2], steps)), strict=True))

        def work(connection: "Connection") -> int:
            from sqlalchemy import select

            column = self._table.c
            stored = select(*column["issue_time", "target_time", "step_seconds", "horizon"]).where(
                column[self._key] == self._farm,
                column.issue_time.between(_time(keys[0][0]), _time(keys[-1][0])),
            )
            known = set[tuple[int, int, int]]()
            for issued, target, step, horizon in connection.execute(stored):
                # They differ in a row that was shifted across a clock change. An owner's own
                # table may have either in its key.
                targets = _seconds(target), _seconds(issued) + step * horizon
                known.update((_seconds(issued), each, step) for each in targets)
            new = {key: place for place, key in enumerate(keys) if key not in known}
            records = [
                {
                    self._key: self._farm,
                    "issue_time": _time(issued),
                    "target_time": _time(target),
                    "step_seconds": step,
                    "horizon": int(rows.horizons[place]),
                    # With the file's digits, whether a row comes from it or from memory.
                    **{
                        name: float(f"{value:.7g}")
                        for name, value in zip(_QUANTILES, rows.values[place], strict=True)
                    },
                }
                for (issued, target, step), place in new.items()
            ]
            if records:
                connection.execute(self._table.insert(), records)
                connection.commit()
            return len(records)

        return self._database.run(work, _CALL_SECONDS)

    def shift_problem(self, rows: Quantiles) -> str | None:
        """What to tell the owner if release 0.2 stored some of a whole file's `rows` shifted.

        Such rows are never changed, since the files may no longer have them all.
        """
        if self._on_demand or not len(rows.horizons):
            return None
        nearest = rows.take(rows.horizons == rows.horizons.min())
        times, places = np.unique(nearest.issue_times, return_index=True)

        def work(connection: "Connection") -> bool:
            from sqlalchemy import select

            column, first, last = self._table.c, int(times[0]), int(times[-1])
            wanted = select(column.issue_time, *(column[name] for name in _QUANTILES)).where(
                column[self._key] == self._farm,
                column.horizon == int(nearest.horizons[0]),
                column.issue_time.between(_time(first - WIDEST_SHIFT), _time(last + WIDEST_SHIFT)),
            )
            if connection.dialect.name == "sqlite":  # It has no zone.
                return False
            some = connection.scalar(wanted.limit(1))
            if some is None or some.tzinfo:
                return False
            stored = connection.execute(wanted).all()
            issued = np.array([_seconds(row[0]) for row in stored], np.int64)
            values = np.array([row[1:] for row in stored], float).reshape(-1, len(_QUANTILES))
            return any_shifted(times, nearest.values[places], issued, values)

        if not self._database.run(work, _CALL_SECONDS):
            return None
        return (
            f"The table {self.name} has forecasts whose times release 0.2 stored in the database's "
            f"time zone, not in UTC. Keep a copy of the table, delete the rows of {self._farm!r} "
            "from it, and restart the node. It then writes them again from its forecast files."
        )

    @cached_property
    def _table(self) -> "Table":
        from sqlalchemy import Column, DateTime, Double, Integer, MetaData, Table, Unicode

        schema, _, name = self.name.rpartition(".")
        return Table(
            name,
            MetaData(schema=schema or None),
            Column(self._key, Unicode(200), primary_key=True),
            Column("issue_time", DateTime(timezone=True), primary_key=True),
            Column("target_time", DateTime(timezone=True), primary_key=True),
            Column("step_seconds", Integer, primary_key=True, autoincrement=False),
            Column("horizon", Integer, nullable=False),
            *(Column(each, Double, nullable=False) for each in _QUANTILES),
        )


class Mirror:
    """Keeps a table up to date from a thread of its own, so that no forecast waits for it.

    Args:
        written: Reads the forecasts on disk that were issued after a time, or all for None. It is
            asked at the start and after a failure.
        report: Takes the problem after each attempt, or None.
    """

    def __init__(
        self,
        table: SqlTable,
        written: Written,
        report: Callable[[str | None], None],
    ) -> None:
        self._table, self._written, self._report = table, written, report
        self._new: SimpleQueue[Quantiles | None] = SimpleQueue()
        self._behind = True
        # While it is behind, the issue time up to which the table is known to lack nothing.
        self._whole_until: int | None = None
        self._shift_problem: str | None = None

    def offer(self, rows: Quantiles) -> None:
        """Take rows that are already in the forecast file."""
        self._new.put(rows)

    @contextmanager
    def running(self) -> Iterator[None]:
        thread = threading.Thread(target=self._follow, daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._new.put(None)
            thread.join(5)  # What is left over goes in at the next start.

    def _follow(self) -> None:
        pause = FIRST_PAUSE
        self._attempt(None)
        while True:
            try:
                rows = self._new.get(timeout=pause if self._behind else None)
            except Empty:
                self._attempt(None)
                pause = min(2 * pause, _LONGEST_PAUSE) if self._behind else FIRST_PAUSE
                continue
            if rows is None:
                return
            self._attempt(rows)

    def _attempt(self, rows: Quantiles | None) -> None:
        behind, self._behind = self._behind, True
        if rows is not None:
            before = int(rows.issue_times.min()) - 1
            if not behind:
                self._whole_until = before
            elif self._whole_until is not None:
                self._whole_until = min(self._whole_until, before)
        try:
            if behind or rows is None:
                self._table.prepare()
                for each in self._written(self._whole_until):
                    self._table.add(each)
                    if self._whole_until is None and not self._shift_problem:
                        self._shift_problem = self._table.shift_problem(each)
            else:
                self._table.add(rows)
        except DatabaseError as error:
            self._report(error.summary)
        except (InputError, OSError):
            self._report("A forecast file cannot be read. Run `vgmm node check`.")
        except Exception as error:  # A driver's own fault must not end the thread unseen.
            self._report(f"Writing to the database failed with {type(error).__name__}.")
        else:
            self._behind = False
            self._report(self._shift_problem)


class Mirrors(ExitStack):
    """A `Mirror` for each farm, so that one farm's bad file holds up no other. Use it in `with`.

    Args:
        report: Takes a farm's name and its problem, or None.
        totals: Whether the names are those of portfolios.
        alone: Whether the forecasts are those that the node made alone.
    """

    def __init__(
        self,
        config: TableConfig,
        folder: Path,
        report: Callable[[str, str | None], None],
        *,
        totals: bool = False,
        alone: bool = False,
    ) -> None:
        super().__init__()
        self._table_of = partial(SqlTable, config, folder, totals=totals, alone=alone)
        self._report, self._mirrors = report, dict[str, Mirror]()

    def follow(self, farms: Mapping[str, Written]) -> None:
        """Start with those of `farms` that are new."""
        for farm in farms.keys() - self._mirrors.keys():
            table = self._table_of(farm)
            self._mirrors[farm] = Mirror(table, farms[farm], partial(self._report, farm))
            self.enter_context(self._mirrors[farm].running())

    def offer(self, farm: str, rows: Quantiles) -> None:
        self._mirrors[farm].offer(rows)


def _time(seconds: int) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def _seconds(stored: datetime) -> int:
    """A database without zones gives back the UTC time that it got."""
    return int(stored.replace(tzinfo=stored.tzinfo or UTC).timestamp())
