"""Horizons as people write them: ranges, durations, and the day ahead of a market's gate."""

import re
from datetime import time
from typing import NamedTuple
from zoneinfo import ZoneInfo

from flwr_vertical_gmm.errors import InputError

# Three and a half days of 5-minute steps. A node's work grows with the square of this number.
MOST_HORIZONS = 1000
_HOUR, _DAY = 3600, 86_400
_UNITS = {"s": 1, "min": 60, "h": _HOUR, "d": _DAY}
_AMOUNT = r"([0-9]{1,9}(?:\.[0-9]{1,9})?)(s|min|h|d)?"
# No zone moves its clocks by more in a day.
_CLOCK_CHANGE = 2 * _HOUR


def duration_seconds(text: str) -> int:
    """`90min`, `6h` or `1.5d` in seconds. A bare number is seconds already."""
    if not (match := re.fullmatch(_AMOUNT, _compact(text))):
        raise InputError(f"{text!r:.40} is not a duration. Write it as 90s, 30min, 6h or 2d.")
    return round(float(match[1]) * _UNITS[match[2] or "s"])


def steps_ahead(text: str, step: int, *, exact: bool = True) -> list[int]:
    """The horizons of a text such as `1-36` or `30min,2h`. Unless `exact`, they are rounded up."""
    found: set[int] = set()
    for item in _compact(text).split(","):
        if not (match := re.fullmatch(f"{_AMOUNT}(?:-{_AMOUNT})?", item)):
            raise InputError(
                f"The horizon {item!r:.40} cannot be read. Give steps, durations or ranges of "
                "either, as in 1,3,6 or 30min,2h or 1-36."
            )
        first = _steps(match[1], match[2] or match[4], step, exact)
        last = _steps(match[3], match[4], step, exact) if match[3] else first
        if last < first:
            raise InputError(f"The range of horizons {item!r} runs backwards. Swap its ends.")
        found.update(range(first, min(last, first + MOST_HORIZONS) + 1))
        if len(found) > MOST_HORIZONS:
            break
    return sorted(found)


def lead_seconds(text: str) -> list[int]:
    """The durations that a text of horizons names, in seconds."""
    found = re.findall(f"{_AMOUNT}(?:-{_AMOUNT})?", _compact(text))
    ends = [end for a, unit, b, last in found for end in ((a, unit or last), (b, last))]
    return [round(float(number) * _UNITS[unit]) for number, unit in ends if number and unit]


class Gate(NamedTuple):
    """The local time by which a market wants its bids for the next local day."""

    clock: time
    zone: ZoneInfo

    @classmethod
    def of(cls, text: str) -> "Gate":
        """From a text such as `12:00 Europe/Berlin`."""
        match = re.fullmatch(
            r"([01]?[0-9]|2[0-3]):([0-5][0-9])[\s,@]+([\w/+-]{1,64})", text.strip(), re.ASCII
        )
        if not match:
            raise InputError(
                f"The day ahead cannot be {text!r:.60}. Give the gate's local time and its zone, "
                "as in '12:00 Europe/Berlin'."
            )
        try:
            return cls(time(int(match[1]), int(match[2])), ZoneInfo(match[3]))
        except (KeyError, ValueError, OSError):
            raise InputError(
                f"There is no time zone {match[3]!r}. Give a name such as Europe/Berlin or UTC."
            ) from None

    def horizons(self, step: int) -> list[int]:
        """Every horizon that some day can need. No table of clock changes goes into it."""
        to_midnight = _DAY - _HOUR * self.clock.hour - 60 * self.clock.minute
        first = max((to_midnight - _CLOCK_CHANGE) // step + 1, 1)
        last = -(-(to_midnight + _DAY + _CLOCK_CHANGE) // step) + 1
        return list(range(first, min(last, first + MOST_HORIZONS) + 1))


def _steps(number: str, unit: str | None, step: int, exact: bool) -> int:
    length = round(float(number) * (_UNITS[unit] if unit else step))
    if length % step and (exact or not unit):
        raise InputError(
            f"The horizon {number}{unit or ''} is not a whole number of steps of {step} s. "
            "Choose another horizon, or a step that divides it."
        )
    return -(-length // step)


def _compact(text: str) -> str:
    return "".join(text.lower().split()).replace("\N{EN DASH}", "-")
