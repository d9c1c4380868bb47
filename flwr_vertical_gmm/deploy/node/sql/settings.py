"""What `node.toml` says about databases. It names where a URL is kept, and never holds one."""

import re
from dataclasses import dataclass, field

from flwr_vertical_gmm.errors import InputError

ENVIRONMENT, FILE = "env:", "file:"
DEFAULT_URL = f"{ENVIRONMENT}VGMM_DATABASE_URL"
SINCE, SINCE_SECONDS = "since", "since_seconds"

_LONGEST_NAME = 63  # PostgreSQL's limit
_LOGIN = re.compile(r"\w:/+[^/]*:.*@|\b(password|pwd)=", re.IGNORECASE)
_PLACE = re.compile(rf"{ENVIRONMENT}[A-Za-z_]\w*|{FILE}[^\0-\x1f]+")
_TABLE = re.compile(r"([A-Za-z_]\w{0,62}\.)?[A-Za-z_]\w{0,62}", re.ASCII)


@dataclass
class QueryConfig:
    """The farm's output, as the result of a query."""

    query: str
    url: str = DEFAULT_URL
    parameters: dict[str, str | int | float | bool] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _require_place(self.url)
        if not self.query.strip():
            raise InputError("query is empty. Give a SELECT of a time and the farm's output.")
        for name in self.parameters.keys() & {SINCE, SINCE_SECONDS}:
            raise InputError(f"The node gives the parameter {name} its value. Leave it out.")


@dataclass
class TableConfig:
    """The table that receives the farm's forecasts."""

    table: str
    url: str = DEFAULT_URL

    def __post_init__(self) -> None:
        _require_place(self.url)
        if not _TABLE.fullmatch(self.table):
            raise InputError(
                "table is not a plain name. Give NAME or SCHEMA.NAME, in letters, digits and _."
            )

    @property
    def totals(self) -> str:
        """The table for portfolios."""
        return self._beside("_totals")

    @property
    def alone(self) -> str:
        """The table for the forecasts that a node made alone."""
        return self._beside("_alone")

    def _beside(self, ending: str) -> str:
        schema, dot, name = self.table.rpartition(".")
        stem = name[: _LONGEST_NAME - len(ending)]
        if (stem + ending).lower() == name.lower():  # Cut short, it would be the farms' own table.
            stem = stem[:-1]
        return f"{schema}{dot}{stem}{ending}"


def holds_login(text: str) -> bool:
    """Whether `text` looks like a URL with a password, which no message may quote."""
    return bool(_LOGIN.search(text))


def _require_place(url: str) -> None:
    if not _PLACE.fullmatch(url) or holds_login(url):
        raise InputError(
            "url must say where the database's URL is kept, since that may hold a password. "
            "Give env:VARIABLE, or file:PATH for a private file."
        )
