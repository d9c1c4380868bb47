"""Comparing the names of columns and farms in any case and spacing."""

import re
import unicodedata
from collections.abc import Iterable, Sequence


def tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).split())


def folded(name: str) -> str:
    """Equal for names that differ only in case and in what stands between their words."""
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def squeezed(name: str) -> str:
    return "".join(filter(str.isalnum, folded(name))) or name


def words(name: str) -> set[str]:
    """The words of a name in lower case: `LV ActivePower` has lv, active and power."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    return set(re.findall(r"[^\W_]+", folded(spaced)))


def without_minutes(name: str) -> str:
    """In `Output 15 min` the word is no minimum, and the number is no height."""
    return re.sub(r"(?i)(?<![^\W_])\d\d?[ _-]?min(?:ute)?s?(?![^\W_])", " ", name)


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """The positions of `wanted` in `names`, by the strictest comparison that finds any."""
    for form in (tidy, folded, squeezed):
        target = form(wanted)
        if found := [index for index, name in enumerate(names) if form(name) == target]:
            return found
    return []


def quoted(text: str) -> str:
    """A user's text for a message, cut short."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Iterable[str], most: int = 12) -> str:
    every = list(names)
    more = f" and {len(every) - most} more" if len(every) > most else ""
    return ", ".join(map(quoted, every[:most])) + more
