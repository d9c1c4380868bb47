"""What every step of placing a table's rows in time works with."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.files.cells import first
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.time.time_columns import TimeColumns


@dataclass(frozen=True, eq=False)
class TimeRows:
    """One table's rows.

    Attributes:
        series: The rows of each farm or turbine, in file order.
        values: The columns of readings. A row with none may name a time that never was.
        used_options: The options that have had an effect on the times so far.
    """

    table: TextTable
    columns: TimeColumns
    series: Sequence[Integers]
    values: Sequence[Floats]
    options: ReadOptions
    notices: list[str]
    used_options: set[str] = field(default_factory=set)

    @cached_property
    def valued(self) -> Flags:
        return np.asarray(np.any([~np.isnan(column) for column in self.values], axis=0))

    def words(self, position: int) -> set[str]:
        """The words in the name of one of the time columns."""
        return names.words(self.table.names[self.columns.used[position]])

    def quote(self, rows: Flags) -> str:
        """The start of a message about the time of the first of these rows."""
        row, used = first(rows), self.columns.used
        text = " ".join(self.table.columns[index][row].as_py() for index in used)
        return f"{self.table.places[row]}: {names.quoted(text)}"
