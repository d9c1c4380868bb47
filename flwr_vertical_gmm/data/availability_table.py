"""Reading a table of outages and export limits: `farm,start,end,available_mw`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.data.availability import ALWAYS_KNOWN, NO_END, Availability
from flwr_vertical_gmm.data.columns import names, units
from flwr_vertical_gmm.data.columns.numbers import present, read_numbers
from flwr_vertical_gmm.data.files.cells import first
from flwr_vertical_gmm.data.files.named_columns import FARM_SIGNS, Form, NamedTable, read_named
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.time import zones
from flwr_vertical_gmm.data.time.stamps import DAY, read_stamps
from flwr_vertical_gmm.data.time.time_columns import END_WORDS, START_WORDS
from flwr_vertical_gmm.data.time.zone_choice import in_utc, stated_zone
from flwr_vertical_gmm.data.wording import option, scoped
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.notices import Caution

SCOPE = "availability"
_ADVICE = (
    "Write a line per outage, such as north,2024-03-01T06:00Z,2024-03-03T06:00Z,0, under the "
    "header farm,start,end,available_mw."
)
_SIGNS = {
    "known_at": [{"known", "published", "announced", "issued", "created"}],
    "available": [{"available", "availability", "remaining"}],
    "start": [START_WORDS],
    "end": [END_WORDS | {"stop", "finish"}],
    "kind": [{"type"}],
    "farm": FARM_SIGNS,
}
_FORM = Form(_SIGNS, ("start", "end", "available"), _ADVICE)
_LIMIT = {"limit", "export", "cap", "curtailment", "curtailed", "grid"}
_TURBINES = {"turbines", "turbine", "outage", "maintenance", "stop"}


def read_availability(
    source: str | Path | pd.DataFrame,
    farms: Mapping[str, Sequence[str]],
    options: ReadOptions,
    notices: list[str],
    *,
    known: Sequence[str] | None = None,
    require_timezone: bool = False,
) -> dict[str, Availability]:
    """The schedule of each farm that has entries.

    Args:
        farms: The names that each farm may have in the table, by its own name.
        known: All farms that the table may name. None is any, and a line may then name no farm.
    """
    parts: dict[str, list[Sequence[np.ndarray]]] = {}
    with scoped(SCOPE):
        for found in read_named(source, _FORM, options, notices):
            if len(found.table) and (rows := _rows_by_farm(found, farms, known, notices)):
                # A fault in another farm's line is none of this one's.
                kept = np.flatnonzero(np.any(list(rows.values()), axis=0))
                lines = found._replace(table=found.table.take(kept))
                entries = _entries(lines, options, notices, require_timezone)
                for farm, own in rows.items():
                    parts.setdefault(farm, []).append([each[own[kept]] for each in entries])
    return {
        farm: Availability(*map(np.concatenate, zip(*each, strict=True)))
        for farm, each in parts.items()
    }


def _entries(
    found: NamedTable, options: ReadOptions, notices: list[str], require_timezone: bool
) -> tuple[Integers, Integers, Integers, Floats, Flags]:
    table = found.table
    starts, ends, known_at = (
        _times(found, title, options, notices, require_timezone)
        for title in ("start", "end", "known_at")
    )
    if (wrong := (starts == ALWAYS_KNOWN) | (ends <= starts)).any():
        raise InputError(
            f"{table.places[first(wrong)]}: it has no start, or does not end after it. {_ADVICE}"
        )
    megawatts = _megawatts(found, options)
    if "kind" not in found.columns and megawatts.any():
        notices.append(
            f"{table.source}: it has no column kind, so each line stands for turbines that stand "
            "still. Give an export limit the kind limit."
        )
    if "known_at" not in found.columns:
        notices.append(
            f"{table.source}: it has no column known_at, so a backtest knows each line in advance."
        )
    if found.unused:
        notices.append(f"{table.source}: it has no use for {names.listed(found.unused)}.")
    return starts, ends, known_at, megawatts, _limits(found)


def _times(
    found: NamedTable, title: str, options: ReadOptions, notices: list[str], require_timezone: bool
) -> Integers:
    """An empty end has not come yet. Any other empty time lies long ago."""
    times = np.full(len(found.table), NO_END if title == "end" else ALWAYS_KNOWN)
    if (column := found.columns.get(title)) is None:
        return times
    unstated = ReadOptions(missing=["ongoing", "open", *options.missing])
    given = present(found.table.columns[column], unstated)
    if given.any():
        table = found.table.take(np.flatnonzero(given))
        timed = [found.columns[each] for each in ("start", "end") if each != title]
        stamps = read_stamps(table, [column], options, notices)
        label = stated_zone(table, [column, *timed])
        zone = zones.named_zone(options.timezone) if options.timezone else None
        if not (zone or label) and "" in stamps.zones:
            if require_timezone:
                raise InputError(
                    f"{table.source}: its times have no zone. Write them like "
                    f"2024-03-01T06:00+01:00, or give {option('timezone')}."
                )
            zone = UTC
            notices.append(
                f"{table.source}: its times have no zone, and were read as UTC. If that is wrong, "
                f"give {option('timezone')}."
            )
        # As among stoppages, a last day counts whole. So does the day on which a line got known.
        dates = not (stamps.wall % DAY).any() and not any(":" in e for e in found.texts(title))
        if title != "start" and dates:
            stamps = replace(stamps, wall=stamps.wall + DAY)
        times[given] = in_utc(stamps, table, label, zone, later=title != "start")
    return times


def _megawatts(found: NamedTable, options: ReadOptions) -> Floats:
    table, column = found.table, found.columns["available"]
    name, values = table.names[column], read_numbers(table, column, options)
    unit = units.unit_in(name) or "MW"
    if unit.endswith("h") or "%" in name or names.words(name) & {"percent", "pct", "share"}:
        raise InputError(f"{table.source}: {names.quoted(name)} is not a power. Give it in MW.")
    if (wrong := ~(values >= 0)).any():
        raise InputError(
            f"{table.quote(first(wrong), column)} is not a power of 0 or more. Give what the farm "
            "can still deliver, in MW."
        )
    return units.converted(values, unit, "MW")


def _limits(found: NamedTable) -> Flags:
    kinds = [names.words(text) for text in found.texts("kind")]
    for row, words in enumerate(kinds):
        if words and bool(words & _LIMIT) == bool(words & _TURBINES):
            raise InputError(
                f"{found.table.quote(row, found.columns['kind'])} is no clear kind. Write turbines "
                "for turbines that stand still, or limit for a cap on the export."
            )
    return np.array([bool(words & _LIMIT) for words in kinds])


def _rows_by_farm(
    found: NamedTable,
    farms: Mapping[str, Sequence[str]],
    known: Sequence[str] | None,
    notices: list[str],
) -> dict[str, Flags]:
    texts, table = found.texts("farm"), found.table
    every = list(dict.fromkeys([*chain(*farms.values()), *(known or ())]))
    meant = {text: names.matches(text, every) for text in dict.fromkeys(texts)}
    strangers = [text for text, places in meant.items() if len(places) != 1]
    # A misspelt farm would silently go without its outages.
    if known is not None and strangers:
        raise InputError(
            f"{table.places[texts.index(strangers[0])]}: the data has no farm "
            f"{names.quoted(strangers[0])}. Give each line one of: {names.listed(every)}."
        )
    rows = {
        farm: np.array([not text or any(every[k] in own for k in meant[text]) for text in texts])
        for farm, own in farms.items()
    }
    if not any(own.any() for own in rows.values()):
        notices.append(
            Caution(f"{table.source}: no line is for {names.listed(farms)}. Check the names.")
        )
    return {farm: own for farm, own in rows.items() if own.any()}
