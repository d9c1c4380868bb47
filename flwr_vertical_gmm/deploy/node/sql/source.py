"""The farm's output from a query. Its result is read like the table in a file."""

import re
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from flwr_vertical_gmm.deploy.node.sql.database import Database, DatabaseError
from flwr_vertical_gmm.deploy.node.sql.settings import SINCE, SINCE_SECONDS, QueryConfig

if TYPE_CHECKING:
    from sqlalchemy import Connection

MOST_ROWS = 10_000_000
_RECENT_SECONDS, _WHOLE_SECONDS = 20, 300
# The column may hold local times, or text. Two days more make up for any zone or spelling.
_MARGIN = 2 * 86_400
_EPOCH = datetime(1970, 1, 1)


class Query:
    def __init__(self, config: QueryConfig, folder: Path) -> None:
        self._config, self._database = config, Database(config.url, folder)

    @property
    def reads_everything(self) -> bool:
        """Whether it lacks the parameter that keeps a forecast to recent rows."""
        return not re.search(rf"(?<!:):({SINCE}|{SINCE_SECONDS})\b", self._config.query)

    def rows(self, since: int | None) -> pd.DataFrame:
        """At least the rows from `since` on. None is all of them."""
        first = 0 if since is None else max(0, since - _MARGIN)
        seconds = _WHOLE_SECONDS if since is None else _RECENT_SECONDS
        frame = self._database.run(lambda connection: self._asked(connection, first), seconds)
        frame.attrs["source"] = "The query"
        return frame

    def _asked(self, connection: "Connection", first: int) -> pd.DataFrame:
        from sqlalchemy import bindparam, text

        statement = text(self._config.query)
        values = self._config.parameters | {
            SINCE: _EPOCH + timedelta(seconds=first),
            SINCE_SECONDS: first,
        }
        names = list(statement.compile().params)
        if unknown := [name for name in names if name not in values]:
            raise DatabaseError(
                f"The query's parameter :{unknown[0]} has no value. "
                "Give it one under [data.sql.parameters] in node.toml."
            )
        bound = statement.bindparams(*(bindparam(name, values[name]) for name in names))
        with connection.execute(bound, execution_options={"stream_results": True}) as result:
            columns, rows = list(result.keys()), result.fetchmany(MOST_ROWS + 1)
        if len(rows) > MOST_ROWS:
            raise DatabaseError(
                f"The query gives over {MOST_ROWS:,} rows. Let it sum turbines or average in time."
            )
        return pd.DataFrame.from_records(list(map(tuple, rows)), columns=columns, coerce_float=True)
