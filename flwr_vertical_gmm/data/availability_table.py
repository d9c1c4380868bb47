"""Reading a table of outages and export limits: `farm,start,end,available_mw`."""

from collections.abc import Mapping, Sequence
from datetime import UTC
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.data.availability import ALWAYS_KNOWN, NO_END, Availability
from flwr_vertical_gmm.data.columns import names, units
from flwr_vertical_gmm.data.columns.finding import LISTED_FARM, Role, having
from flwr_vertical_gmm.data.columns.numbers import read_numbers
from flwr_vertical_gmm.data.files.cells import first
from flwr_vertical_gmm.data.files.named_columns import Form, NamedTable, read_named
from flwr_vertical_gmm.data.option_use import NUMBERS, TIMES
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.time.spans import END, START, read_ends, read_spans, span_columns
from flwr_vertical_gmm.data.time.time_columns import zone_columns
from flwr_vertical_gmm.data.time.zone_choice import Zoning
from flwr_vertical_gmm.data.wording import scoped
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.notices import Caution

SCOPE = "availability"
_ADVICE = (
    "Write a line per outage, such as north,2024-03-01T06:00Z,2024-03-03T06:00Z,0, under the "
    "header farm,start,end,available_mw."
)
_ROLES = [
    Role("known_at", [having({"known", "published", "announced", "issued", "created"})]),
    Role("available", [having({"available", "availability", "remaining"})]),
    START,
    END,
    Role("kind", [having({"type"})]),
    LISTED_FARM,
]
_FORM = Form(_ROLES, ("start", "end", "available"), _ADVICE, (*TIMES, *NUMBERS))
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
    table, known_at = found.table, np.full(len(found.table), ALWAYS_KNOWN)
    zoning = Zoning(table, options, notices, None if require_timezone else UTC, borrowed=True)
    others = [place for title, place in found.columns.items() if title not in ("start", "end")]
    columns = span_columns(table, _ADVICE, others)
    starts, ends = read_spans(zoning, columns, NO_END)
    if (wrong := ends <= starts).any():
        raise InputError(
            f"{table.places[first(wrong)]}: it does not end after its start. {_ADVICE}"
        )
    if "known_at" in found.columns:
        known_at = read_ends(zoning, [found.columns["known_at"]], columns.start, ALWAYS_KNOWN)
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
    notices += found.unused(*columns.start, *columns.end, *zone_columns(table))
    return starts, ends, known_at, megawatts, _limits(found)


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
