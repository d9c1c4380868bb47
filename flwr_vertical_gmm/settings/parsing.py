"""Settings from plain values: nested, as Hydra and messages hold them, or flat, as Flower does."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from difflib import get_close_matches
from functools import cache
from typing import Any

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.formats import as_dataclass
from flwr_vertical_gmm.settings.groups import Settings
from flwr_vertical_gmm.settings.unchosen import is_chosen

Scalar = bool | int | float | str


def settings_from(groups: Mapping[str, Mapping[str, Any]]) -> Settings:
    """Check names, types and ranges. Whatever is left out keeps its default."""
    known = _keys()
    for key in _flat(groups):
        if key not in known:
            choices = ", ".join(get_close_matches(key, known) or known)
            raise InputError(f"There is no setting {key!r}. Choose from: {choices}.")
    return as_dataclass(Settings, groups)


def groups_of(settings: Settings, *names: str) -> dict[str, dict[str, Any]]:
    """The way back: these groups as plain values, without the defaults that a fit may adapt."""
    groups = {name: asdict(getattr(settings, name)) for name in names}
    return {name: {k: v for k, v in each.items() if is_chosen(v)} for name, each in groups.items()}


def from_run_config(config: Mapping[str, Scalar]) -> Settings:
    """Read keys such as `model.n_components`. An empty text stands for the default.

    Flower's run config has no lists: write `1,3`, or JSON. Keys of other groups are ignored, so
    that an app can have its own.
    """
    defaults = asdict(Settings())
    groups: dict[str, dict[str, Any]] = {}
    for key, value in config.items():
        group, _, name = key.partition(".")
        if group in defaults and value != "":
            is_list = isinstance(defaults[group].get(name), list)
            groups.setdefault(group, {})[name] = _listed(key, str(value)) if is_list else value
    return settings_from(groups)


def to_run_config(settings: Settings) -> dict[str, Scalar]:
    return {
        key: ""
        if value is None or not is_chosen(value)
        else json.dumps(value)
        if isinstance(value, list)
        else value
        for key, value in _flat(asdict(settings)).items()
    }


def _listed(key: str, text: str) -> Any:
    try:
        return json.loads(text) if text.startswith("[") else text.split(",")
    except ValueError:
        raise InputError(f"{key} cannot be {text!r}. Separate its items by commas.") from None


def _flat(groups: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    return {f"{group}.{key}": value for group in groups for key, value in groups[group].items()}


@cache
def _keys() -> tuple[str, ...]:
    return tuple(_flat(asdict(Settings())))
