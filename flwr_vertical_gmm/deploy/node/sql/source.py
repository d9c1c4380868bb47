"""A farm's output from a query. Its result is read like the table in a file."""

import re
from collections.abc import Callable, Mapping
from datetime import datetime, timedelta
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from flwr_vertical_gmm.deploy.node.sql.database import Database, DatabaseError
from flwr_vertical_gmm.deploy.node.sql.settings import SINCE, SINCE_SECONDS, QueryConfig

if TYPE_CHECKING:
    from sqlalchemy import Connection, TextClause

MOST_ROWS = 10_000_000
_RECENT_SECONDS, _WHOLE_SECONDS = 20, 300
# The column may hold local times, or text. Two days more make up for any zone or spelling.
_MARGIN = 2 * 86_400
_EPOCH = datetime(1970, 1, 1)
_SECONDS_IN_CODE = re.compile(
    rf"'[^']*'|\"[^\"]*\"|--[^\n]*|/\*.*?\*/|(?<![:\w\\])(:{SINCE_SECONDS})(?![:\w])", re.DOTALL
)


class _Typing(NamedTuple):
    """How PostgreSQL gets the parameters. No one way suits every query.

    Attributes:
        loose_text: Text has no type, as an enum or a uuid needs, and `concat` cannot take.
        narrow_seconds: Seconds have 32 bits, as a date needs, and milliseconds overflow.
    """

    loose_text: bool = False
    narrow_seconds: bool = False


class Query:
    def __init__(self, config: QueryConfig, folder: Path) -> None:
        self._config, self._database = config, Database(config.url, folder)
        self._typing = _Typing()

    @property
    def reads_everything(self) -> bool:
        """Whether it lacks the parameter that keeps a forecast to recent rows."""
        return not re.search(rf"(?<!:):({SINCE}|{SINCE_SECONDS})\b", self._config.query)

    def rows(self, since: int | None) -> pd.DataFrame:
        """At least the rows from `since` on. None is all of them."""
        return self.start(since)()

    def start(self, since: int | None) -> Callable[[], pd.DataFrame]:
        """Begin to fetch the `rows`. The function that it returns waits for them."""
        first = 0 if since is None else max(0, since - _MARGIN)
        seconds = _WHOLE_SECONDS if since is None else _RECENT_SECONDS
        return self._database.start(lambda connection: self._asked(connection, first), seconds)

    def _asked(self, connection: "Connection", first: int) -> pd.DataFrame:
        from sqlalchemy.exc import ProgrammingError

        if connection.dialect.name != "postgresql":
            return self._fetched(connection, self._bound(self._config.query, first))
        # The way that worked last comes first, so that the server's log stays free of errors.
        ways = [self._typing, *map(_Typing._make, product((False, True), repeat=2))]
        for way in dict.fromkeys(ways):
            query = self._config.query if way.narrow_seconds else _widened(self._config.query)
            try:
                with connection.begin_nested():
                    frame = self._fetched(connection, self._bound(query, first, way.loose_text))
            except ProgrammingError as error:
                declined = error
            else:
                self._typing = way
                return frame
        raise declined

    def _bound(self, query: str, first: int, loose_text: bool = False) -> "TextClause":
        from sqlalchemy import bindparam, text
        from sqlalchemy.types import NullType

        statement = text(query)
        values = self._config.parameters | {
            SINCE: _EPOCH + timedelta(seconds=first),
            SINCE_SECONDS: first,
        }
        for name in statement.compile().params:
            if name not in values:
                raise DatabaseError(
                    f"The query's parameter :{name} has no value. "
                    "Give it one under parameters, beside the query in node.toml."
                )
            kind = NullType() if loose_text and isinstance(values[name], str) else None
            statement = statement.bindparams(bindparam(name, values[name], kind))
        return statement

    def _fetched(self, connection: "Connection", bound: "TextClause") -> pd.DataFrame:
        with connection.execute(bound, execution_options={"stream_results": True}) as result:
            columns, rows = list(result.keys()), result.fetchmany(MOST_ROWS + 1)
        if len(rows) > MOST_ROWS:
            raise DatabaseError(
                f"The query gives over {MOST_ROWS:,} rows. Let it sum turbines or average in time."
            )
        records = list(map(tuple, rows))
        frame = pd.DataFrame.from_records(records, columns=columns, coerce_float=True)
        frame.attrs["source"] = "The query"
        return frame


class Queries:
    """The queries of a node's farms. When one farm asks for its rows, all are fetched.

    So databases that hang are waited for side by side, and a query that farms share runs once.
    """

    def __init__(self, configs: Mapping[str, QueryConfig], folder: Path) -> None:
        distinct = {repr(config): Query(config, folder) for config in configs.values()}
        self.of_farm = {farm: distinct[repr(config)] for farm, config in configs.items()}
        self._begun: dict[tuple[str, int | None], Callable[[], pd.DataFrame]] = {}

    def rows(self, farm: str, since: int | None) -> pd.DataFrame:
        if (farm, since) not in self._begun:
            begun = {query: query.start(since) for query in set(self.of_farm.values())}
            self._begun = {(name, since): begun[query] for name, query in self.of_farm.items()}
        return self._begun.pop((farm, since))()

    def expire(self) -> None:
        self._begun = {}


def _widened(query: str) -> str:
    """A cast in the text, since some drivers send no types."""
    return _SECONDS_IN_CODE.sub(lambda m: f"CAST({m[1]} AS BIGINT)" if m[1] else m[0], query)
