"""The text of `node.toml`. Each key has a comment, and one that is not set stands as an example."""

import inspect
import re
import textwrap
from collections.abc import Mapping
from dataclasses import is_dataclass
from operator import attrgetter
from typing import Any

import tomli_w

from flwr_vertical_gmm.deploy.node.sql.settings import DEFAULT_URL
from flwr_vertical_gmm.federation.policy import Policy

# Version 2 added `owner`, `farms`, `scenarios`, `guest` and a farm's availability, and version 3 a
# farm's `min_history`.
FORMAT_VERSION = 3
# Each key's comment and example.
_Keys = dict[str, tuple[str, Any]]

_HEAD = (
    "A node's configuration. A change holds from the next message on, but one to coordinator, "
    "certificate or [forecast_sql] needs a restart. Relative paths start from this folder."
)
_TOP: _Keys = {
    "owner": (
        "The company that runs this node, as its card says. Change it with `vgmm node card`.",
        "North Wind Ltd",
    ),
    "coordinator": (
        "The coordinator's address, as HOST:PORT. `vgmm node join` sets it.",
        "flower.example.com:9092",
    ),
    "certificate": ("The coordinator's ca.crt. No other server is trusted.", None),
    "roster": ("The folder with the card of every node of the federation, this one's too.", None),
    "output": ("The folder for the model and the forecasts.", None),
    "overdue_after": (
        "A forecast that has not come so long after its interval ended is reported as missed. "
        "After a third of it, and at most half a step, the farm's own forecast goes to alone.csv.",
        None,
    ),
    "scenarios": ("How many trajectories to add to scenarios.csv with each forecast.", None),
    "guest": (
        "Whether the node only receives totals, as its card says. It then gets no model.",
        None,
    ),
}
_DATA: _Keys = {
    "file": (
        "The farm's output: a file, a folder or a pattern. Keep it up to date.",
        "/srv/scada/output.csv",
    ),
    "min_history": (
        "If the data shrinks below this part of what the model was trained on, the node warns, "
        "and refuses a fit that asks for the lost rows. 0 lifts it.",
        None,
    ),
    "capacity_mw": ("Without it, the farm's recent peak output stands in.", 60.0),
    "stage": (
        "The local stage, which is the farm's own model: none, arcsine, quantile, or file:PATH for "
        "forecasts that the farm already has. Without it, the one that the coordinator proposes.",
        "quantile",
    ),
    "weather": ("Runs of a weather forecast: a file, a folder or a pattern.", "/srv/weather"),
    "weather_delay": ("How long after its issue time a run arrives, such as 6h.", None),
    "share_implied": (
        "Whether the joint model also takes the output that the farm's weather, extra columns or "
        "bought forecast imply. That helps the neighbours, who learn a little about it. Under the "
        "stages none and arcsine, which a job can choose, it takes the extra columns themselves.",
        None,
    ),
    "tracking": ("Whether forecasts are corrected by how the recent ones turned out.", None),
    "availability": (
        "Known outages and export limits, as start,end,available_mw and optionally farm, known_at "
        "and kind. It is read for each forecast, and never leaves the node.",
        "/srv/scada/outages.csv",
    ),
}
_READ: _Keys = {
    "timezone": (
        "The zone of times that carry no offset. A node never guesses it.",
        "Europe/Vienna",
    )
}
_OTHER_READING = 'Any other option of `vgmm read` goes here, such as power = "Output".'
_URL = "url says where the database's URL is kept: env:VARIABLE, or file:PATH for a private file."
_FARMS = (
    "Each table [farms.NAME] is a farm, with its files in the output folder's farms/NAME. To add a "
    "farm, write or copy such a table. To drop one, delete its tables. Then run `vgmm node check`. "
    "In an export of several farms, read.farm is this one's name there."
)
_FARM_EXAMPLE = {"south": {"file": "/srv/scada/south.csv", "capacity_mw": 40.0}}
_TABLES: _Keys = {
    "data.capacity_mw_from": ("The capacity from each date on.", {"2024-06-01": 90.0}),
    "data.weather_read": ("Reading options for the weather files.", {"timezone": "UTC"}),
    "data.forecast_read": ("Reading options for a bought forecast.", {"timezone": "UTC"}),
    "data.sql": (
        f"The farm's output from a database, in place of its file. {_URL}",
        {"query": "SELECT time, power_mw FROM output WHERE time >= :since", "url": DEFAULT_URL},
    ),
    "data.availability_read": ("Reading options for the availability.", {"day_first": True}),
    "data.availability_sql": (
        "The availability from a database, in place of its file.",
        {"query": "SELECT start_time, end_time, available_mw FROM outages", "url": DEFAULT_URL},
    ),
    "forecast_sql": (
        f"A table that gets every forecast too. Totals go into one that ends in _totals. {_URL}",
        {"table": "vgmm_forecast", "url": DEFAULT_URL},
    ),
    "policy.pinned": ("Settings that a job must have exactly.", {"layout.stage": "quantile"}),
}
# For the limits whose default follows from the job.
_POLICY_EXAMPLES = {"min_threshold": 1, "min_component_rows": 50}


def commented(config: Any) -> str:
    """The file for a `NodeConfig`."""
    parts = [f"{_comment(_HEAD)}format_version = {FORMAT_VERSION}\n", *_entries(config, _TOP)]
    if data := config.data:
        others = {key: value for key, value in _stated(data.read).items() if key not in _READ}
        parts += ["[data]\n", *_entries(data, _DATA), "[data.read]\n", *_entries(data.read, _READ)]
        parts.append(_comment(_OTHER_READING) + tomli_w.dumps(others))
        parts += [_table(config, name) for name in _TABLES if name.startswith("data.")]
    parts += [*(_farms(config) if config.tables else []), _table(config, "forecast_sql")]
    parts.append(_comment("The node refuses a job that breaks any of these.") + "[policy]\n")
    parts += _entries(config.policy, _policy_keys())
    return "\n".join([*parts, _table(config, "policy.pinned")])


def _farms(config: Any) -> list[str]:
    """The keys are explained once: under [data] if there is one, and else before the farms."""
    tables = [
        tomli_w.dumps({"farms": {name: _stated(each)}}) for name, each in config.farms.items()
    ]
    if config.data:
        example = textwrap.indent(tomli_w.dumps({"farms": _FARM_EXAMPLE}), "# ")
        return [_comment(f"{_FARMS} The keys are those of [data]."), *(tables or [example])]
    keys = {key: text for key, (text, _) in _DATA.items()}
    keys["read"] = "Its reading options, as of `vgmm read`. Times with no offset need a timezone."
    keys |= {key[5:]: text for key, (text, _) in _TABLES.items() if key.startswith("data.")}
    legend = "".join(_comment(f"- {key}: {text}") for key, text in keys.items())
    return [_comment(f"{_FARMS} A farm's keys are:") + legend, *tables]


def _policy_keys() -> _Keys:
    """As the docstring of `Policy` describes them. Under `python -OO` they have no comments."""
    section = inspect.cleandoc(Policy.__doc__ or "").partition("Attributes:")[2]
    described = dict(re.findall(r"^ {4}(\w+): (.*(?:\n {8}.*)*)", section, re.MULTILINE))
    return {
        key: (" ".join(described.get(key, "").split()), _POLICY_EXAMPLES.get(key))
        for key in vars(Policy())
        if key not in ("pinned", "max_forecast_numbers")
    }


def _entries(section: object, keys: _Keys) -> list[str]:
    entries = []
    for key, (comment, example) in keys.items():
        value = getattr(section, key)
        line = tomli_w.dumps({key: example if value is None else value})
        entries.append(_comment(comment) + ("# " if value is None else "") + line)
    return entries


def _table(config: object, name: str) -> str:
    (comment, example), stated = _TABLES[name], _stated(attrgetter(name)(config))
    nested = stated or example
    for key in reversed(name.split(".")):
        nested = {key: nested}
    text = tomli_w.dumps(nested)
    return _comment(comment) + (text if stated else textwrap.indent(text, "# "))


def _stated(section: object) -> dict[str, Any]:
    fields = section if isinstance(section, Mapping) else vars(section) if section else {}
    plain = {key: _stated(value) if is_dataclass(value) else value for key, value in fields.items()}
    return {key: value for key, value in plain.items() if value not in (None, [], {})}


def _comment(text: str) -> str:
    return textwrap.fill(text, 96, initial_indent="# ", subsequent_indent="# ") + "\n"
