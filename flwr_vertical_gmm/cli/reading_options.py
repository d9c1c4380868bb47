"""The command-line options for reading data, shared by every command that reads it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

_PANEL = "Reading the data"


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel=_PANEL)


Time = Annotated[
    str | None,
    _option("--time", "COL", "The time column, by name or number; or DATE,CLOCK or DATE,PERIOD."),
]
Power = Annotated[
    str | None, _option("--power", "COL", "The output column, by name or number; or several.")
]
Farm = Annotated[
    str | None, _option("--farm", "NAME", "The one farm to take, or the name for a lone series.")
]
Timezone = Annotated[
    str | None,
    _option("--timezone", "ZONE", "Zone of times with no offset: Europe/Vienna, UTC+10."),
]
Unit = Annotated[
    str | None, _option("--unit", "UNIT", "W, kW, MW or GW; or Wh to GWh per interval.")
]
Capacities = Annotated[
    Path | None,
    _option(
        "--capacities", "FILE", "A table of each farm's name and capacity, which may be dated."
    ),
]
Read = Annotated[
    list[str] | None,
    _option(
        "--read",
        "[FARM:]KEY=VALUE",
        "Any reading option, for all farms or for one, such as stamps=end, day_first=true, "
        "sum=true, missing=-9999 or north:timezone=UTC+10. Repeat it for several.",
    ),
]


def read_items(read: Sequence[str] | None, **shorthands: str | None) -> list[str]:
    """The strings for `parse_read_options`: shorthands such as `timezone`, then each `--read`."""
    stated = [f"{key}={value}" for key, value in shorthands.items() if value is not None]
    return [*stated, *(read or ())]
