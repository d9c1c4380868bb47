"""Which of a weather table's columns are wind, and the wind in a form that can be interpolated."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.data.columns.finding import Role, spelled
from flwr_vertical_gmm.data.columns.names import without_minutes

T = TypeVar("T", bound=Any)
Kind = Literal["speed", "direction", "u", "v"]

_WORDS: dict[Kind, str] = {
    "direction": r"(wind)?(direction|dir|richtung|bearing)|winddeg|wdir|wdr?|dd",
    "u": r"u|ugrd|uwnd|uwind|eastward|zonal",
    "v": r"v|vgrd|vwnd|vwind|northward|meridional",
    "speed": r"(wind)?(speed|spd|geschwindigkeit|velocity)|wspd|ws|ff|si",
}
_PLAIN_NAMES: dict[str, Kind] = {"wind": "speed", "wind deg": "direction"}
_NOT_THE_MEAN = r".*gusts?|max|min|std|sd|spread|shear|waves?|swell|current"
_METRES_A_SECOND = {r"km\W?_?h\w*|kph": 1 / 3.6, r"kn|kts?|knots?": 1852 / 3600, r"mp/?h": 0.44704}
# Two columns of one wind may differ by this much, in m/s or degrees.
_ROUNDING = 0.5
_PLACES = r"lat|latitude|lon|long|longitude|[xy]|(grid)?point(id)?|(location|station|grid)(id)?"
# What tells apart the rows of one run and target time that are to be averaged.
MEMBER = Role(
    "member", [spelled(rf"(ens|ensemble)?(member|number)|ens|ensemble|reali[sz]ation|{_PLACES}")]
)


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
    bare = re.sub(r"[(\[][^()\[\]]*(?:/|s\W*_?1)[^()\[\]]*[)\]]", " ", without_minutes(name))
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare).casefold())
    if any(re.fullmatch(_NOT_THE_MEAN, word) for word in words):
        return None
    kinds = (kind for kind, form in _WORDS.items() if any(re.fullmatch(form, w) for w in words))
    kind = next(kinds, _PLAIN_NAMES.get(" ".join(w for w in words if w not in ("m", "ms"))))
    number = re.search(r"\d+(?:\.\d+)?", bare)
    return None if kind is None else Meaning(kind, float(number[0]) if number else None)


def in_metres_a_second(name: str) -> float:
    """What one unit of this column's speed is. A name with no unit is taken as m/s."""
    found = (
        n for unit, n in _METRES_A_SECOND.items() if re.search(rf"(?i)(?<![a-z])({unit})\b", name)
    )
    return next(found, 1.0)


def averaged(name: str, values: T, mean: Callable[[Any], T]) -> T:
    """The `mean` of a column. That of directions goes round the circle."""
    if (found := meaning(name)) is None or found.kind != "direction":
        return mean(values)
    unit = 1.0 if _in_radians(name) else np.pi / 180
    angles: Any = values * unit
    result: T = np.arctan2(mean(np.sin(angles)), mean(np.cos(angles))) % (2 * np.pi) / unit
    return result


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


def smooth_form(table: Mapping[str, Floats], *, as_written: bool = False) -> dict[str, Floats]:
    """The columns with the wind at each height H as `speed H`, `east H` and `north H`.

    East and north are the parts of a unit vector along the wind, since halfway from 350° to 10°
    is not 180°. Any other column becomes `other NAME`. Speeds are in m/s, or with `as_written` in
    the unit of their first column, as the models of releases before 0.3 need them.
    """
    # Such a model may also know as another column what is now understood as wind.
    columns = {f"other {name}": values for name, values in table.items() if as_written}
    table = _unified(table, as_written)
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


def _unified(table: Mapping[str, Floats], as_written: bool) -> dict[str, Floats]:
    """Columns of the same wind become one, as where a vendor has changed a name or a unit.

    Those that disagree where both have a value are different forecasts, and stay apart.
    """
    result, firsts = dict[str, Floats](), dict[Meaning, str]()
    for name in sorted(table):
        values, found = table[name], meaning(name)
        if found is None:
            result[name] = values
            continue
        first = firsts.setdefault(found, name)
        if found.kind == "direction":
            same = values * (180 / np.pi) ** (_in_radians(name) - _in_radians(first))
        else:
            same = (
                values * in_metres_a_second(name) / (in_metres_a_second(first) if as_written else 1)
            )
        earlier = result.setdefault(first, same)
        if (np.abs(same - earlier) > _ROUNDING).any():
            result[name] = values if as_written else same
        else:
            result[first] = _first_known([earlier, same])
    return result


def _in_radians(name: str) -> bool:
    return bool(re.search(r"(?i)(?<![a-z])rad", name))


def _first_known(forms: Sequence[Floats]) -> Floats:
    """A record may change from one form of the wind to the other."""
    return np.where(np.isnan(forms[0]), forms[-1], forms[0])


def _bearing(name: str, table: Mapping[str, Floats]) -> Floats:
    """Where the wind goes, in radians. A direction says where it comes from."""
    return (table[name] if _in_radians(name) else np.radians(table[name])) + np.pi


def _along(bearing: Floats, label: str) -> dict[str, Floats]:
    return {f"east {label}": np.sin(bearing), f"north {label}": np.cos(bearing)}
