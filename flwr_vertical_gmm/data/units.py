"""Units of power, and of energy per interval."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.data.names import quoted, tidy
from flwr_vertical_gmm.errors import InputError

_WATTS = {"W": 1e0, "kW": 1e3, "MW": 1e6, "GW": 1e9}
_SPELLINGS = {(unit + tail).lower(): unit + tail for unit in _WATTS for tail in ("", "h")}
# A bare W counts only in brackets: `Block W` is a name.
_UNIT = re.compile(
    r"(?i:(?<![^\W_])[kmg]wh?(?![^\W_]))|(?<=[a-z])(?:kW|MW|GW)h?$|(?<=[(\[])Wh?(?=[)\]])"
    r"|(?<=_)[Ww]h$|(?i:(?<=power[_ ])w$)"
)
_BRACKETS = re.compile(r"[(\[][^()\[\]]*[)\]]")


def parse_unit(text: str) -> str:
    if (unit := _SPELLINGS.get(text.strip().lower())) is None:
        raise InputError(
            f"The unit {quoted(text)} is unknown. Give --unit W, kW, MW or GW; "
            "or Wh, kWh, MWh or GWh for energy per interval."
        )
    return unit


def unit_in(name: str) -> str | None:
    """The last unit in a column's name. MWh/h is a power."""
    name = re.sub(r"(?i)(?<=w)h ?/ ?h\b", "", unicodedata.normalize("NFKC", name))
    found = _UNIT.findall(re.sub(r"(?i)\b([kmg]) (wh?)\b", r"\1\2", name))
    return parse_unit(found[-1]) if found else None


def unit_in_title(lines: Sequence[str]) -> str | None:
    """The one unit that title lines give for the table, as opposed to a rating."""
    rating = re.compile(r"(?i)capacit|rated|nominal|install|\d\s*[kmg]w")
    found = {unit_in(line) for line in lines if not rating.search(line)} - {None}
    return found.pop() if len(found) == 1 else None


def without_unit(name: str) -> str:
    """`North (kW)` and `North_kW` are North."""
    bare = name.replace("\uff08", "(").replace("\uff09", ")")
    bare = _BRACKETS.sub(lambda part: "" if unit_in(part[0]) or "/" in part[0] else part[0], bare)
    bare = re.sub(r"(?i)(?:[\s_,/-]+in)?[\s_,/-]+[kmg]wh?\s*$", "", bare)
    return tidy(bare) or name


def power_unit(unit: str) -> str:
    return unit.removesuffix("h")


def converted(power: Floats, source: str, target: str) -> Floats:
    """Dividing by a power of ten keeps decimal digits that multiplying by its inverse loses."""
    if _WATTS[source] < _WATTS[target]:
        return power / (_WATTS[target] / _WATTS[source])
    return power if source == target else power * (_WATTS[source] / _WATTS[target])


def converted_value(power: float, source: str, target: str) -> float:
    return float(converted(np.array(power), source, target))
