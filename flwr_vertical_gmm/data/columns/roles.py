"""Deciding which columns hold output, and whose it is."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from flwr_vertical_gmm.data.columns import finding, names
from flwr_vertical_gmm.data.columns.finding import Role, only
from flwr_vertical_gmm.data.columns.numbers import is_numeric
from flwr_vertical_gmm.data.columns.units import unit_in, without_unit
from flwr_vertical_gmm.data.files import cells
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.time.time_columns import TimeColumns
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError

FARM = "{farm}"


def _vocabulary(text: str) -> set[str]:
    return set(text.split())


_POWER = _vocabulary(
    "power output generation production energy value scadavalue activepower leistung "
    "wirkleistung erzeugung energie puissance potencia quantity volume yield w kw mw gw wh kwh "
    "mwh gwh"
)
_QUALIFIERS = _vocabulary(
    "active actual real net gross mean avg average total metered measured lv grid wind farm "
    "export exported aggregated in of"
)
_NOT_POWER = _vocabulary(
    "speed windspeed ws direction dir temperature temp pressure humidity density theoretical curve "
    "forecast expected potential possible available availability setpoint reactive apparent factor "
    "capacity rated status state flag quality curtailed curtailment price id index row version "
    "consumption pitch yaw rpm voltage current frequency min max minimum maximum std stddev "
    "latitude longitude windgeschwindigkeit windrichtung temperatur"
)
_OTHER_UNIT = re.compile(r"(?i)m/s|km/h|°|%|\b[km]?var?h?\b|[(\[](?:deg\w*|hz|h?pa|k?v|a|m)[)\]]")
_QUANTITY_AFTER = re.compile(
    r"(?i)(?<=\w)[ _-]+(?:(?:active[ _]?)?power|output|generation|production|actual aggregated)$"
)
_FUELS = _vocabulary("solar biomass coal gas hydro nuclear oil lignite geothermal waste")
_QUANTITY = _vocabulary("variable signal metric parameter quantity measure channel type")
_TURBINE_WORDS = _vocabulary("turbine turbines wtg wec wea poc connection meter inverter")
_TURBINE = Role("turbine", [only(_TURBINE_WORDS)], "turbine_column")


@dataclass(frozen=True)
class Roles:
    """The output columns, each with the farm that it names if any; and a long table's keys."""

    power: dict[int, str | None]
    farm: int | None = None
    turbine: int | None = None


def find_roles(
    table: TextTable, times: TimeColumns, options: ReadOptions, notices: list[str]
) -> Roles:
    taken = {*times.used, *times.others}
    flags = [flag_column(table, options.exclude)[0]] if options.exclude else []
    for wanted in [*options.extras, *flags]:
        taken.update(_fitting(table, wanted) if FARM in wanted else table.search(wanted))
    free = [index for index in range(len(table.columns)) if index not in taken]
    kinds = {index: is_numeric(table, index, options) for index in free}
    farm, turbine = _keys(table, times, kinds, options, notices)
    long = farm is not None or turbine is not None
    if options.power and FARM in options.power:
        if not (fitting := _fitting(table, options.power)):
            raise InputError(
                f"{table.source}: no column fits {names.quoted(options.power)}. "
                f"Give {option('power')} a pattern for some of: {table.labels(free)}."
            )
        if long:
            raise _several(table, list(fitting))
        _check_distinct(table, {**fitting})
        return Roles({**fitting})
    if options.power:
        chosen = table.find_several(options.power, "power")
    else:
        kinds = {index: kind for index, kind in kinds.items() if index not in (farm, turbine)}
        chosen = _power_columns(table, kinds, long, options, notices)
    if long and len(chosen) > 1:
        raise _several(table, chosen)
    power = {index: None if long else _farm_named(table, index, len(chosen)) for index in chosen}
    _check_distinct(table, power)
    return Roles(power, farm, turbine)


def flag_column(table: TextTable, exclude: str) -> tuple[str, str | None]:
    """The `exclude` option as a column and the value that flags a row."""
    column, equals, value = exclude.rpartition("=")
    whole = names.folded(exclude) in map(names.folded, table.names)
    return (column, value) if equals and not whole else (exclude, None)


def _fitting(table: TextTable, pattern: str) -> dict[int, str]:
    """The columns that fit a pattern, each with what stands in the place of the farm."""
    before, _, after = (
        r"[\s_-]*".join(map(re.escape, re.split(r"[\s_-]+", part)))
        for part in pattern.partition(FARM)
    )
    form = re.compile(rf"(?i){before}(.+?){after}")
    found = (form.fullmatch(name) or form.fullmatch(without_unit(name)) for name in table.names)
    return {index: match[1] for index, match in enumerate(found) if match}


def _keys(
    table: TextTable,
    times: TimeColumns,
    kinds: dict[int, bool | None],
    options: ReadOptions,
    notices: list[str],
) -> tuple[int | None, int | None]:
    """The farm and turbine columns: as stated, by their names, or by what tells rows apart."""

    def keyed(role: Role, skip: int | None) -> int | None:
        if stated := getattr(options, str(role.option)):
            return table.find(stated, str(role.option))
        naming = (
            index
            for index, numeric in kinds.items()
            if index != skip and role.fitting(table.names, [index]) and numeric is not None
            if not numeric or cells.matching(table.samples[index], r"^\d+$").all()
        )
        return next((k for k in naming if not kinds[k] or _repeats(table, times.used)), None)

    turbine = keyed(_TURBINE, keyed(finding.FARM, None) if options.farm_column else None)
    farm = keyed(finding.FARM, turbine)
    known = [index for index in (farm, turbine) if index is not None]
    if turbine is not None or (farm is not None and not options.sum):
        return farm, turbine
    texts = [index for index, numeric in kinds.items() if numeric is False and index != farm]
    if not texts or not (repeats := _repeats(table, [*times.used, *known])):
        return farm, turbine
    left = {index: _repeats(table, [*times.used, *known, index]) for index in texts}
    best = min(left, key=left.__getitem__)
    # A status that differs between two readings of one time must not split the farm in two.
    if repeats < len(table) / 4 or left[best] > repeats * 0.6:
        return farm, turbine
    if names.words(table.names[best]) & _QUANTITY:
        flag = option("where", f"{table.label(best)}=NAME")
        raise InputError(
            f"{table.source}: its rows hold different quantities. Keep the output with {flag}, "
            f"choosing from: {names.listed(cells.distinct(table.columns[best])[0])}."
        )
    role = "turbine" if options.sum else "farm"
    notices.append(
        f"{table.source}: {table.labels([best])} was taken to name the {role} of each row. "
        f"If that is wrong, give {option(role + '_column', 'COLUMN')}."
    )
    return (farm, best) if options.sum else (best, None)


def _repeats(table: TextTable, columns: Sequence[int]) -> int:
    return len(table) - cells.count_distinct([table.columns[index] for index in columns])


def _power_columns(
    table: TextTable,
    kinds: dict[int, bool | None],
    long: bool,
    options: ReadOptions,
    notices: list[str],
) -> list[int]:
    numeric = [index for index, kind in kinds.items() if kind]
    # Beside a maximum, `Turbine 10 min` is a minimum.
    extremes = any(names.words(name) & {"max", "maximum"} for name in table.names)
    header = table.names if extremes else list(map(names.without_minutes, table.names))
    idle = [k for k, kind in kinds.items() if kind is None and _is_generic(table.names[k])]
    if len(idle) == 1 and not any(_may_be_power(header[index]) for index in numeric):
        return idle  # The export of a turbine that sent nothing.
    if not numeric:
        raise InputError(
            f"{table.source}: no column beside the times holds numbers. Export the output too, "
            f"or give {option('power')} one of: {table.labels(range(len(table.columns)))}."
        )
    if options.farm and not long:
        found = [index for index in table.search(options.farm) if table.names[index]]
        if len(found) == 1 and found[0] in kinds and not options.farm.isdecimal():
            return found
    about = {index: names.words(table.names[index]) for index in kinds}
    named = [index for index in numeric if table.names[index]] or numeric
    chosen = [index for index in named if _may_be_power(header[index])]
    if len(named) == 1 and unit_in(table.names[named[0]]) and "total" in about[named[0]]:
        chosen = named
    fuels = {word for each in about.values() for word in each & _FUELS}
    if len(fuels) >= 3 or any(without_unit(name).lower() in _FUELS for name in table.names):
        chosen = [index for index in chosen if "wind" in about[index]]
    generic = [index for index in chosen if _is_generic(header[index])]
    measured = [index for index in chosen if unit_in(table.names[index])]
    if len(generic) == 1 and "total" in about[generic[0]] and len(chosen) > 2:
        chosen.remove(generic[0])
    elif generic and len(measured) <= len(generic):
        chosen = generic
    are_farms = not long and any(table.names) and not set(generic) & set(chosen)
    if not chosen or (len(chosen) > 1 and not are_farms):
        raise _several(table, chosen or numeric)
    unused = [
        index
        for index, kind in kinds.items()
        if index not in chosen and table.names[index] and (kind or not (long or generic))
    ]
    if unused:
        notices.append(
            f"{table.source}: output was taken from {table.labels(chosen)}, and not from "
            f"{names.listed(map(table.label, unused), 4)}. If that is wrong, give "
            f"{option('power', 'COLUMNS')}."
        )
    return chosen


def _may_be_power(name: str) -> bool:
    about = names.words(name)
    total = about - {"w", "kw", "mw", "kwh", "mwh"} in ({"total"}, {"sum"}, {"summe"}, {"gesamt"})
    return not (total or about & _NOT_POWER or _OTHER_UNIT.search(name))


def names_output(name: str) -> bool:
    """Whether a name says that its column is output, by a unit of power or in plain words."""
    return _may_be_power(name) and (
        bool(unit_in(name)) or (_is_generic(name) and name.lower() != "value")
    )


def _is_generic(name: str) -> bool:
    """Whether a name says only that the column is output, and not whose."""
    about = names.words(without_unit(name))
    return bool(about & _POWER) and about <= _POWER | _QUALIFIERS


def _farm_named(table: TextTable, index: int, count: int) -> str | None:
    name = table.names[index]
    if count == 1 and (not name or _is_generic(name)):
        return None
    return _QUANTITY_AFTER.sub("", without_unit(table.label(index)))


def _check_distinct(table: TextTable, power: dict[int, str | None]) -> None:
    seen: dict[str, int] = {}
    for index, farm in power.items():
        key = names.folded(farm or "")
        if seen.setdefault(key, index) != index:
            raise InputError(
                f"{table.source}: columns {seen[key] + 1} and {index + 1} are both called "
                f"{table.labels([index])}. Rename one, or give {option('power')} the numbers to "
                "read."
            )


def _several(table: TextTable, columns: Sequence[int]) -> InputError:
    return InputError(
        f"{table.source}: it is not clear which column holds the output. "
        f"Give {option('power')} one of: {table.labels(columns)}."
    )
