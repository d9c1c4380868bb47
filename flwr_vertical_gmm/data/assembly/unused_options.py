"""Telling the user of an option that changed nothing."""

from collections.abc import Iterator

from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.wording import option

_NO_SUM = "nothing was summed"
_NO_TEXT = "no file is plain text"
# The options that some data does not call for, with the reason. Any other always has an effect.
_REASONS = {
    "timezone": "every time carries its own offset from UTC",
    "stamps": "each row already gives its whole interval",
    "day_first": "no date leaves the order of day and month open",
    "repeated_hour": "no row lies in an hour that happens twice without saying which it is",
    "skipped_hour": "no value lies in an hour that clocks skip",
    "numbering": "no numbered periods lie on a day when clocks change",
    "day_start": "the times are not counted within trading days",
    "sum": "no farm has several turbines, columns or files to add up",
    "absent": _NO_SUM,
    "empty": _NO_SUM,
    "missing": "no cell of the columns that were read holds it",
    "encoding": f"{_NO_TEXT} without a mark of its encoding",
    "separator": _NO_TEXT,
    "header": "the table comes with its column names",
    "sheet": "no file is a workbook",
}


class OptionUse:
    """The options that had an effect, each with the value that it had."""

    def __init__(self) -> None:
        self._used: set[tuple[str, str]] = set()

    def mark(self, options: ReadOptions, *keys: str) -> None:
        self._used.update((key, str(getattr(options, key))) for key in keys)

    def mark_missing(self, spelling: str) -> None:
        self._used.add(("missing", spelling))

    def notices(self, options: ReadOptions, farm: str | None = None) -> Iterator[str]:
        for key, reason in _REASONS.items():
            stated = getattr(options, key)
            for value in stated if isinstance(stated, list) else [stated]:
                if value is None or (key, value) == ("sum", False):
                    continue
                if (key, str(value)) not in self._used:
                    text = str(value).lower() if isinstance(value, bool) else value
                    yield f"The option {option(key, text, farm=farm)} had no effect: {reason}."
