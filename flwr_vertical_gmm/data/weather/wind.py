"""Which of a weather table's columns are wind, and the wind in a form that can be interpolated."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Floats

Kind = Literal["speed", "direction", "u", "v"]

_WORDS: dict[Kind, str] = {
    "direction": r"(wind)?(direction|dir|richtung|bearing)|wdir|wdr?|dd",
    "u": r"u|ugrd|uwnd|uwind|eastward|zonal",
    "v": r"v|vgrd|vwnd|vwind|northward|meridional",
    "speed": r"(wind)?(speed|spd|geschwindigkeit|velocity)|wspd|ws|ff|si",
}
_PLAIN_NAMES: dict[str, Kind] = {"wind": "speed", "wind deg": "direction"}
_NOT_THE_MEAN = r".*gusts?|max|min|std|sd|spread|shear|waves?|swell|current"


class Meaning(NamedTuple):
    """What a column holds. `height` is the first number in its name."""

    kind: Kind
    height: float | None


class Wind(NamedTuple):
    """The columns that give the wind at one height, by name."""

    speed: str | None = None
    direction: str | None = None
    u: str | None = None
    v: str | None = None

    @property
    def has_components(self) -> bool:
        return self.u is not None and self.v is not None


def meaning(name: str) -> Meaning | None:
    """`WindSpeed100m (m/s)`, `ws_100` and `U100` are wind; `gust` and `temperature` are not."""
    bare = re.sub(r"[(\[][^()\[\]]*(?:/|s\W*_?1)[^()\[\]]*[)\]]", " ", name)
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare).casefold())
    if any(re.fullmatch(_NOT_THE_MEAN, word) for word in words):
        return None
    kinds = (kind for kind, form in _WORDS.items() if any(re.fullmatch(form, w) for w in words))
    kind = next(kinds, _PLAIN_NAMES.get(" ".join(w for w in words if w not in ("m", "ms"))))
    number = re.search(r"\d+(?:\.\d+)?", bare)
    return None if kind is None else Meaning(kind, float(number[0]) if number else None)


def winds(names: Iterable[str]) -> dict[str, Wind]:
    """The wind at each height that has a speed or both components. `hub` is an unstated height."""
    heights: dict[str, dict[str, str]] = {}
    for name in sorted(names):
        if found := meaning(name):
            height = "hub" if found.height is None else f"{found.height:g}m"
            heights.setdefault(height, {}).setdefault(found.kind, name)
    every = {height: Wind(**kinds) for height, kinds in heights.items()}
    # Vendors often give speeds at several heights, and one direction for all.
    lone = next((wind.direction for wind in every.values() if wind.direction), None)
    return {
        height: wind if wind.direction or wind.has_components else wind._replace(direction=lone)
        for height, wind in every.items()
        if wind.speed or wind.has_components
    }


def smooth_form(table: Mapping[str, Floats]) -> dict[str, Floats]:
    """The columns with the wind at each height H as `speed H`, `east H` and `north H`.

    East and north are the parts of a unit vector along the wind, since halfway from 350° to 10°
    is not 180°. Any other column becomes `other NAME`.
    """
    columns: dict[str, Floats] = {}
    used: set[str | None] = set()
    for height, wind in winds(table).items():
        speeds = [table[wind.speed]] if wind.speed else []
        bearings = [_bearing(wind.direction, table)] if wind.direction else []
        if wind.u and wind.v:
            speeds.append(np.hypot(table[wind.u], table[wind.v]))
            bearings.append(np.arctan2(table[wind.u], table[wind.v]))
        used |= set(wind if wind.has_components else wind[:2])
        columns[f"speed {height}"] = _first_known(speeds)
        columns |= _along(_first_known(bearings), height) if bearings else {}
    for name in sorted(table.keys() - used):
        if (found := meaning(name)) and found.kind == "direction":
            columns |= _along(_bearing(name, table), name)
        else:
            columns[f"other {name}"] = table[name]
    return columns


def _first_known(forms: Sequence[Floats]) -> Floats:
    """A record may change from one form of the wind to the other."""
    return np.where(np.isnan(forms[0]), forms[-1], forms[0])


def _bearing(name: str, table: Mapping[str, Floats]) -> Floats:
    """Where the wind goes, in radians. A direction says where it comes from."""
    in_radians = re.search(r"(?i)(?<![a-z])rad", name)
    return (table[name] if in_radians else np.radians(table[name])) + np.pi


def _along(bearing: Floats, label: str) -> dict[str, Floats]:
    return {f"east {label}": np.sin(bearing), f"north {label}": np.cos(bearing)}
