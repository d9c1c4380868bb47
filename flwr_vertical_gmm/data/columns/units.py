"""Units of power, and of energy per interval."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.data.columns.names import quoted, tidy
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError

_WATTS = {"W": 1e0, "kW": 1e3, "MW": 1e6, "GW": 1e9}
_SPELLINGS = {(unit + tail).lower(): unit + tail for unit in _WATTS for tail in ("", "h")}
# A bare W counts only in brackets: `Block W` is a name.
_UNIT = re.compile(
    r"(?i:(?<![^\W_])[kmg]wh?(?![^\W_]))|(?<=[a-z])(?:kW|MW|GW)h?$|(?<=[(\[])Wh?(?=[)\]])"
    r"|(?<=_)[Ww]h$|(?i:(?<=power[_ ])w$)"
)
_BRACKETS = re.compile(r"[(\[][^()\[\]]*[)\]]")
_PREFIXES = {"kilo": "k", "mega": "M", "giga": "G", "\u043a": "k", "\u043c": "M", "\u0433": "G"}
_HOUR = r"(?:hours?|hrs?|h|stunden?|heures?|\u0447)"
_QUANTITY = "power|energy|output|leistung"
_JOIN = r"[ _.*\u00b7\u22c5\u2219\u2022\u00d7\u2010-\u2015\u2212-]{0,3}"
# Each turns other spellings into the usual one, in this order.
_RESPELLINGS: list[tuple[str, str | Callable[[re.Match[str]], str]]] = [
    (
        r"(?i)(kilo|mega|giga)[ -]?watt(?:s(?!tund))?"
        r"|(?<![^\W_])([\u043a\u043c\u0433])\u0432\u0442",
        lambda found: f" {_PREFIXES[(found[1] or found[2]).lower()]}W",
    ),
    (
        rf"(?i)(?:(?<=[(\[_])|(?<=\bin )|(?<=power ))watts?(?:{_JOIN}({_HOUR}))?(?=[)\]]|$)",
        lambda found: f"(W{'h' * bool(found[1])})",
    ),
    (r"(?i)\b([kmg]) (wh?)\b", r"\1\2"),
    (rf"(?i)(?:(?<=[kmg]w)|(?<=[(\[]w)){_JOIN}{_HOUR}(?![^\W_]| \d+$)", "h"),
    (rf"(?i)(?<=w)h ?(?:/|per) ?{_HOUR}\b", ""),
    (r"(?<=[a-z\d])(?=(?:[kK]W|[MG]W|Kw|Mw)[hH]?(?![a-z]))", " "),
    (rf"(?i)({_QUANTITY}|total|net|gross|gen|avg|^p|\B(?=.wh))([kmg]wh?)(?![^\W_])", r"\1 \2"),
    (rf"(?i:({_QUANTITY}))(Wh?)$", r"\1 (\2)"),
    (r"(?<![^\W_])([kKMG]Wh?)(?=[A-Z][a-z])", r"\1 "),
    (r"(?i)(?<![^\W_])(?:([kmg]wh?)(?:_?el?|ac|avg|net)|a(MW))(?![^\W_])", r"\1\2"),
]
_RATING = re.compile(r"(?i)\d[\d.,]* ?[kmg]w(?![^\W_])")
# What would change the size of the values, and is not converted.
_UNCONVERTED = re.compile(
    r"(?i)(?:[x\u00d7*] ?10+|10+ ?[x\u00d7*]|10 ?\^ ?-?\d|1e\d|(?<!\d)['\u2019]?000|\u4e07"
    r"|thousands?|tsd\.?|millions?) ?(?:of )?[kmg]?wh?\b|\b[kmg]?wh? ?[x\u00d7*/] ?10+\b(?! ?min)"
    r"|\b[kmg]w ?/ ?(?:h|min|s)\b|\b[kmg]wh ?(?:/|per) ?(?:d|day|month|y|year|a|[kmg]wp?)\b"
    r"|(?<![^\W_])(?:twh|terawatt\w*|(?:kilo|mega|giga)joules?)(?![^\W_])"
    r"|(?<=[(\[])(?:tw|[kmg]j|(?:mm)?btu|hp|[kmg]ws)(?=[)\]])|(?<=[_ ])(?-i:[kMG]J|[kmg]j)$"
)
_UNIT_LIKE = re.compile(
    r"(?i)(?<![^\W_])(?:[kmg]va[rh]*|(?-i:[kMG]W(?:h[a-z]|[a-gi-z][a-z]?))|p\.u\.?|per unit)"
    r"(?![^\W_])|%|(?<=[(\[_])pu\b"
    r"|(?<=[(\[])(?:0[.,]0*1|10+) ?[kmg]?wh?(?=[)\]])"
)


def parse_unit(text: str) -> str:
    if (unit := _SPELLINGS.get(_respelled(f"({text.strip()})").strip("() ").lower())) is None:
        raise InputError(
            f"The unit {quoted(text)} is unknown. Give {option('unit')} one of W, kW, MW or GW; "
            "or Wh, kWh, MWh or GWh for energy per interval."
        )
    return unit


def is_unit(text: str) -> bool:
    """Whether a cell holds a unit of power or energy, known or not, and nothing else."""
    cell = _respelled(f"({text})")
    return cell.strip("() ").lower() in _SPELLINGS or any(
        (found := pattern.search(cell)) and len(found[0]) >= len(text)
        for pattern in (_UNCONVERTED, _UNIT_LIKE)
    )


def unit_in(name: str) -> str | None:
    """The last unit in a column's name, other than that of a rating. MWh/h is a power."""
    name = _respelled(name)
    found = _UNIT.findall(_RATING.sub("", name)) or _UNIT.findall(name)
    return _SPELLINGS[found[-1].lower()] if found else None


def unconverted_unit_in(name: str) -> str | None:
    """A unit such as GJ or `x1000 kW`, in which the values would be misread."""
    found = _UNCONVERTED.search(_respelled(name))
    return found[0] if found else None


def doubtful_unit_in(name: str) -> str | None:
    """Something such as kVA or p.u., which looks like a unit but is none of power."""
    found = _UNIT_LIKE.search(_respelled(name))
    return found[0] if found else None


@lru_cache(maxsize=4096)
def _respelled(text: str) -> str:
    text = unicodedata.normalize("NFKC", re.sub("(?<=10)(?=[\u00b2\u00b3\u2076])", "^", text))
    for pattern, usual in _RESPELLINGS:
        text = re.sub(pattern, usual, text)
    return text


def unit_in_title(lines: Sequence[str]) -> str | None:
    """The one unit that title lines give for the table, as opposed to a rating."""
    rating = re.compile(r"(?i)capacit|rated|nominal|install|\d\s*[kmg]w")
    found = {unit_in(line) for line in lines if not rating.search(line)} - {None}
    return found.pop() if len(found) == 1 else None


def without_unit(name: str) -> str:
    """`North (kW)` and `North_kW` are North."""
    bare = name.replace("\uff08", "(").replace("\uff09", ")")
    bare = _BRACKETS.sub(lambda part: "" if unit_in(part[0]) or "/" in part[0] else part[0], bare)
    spelled = rf"(?:[kmg]w|(?:kilo|mega|giga)watts?)(?:{_JOIN}{_HOUR})?"
    bare = re.sub(rf"(?i)(?:[\s_,/-]+in)?[\s_,/-]+{spelled}\s*$", "", bare)
    return tidy(bare) or name


def power_unit(unit: str) -> str:
    return unit.removesuffix("h")


def converted(power: Floats, source: str, target: str) -> Floats:
    """Dividing by a power of ten keeps decimal digits that multiplying by its inverse loses."""
    if _WATTS[source] < _WATTS[target]:
        return power / (_WATTS[target] / _WATTS[source])
    return power if source == target else power * (_WATTS[source] / _WATTS[target])


def in_megawatts(unit: str) -> float:
    """How many MW make one of `unit`."""
    if unit not in _WATTS:
        raise InputError(f"{quoted(unit)} cannot be turned into MW. Give W, kW, MW or GW.")
    return _WATTS[unit] / _WATTS["MW"]


def converted_value(power: float, source: str, target: str) -> float:
    return float(converted(np.array(power), source, target))
