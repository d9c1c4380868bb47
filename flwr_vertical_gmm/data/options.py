"""The options that settle how a file is read. Every front door shares them."""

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
}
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
        step: The length of the file's intervals in seconds. Times are rounded to it.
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
            `COLUMN=VALUE` flags the rows that have that value.
        absent: In a sum, whether a turbine with no row at some time leaves a `gap` or is `zero`.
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

    def __post_init__(self) -> None:
        for key, choices in _CHOICES.items():
            if (value := getattr(self, key)) not in (None, *choices):
                allowed = " or ".join(map(repr, choices))
                raise InputError(f"The reading option {key} cannot be {value!r}. Give {allowed}.")
        if self.step is not None and not 1 <= self.step <= 86_400:
            raise InputError("The reading option step is in seconds. Give 1 to 86400.")
        if self.header is not None and self.header < 0:
            raise InputError("The reading option header is a line number. Give 0 for no header.")

    def overridden_by(self, other: "ReadOptions") -> "ReadOptions":
        """A copy in which every field that `other` sets has the value of `other`."""
        stated = {key: value for key, value in vars(other).items() if value not in (None, [])}
        return replace(self, **stated)


_TYPES = {each.name: each.type for each in fields(ReadOptions)}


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
        if key not in _TYPES:
            known = ", ".join(get_close_matches(key, _TYPES) or _TYPES)
            raise InputError(f"There is no reading option {key!r}. Choose from: {known}.")
        values = stated.setdefault(farm.strip(), {})
        if _TYPES[key] == list[str]:
            values.setdefault(key, []).append(text.strip())
        else:
            values[key] = _typed(key, text.strip() or text)
    options = {farm: ReadOptions(**values) for farm, values in stated.items()}
    return options.pop(""), options


def _typed(key: str, text: str) -> str | bool | int:
    if _TYPES[key] == bool | None:
        if text.lower() not in _TRUTH:
            raise InputError(f"The reading option {key} cannot be {text!r}. Give true or false.")
        return _TRUTH[text.lower()]
    if _TYPES[key] == int | None:
        if not text.isdecimal() or len(text) > 9:
            raise InputError(f"The reading option {key} cannot be {text!r}. Give a whole number.")
        return int(text)
    return text
