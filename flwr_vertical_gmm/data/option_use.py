"""Keeping track of which reading options had an effect, to warn of those that had none."""

from collections.abc import Collection, Iterable, Iterator, Sequence

from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.columns.numbers import holds
from flwr_vertical_gmm.data.columns.units import without_unit
from flwr_vertical_gmm.data.files.cells import Cells
from flwr_vertical_gmm.data.files.decoding import has_mark
from flwr_vertical_gmm.data.files.sources import File
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.notices import Caution

# The options that apply to every kind of table, and to one with times or numbers.
ANY_TABLE = ("encoding", "separator", "header", "sheet", "rename", "farm_column")
TIMES, NUMBERS = ("timezone", "day_first"), ("decimal", "missing")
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
    "rename": "no column has that name",
}


class OptionUse:
    """The options that had an effect, each with the value that it had."""

    def __init__(self) -> None:
        self._used: set[tuple[str, str]] = set()

    def mark(self, options: ReadOptions, *keys: str) -> None:
        self._used.update((key, text) for key in keys for text in _texts(options, key))

    def mark_file(self, options: ReadOptions, file: File, raw: TextTable) -> None:
        """`raw` holds the file's cells, before any header is looked for."""
        if raw.separator:
            self.mark(options, "separator", *(() if has_mark(file.content) else ["encoding"]))
        if not raw.names:
            self.mark(options, "header", *(() if raw.separator else ["sheet"]))

    def mark_missing(self, options: ReadOptions, columns: Iterable[Cells]) -> None:
        self._used.update(("missing", e) for c in columns for e in options.missing if holds(c, e))

    def renamed(self, header: Sequence[str], options: ReadOptions) -> list[str]:
        """The header under the option `rename`. A column keeps its unit and zone in brackets."""
        result, plain = list(header), [without_unit(name).partition(" (")[0] for name in header]
        for item in options.rename:
            old, _, new = (part.strip() for part in item.rpartition("="))
            for place in names.matches(old, header) or names.matches(old, plain):
                kept = "" if "(" in new else "".join(header[place].partition("(")[1:])
                result[place] = names.tidy(f"{new} {kept}")
                self._used.add(("rename", item))
        return result

    def notices(
        self, options: ReadOptions, farm: str | None = None, applying: Collection[str] | None = None
    ) -> Iterator[str]:
        """With `applying`, any other option is one that this kind of table has no use for."""
        for key in vars(options):
            applies = applying is None or key in applying
            reason = _REASONS.get(key) if applies else "it does not apply to this kind of table"
            for text in _texts(options, key) if reason else ():
                if (key, text) not in self._used and (key, text) != ("sum", "false"):
                    # A zone that the times' own offsets bear out is no mistake.
                    kind = str if applies and key == "timezone" else Caution
                    yield kind(
                        f"The option {option(key, text, farm=farm)} had no effect: {reason}."
                    )


def _texts(options: ReadOptions, key: str) -> list[str]:
    stated = getattr(options, key)
    values = stated if isinstance(stated, list) else [] if stated is None else [stated]
    return [str(each).lower() if isinstance(each, bool) else str(each) for each in values]
