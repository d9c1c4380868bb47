"""The table in a JSON document: lists that are its columns, or objects that are its rows."""

import json
import re
from collections import ChainMap
from typing import Any

import pandas as pd

from flwr_vertical_gmm.data import limits
from flwr_vertical_gmm.data.time.zone_labels import offset_label
from flwr_vertical_gmm.errors import InputError


def json_frame(name: str, content: bytes) -> pd.DataFrame:
    try:
        frame = _frame(name, _parsed(content))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name}: the JSON is damaged ({error}). Fetch it again.") from error
    if frame.empty:
        raise InputError(
            f"{name}: the JSON holds no table. Give a list of rows, or lists of equal length."
        )
    if "utc_offset_seconds" in frame:  # Open-Meteo keeps it all year, whatever zone it names.
        zones = frame.pop("utc_offset_seconds").astype(str).map(offset_label)
        frame = frame.drop(columns="timezone_abbreviation", errors="ignore").assign(timezone=zones)
    return frame


def _parsed(content: bytes) -> Any:
    try:
        return json.loads(content)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
    return [json.loads(line) for line in content.splitlines() if line.strip()]


def _frame(name: str, node: Any) -> pd.DataFrame:
    """The longest table in `node`, with the facts that stand beside it as further columns."""
    if isinstance(node, list):
        items = [item for item in node if isinstance(item, dict)]
        if not items or len(_frame(name, items[0])) < 2:
            return pd.json_normalize(items, sep=" ")
        return pd.concat([_frame(name, item) for item in items], ignore_index=True)
    lists = {k: v for k, v in node.items() if isinstance(v, list) and v and _is_cell(v[0])}
    longest = max(map(len, lists.values()), default=0)
    tables = {
        key: _frame(name, value)
        for key, value in node.items()
        if key not in lists and not _is_cell(value)
    }
    if len(columns := {k: v for k, v in lists.items() if len(v) == longest}) > 1:
        tables[""] = pd.DataFrame(columns)
    if not tables:
        return pd.DataFrame()
    frame = tables[key := max(tables, key=lambda each: tables[each].size)]
    # Facts about the table may stand beside it, or in an object such as `meta`.
    about = [node[k] for k in node if re.match("meta|header|info", k) and isinstance(node[k], dict)]
    node = dict(ChainMap(node, *about))
    units = node.get(f"{key}_units", node.get("units"))
    if isinstance(units, dict):
        frame = frame.rename(columns={k: f"{k} ({v})" for k, v in units.items() if k != "time"})
    # Other fractions, such as the time that the server took, must not pass for weather.
    facts = {
        key: value
        for key, value in node.items()
        if key not in frame and (isinstance(value, str | int) or key in ("latitude", "longitude"))
    }
    limits.check_shape(name, len(frame), len(frame.columns) + len(facts))
    return frame.join(pd.DataFrame(facts, frame.index)) if facts else frame


def _is_cell(value: object) -> bool:
    return not isinstance(value, list | dict)
