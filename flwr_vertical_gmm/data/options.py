"""The options that settle how a file is read. Every front door shares them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from difflib import get_close_matches
from typing import Any

from flwr_vertical_gmm.errors import InputError

_CHOICES = {
    "stamps": ("start", "end"),
    "decimal": (".", ","),
    "repeated_hour": ("order", "gap"),
    "absent": ("gap", "zero"),
    "empty": ("gap", "zero"),
    "parts": ("all", "most"),
    "sign": ("positive", "negative"),
    "skipped_hour": ("drop",),
    "numbering": ("clock", "elapsed"),
}
_TABLE_FILE = re.compile(r"(?i)[^=]*\.(?:csv|tsv|txt|xls[xm]?|parquet|gz|zip)")
_DAY_START = re.compile(r"(-?)([01]?\d|2[0-3])(?::([0-5]\d))?")
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


@dataclass
class ReadOptions:
    """What the user states about a file. Whatever is left unset is read from the file itself.

    A column is given by its name, in any case and spacing, or by its number from 1.

    Attributes:
        time: The time column, or a date column and a clock or period column as `Date,Time`.
        power: The output column, several separated by commas, or a pattern such as `{farm}_kw`.
        farm: The one farm to take from a table of several, or the name for a lone series.
        timezone: The zone of times that carry no offset: `Europe/Vienna`, `UTC+10`.
        unit: W, kW, MW or GW; or Wh, kWh, MWh or GWh per interval.
        stamps: Whether a time marks the `start` or the `end` of its interval.
        day_first: Whether 01/02/2024 is 1 February.
        step: The length of the file's intervals in seconds. Times are rounded to it, and a
            stray row gives way to one that is nearer.
        repeated_hour: Where clocks go back, take the rows in file `order`, or leave a `gap`.
        farm_column: The column that names the farm in a long table.
        turbine_column: The column that names the turbine or connection point.
        sum: Add up the turbines or connection points of each farm.
        where: Conditions `COLUMN=VALUE` that a row must meet.
        decimal: The decimal mark, `.` or `,`.
        missing: Further spellings of a missing value, and sentinels such as -9999.
        encoding: The text encoding, such as `cp1250`.
        separator: The character between cells, or `tab` or `space`.
        header: The line that holds the column names; 0 if there is none.
        sheet: The sheet of a workbook.
        extras: Further numeric columns to carry along. `{farm}` stands for each farm's name.
        exclude: A column that flags curtailed or unavailable rows. It may hold `{farm}` too.
            `COLUMN=VALUE` flags the rows that have that value. A file's name means `stoppages`.
        absent: In a sum, whether a turbine with no row at some time leaves a `gap` or is `zero`.
        empty: The same for a turbine whose cell is empty. Unless given, it follows `absent`.
        parts: Whether a longer interval is averaged only from `all` its parts, or from `most`.
        stoppages: The path of a table of starts and ends. Intervals that overlap one are excluded.
        cumulative: Whether the values are the readings of a meter that counts energy up.
        sign: Whether the file writes export as `positive` or as `negative` numbers.
        skipped_hour: `drop` leaves out rows in the hour that clocks skip.
        numbering: Whether numbered periods follow the `clock` on a day when it changes, or count
            `elapsed` time.
        day_start: When a trading day starts: `08:00`, or `-01:00` for 23:00 on the day before.
        rename: Items `COLUMN=NAME`, for a column whose own name is not recognised.

    Examples:
        >>> import pandas as pd
        >>> from flwr_vertical_gmm import ReadOptions, load_fleet
        >>> frame = pd.DataFrame({"t": ["31.01.2024 01:00", "31.01.2024 01:15"], "P": [250, 500]})
        >>> options = ReadOptions(timezone="Europe/Vienna", stamps="end", unit="kWh", farm="north")
        >>> (farm,) = load_fleet(frame, options=options).farms
        >>> farm.name, farm.power.tolist(), farm.unit
        ('north', [1000.0, 2000.0], 'kW')
        >>> str(farm.times[0].astype("datetime64[s]"))
        '2024-01-30T23:45:00'
    """

    time: str | None = None
    power: str | None = None
    farm: str | None = None
    timezone: str | None = None
    unit: str | None = None
    stamps: str | None = None
    day_first: bool | None = None
    step: int | None = None
    repeated_hour: str | None = None
    farm_column: str | None = None
    turbine_column: str | None = None
    sum: bool | None = None
    where: list[str] = field(default_factory=list)
    decimal: str | None = None
    missing: list[str] = field(default_factory=list)
    encoding: str | None = None
    separator: str | None = None
    header: int | None = None
    sheet: str | None = None
    extras: list[str] = field(default_factory=list)
    exclude: str | None = None
    absent: str | None = None
    empty: str | None = None
    parts: str | None = None
    stoppages: str | None = None
    cumulative: bool | None = None
    sign: str | None = None
    skipped_hour: str | None = None
    numbering: str | None = None
    day_start: str | None = None
    rename: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        for key, choices in _CHOICES.items():
            if (value := getattr(self, key)) not in (None, *choices):
                allowed = " or ".join(map(repr, choices))
                raise InputError(f"The reading option {key} cannot be {value!r}. Give {allowed}.")
        if self.step is not None and not 1 <= self.step <= 86_400:
            raise InputError("The reading option step is in seconds. Give 1 to 86400.")
        if self.header is not None and self.header < 0:
            raise InputError("The reading option header is a line number. Give 0 for no header.")
        if self.day_start is not None and not _DAY_START.fullmatch(str(self.day_start)):
            raise InputError(
                f"The reading option day_start cannot be {self.day_start!r}. Give a time such as "
                "08:00, or -01:00 for 23:00 on the day before."
            )
        if odd := [each for each in self.rename if not all(each.rpartition("="))]:
            raise InputError(f"The reading option rename cannot be {odd[0]!r}. Write COLUMN=NAME.")
        if self.exclude and not self.stoppages and _TABLE_FILE.fullmatch(str(self.exclude)):
            self.stoppages, self.exclude = self.exclude, None
        if self.stoppages is not None:
            self.stoppages = str(self.stoppages)

    @property
    def day_start_seconds(self) -> int | None:
        """How long after its date's midnight a trading day starts."""
        if not (found := _DAY_START.fullmatch(str(self.day_start))):
            return None
        return int(f"{found[1]}1") * (int(found[2]) * 3600 + int(found[3] or 0) * 60)

    def overridden_by(self, other: "ReadOptions") -> "ReadOptions":
        """A copy in which every field that `other` sets has the value of `other`."""
        stated = {key: value for key, value in vars(other).items() if value not in (None, [])}
        return replace(self, **stated)


TYPES = {each.name: each.type for each in fields(ReadOptions)}


def parse_read_options(items: Sequence[str]) -> tuple[ReadOptions, dict[str, ReadOptions]]:
    """Parse `KEY=VALUE` (for all farms) and `FARM:KEY=VALUE` (for one) into options.

    A list grows with each mention of its key. For any other key the last mention holds.
    """
    stated: dict[str, dict[str, Any]] = {"": {}}
    for item in items:
        target, equals, text = item.partition("=")
        farm, _, key = target.rpartition(":")
        key = key.strip().lower().replace("-", "_")
        if not equals or not text:
            raise InputError(
                f"The reading option {item!r} has no value. Write KEY=VALUE or FARM:KEY=VALUE."
            )
        if key not in TYPES:
            known = ", ".join(get_close_matches(key, TYPES) or TYPES)
            raise InputError(f"There is no reading option {key!r}. Choose from: {known}.")
        values = stated.setdefault(farm.strip(), {})
        if TYPES[key] == list[str]:
            values.setdefault(key, []).append(text.strip())
        else:
            values[key] = _typed(key, text.strip() or text)
    options = {farm: ReadOptions(**values) for farm, values in stated.items()}
    return options.pop(""), options


def _typed(key: str, text: str) -> str | bool | int:
    if TYPES[key] == bool | None:
        if text.lower() not in _TRUTH:
            raise InputError(f"The reading option {key} cannot be {text!r}. Give true or false.")
        return _TRUTH[text.lower()]
    if TYPES[key] == int | None:
        if not text.isdecimal() or len(text) > 9:
            raise InputError(f"The reading option {key} cannot be {text!r}. Give a whole number.")
        return int(text)
    return text
