"""Counting the equations that a model gives against the values that they could be solved for.

A model holds, for each component, the sums of products of every two columns. Owners that know c of
the columns therefore get `J (c + 1) b` linear equations in another's farm that has b columns.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import ceil, inf, sqrt
from typing import NamedTuple

from flwr_vertical_gmm.disclosure.blur import BLUR
from flwr_vertical_gmm.forecasting.layouts import anchors, row_seconds
from flwr_vertical_gmm.settings import LayoutSettings

# What a farm's columns are: any numbers, its output as it is, or made by its own forecaster.
ARRAY, PLAIN, FORECASTER = "array", "plain", "forecaster"

VALUES_PER_EQUATION, ROWS_PER_COLUMN, MIN_DAYS = 4.0, 4.0, 28.0

# Output is so smooth that a stretch of it has far fewer free values than readings.
_PLAIN_FACTOR = 4
_HOUR, DAY = 3600, 86_400
# Blur on n rows weighs as much as `n blur^2` rows of pure noise. For each column that a reader
# knows, so many of those hide a row or two between two fits, and so many hide any number.
# A day's rows are the hardest to hide, since they nearly repeat each other.
_NOISE_FOR_FEW_ROWS, _NOISE_FOR_ANY_ROWS = 2, 28
# The guard's bands of frequencies see how columns move together over so many rows.
_NEAR_ROWS = 16
# Fits with blur could be averaged, so there may be no more of them than the rows have weeks.
_LEAST_COST_SECONDS = 7 * DAY


def kind_of(stage: str, layout: LayoutSettings) -> str:
    plain = stage in ("none", "arcsine") or layout.periods is not None
    return PLAIN if plain else FORECASTER


def strictest(kinds: Iterable[str]) -> str:
    """The kind that a node's limits go by, if its farms differ."""
    return max(kinds, key=PLAIN.__eq__)


def equations_per_component(
    widths: Sequence[int], threshold: int, owners: Sequence[int] = ()
) -> int:
    known, width = _worst_case(widths, threshold, owners)
    return (known + 1) * width


def _worst_case(widths: Sequence[int], threshold: int, owners: Sequence[int]) -> tuple[int, int]:
    """c and b, for the farm that gives the most equations to the t widest of the other owners."""
    farms, held = list(zip(owners or range(len(widths)), widths, strict=True)), Counter[int]()
    for owner, width in farms:
        held[owner] += width
    widest = held.most_common(threshold + 1)
    cases = (
        (sum([columns for other, columns in widest if other != owner][:threshold]), width)
        for owner, width in farms
    )
    return max(cases, key=lambda case: ((case[0] + 1) * case[1], case[1]))


class Demand(NamedTuple):
    """The rows that a fit needs.

    Attributes:
        cost: Those that its equations use up. All fits together cannot use more than there are.
        rows: The fewest that it may have.
        difference: The fewest by which it may differ from other fits.
        hiding: With so many rows, its blur hides any difference from other fits.
    """

    cost: int
    rows: int
    difference: int
    hiding: float = inf


@dataclass(frozen=True)
class Shape:
    """The public facts of a fit that decide how much it gives away.

    Attributes:
        widths: Each farm's number of columns.
        threshold: How many owners may pool what they know.
        kind: That of the columns to be protected.
        owners: A number for each farm's owner. Without them, each farm is its own.
    """

    layout: LayoutSettings
    widths: tuple[int, ...]
    threshold: int
    components: int
    kind: str
    owners: tuple[int, ...] = ()

    @property
    def known_columns(self) -> int:
        return _worst_case(self.widths, self.threshold, self.owners)[0]

    @property
    def most_known(self) -> int:
        """The columns of the t widest owners, but for the narrowest, who may be their victim."""
        held = Counter[int]()
        for owner, width in zip(self.owners or range(len(self.widths)), self.widths, strict=True):
            held[owner] += width
        return sum(sorted(held.values())[1:][-max(self.threshold, 1) :])

    @property
    def distant_copies(self) -> int:
        """How many of a farm's columns may tell of one reading, from rows that lie far apart."""
        layout = self.layout
        if layout.periods is not None or layout.lags + max(layout.horizons) <= _NEAR_ROWS:
            return 1
        return max(self.widths) if self.repeats_readings else 1 + len(anchors(layout))

    @property
    def owner_count(self) -> int:
        return len(set(self.owners)) or len(self.widths)

    @property
    def equations(self) -> int:
        return self.components * equations_per_component(self.widths, self.threshold, self.owners)

    @property
    def unit(self) -> int:
        """The time that a row takes up. An array's rows are simply counted."""
        return 1 if self.kind == ARRAY else row_seconds(self.layout)

    @property
    def repeats_readings(self) -> bool:
        """Two columns of a plain window hold the same readings, but for a few at either end.

        One such fit is as good as two that differ in a few rows.
        """
        return self.kind == PLAIN and self.layout.periods is None

    def blur_for_few_rows(self, rows: int) -> float:
        """The least on so many rows that hides a difference of a row or two."""
        return sqrt(_NOISE_FOR_FEW_ROWS * (self.most_known + 1) / max(rows, 1))

    def least_blur(self, rows: int) -> float:
        """What a farm needs in one fit on so many rows, even if there is no other fit.

        Within a component, another owner's column may vary in just one row, and so pick it out.
        No node can foresee that, since none knows a component's rows. That owner's blur hides the
        row. If it keeps none, it reads the row to within this one.
        """
        ends = self.blur_for_few_rows(rows) if self.repeats_readings else 0.0
        if self.components == 1 or self.kind == ARRAY:
            return ends
        return max(ends, min(BLUR, self.blur_for_few_rows(rows // self.components)))

    def demand(
        self,
        values_per_equation: float = VALUES_PER_EQUATION,
        min_days: float = MIN_DAYS,
        blur: float = 0.0,
    ) -> Demand:
        noise = _NOISE_FOR_ANY_ROWS * (self.most_known + 1) / blur**2 if blur**2 else inf
        if self.kind == ARRAY:
            cost = ceil(values_per_equation * self.equations / max(self.widths))
            return Demand(cost, cost, cost, noise)
        # Windows overlap, so each adds one value. Readings within an hour count as one.
        values_per_row = (self.layout.periods or 1) * min(1, self.layout.step_seconds / _HOUR)
        factor = values_per_equation * (_PLAIN_FACTOR if self.kind == PLAIN else 1)
        cost = ceil(round(factor * self.equations / values_per_row, 6))
        floor = ceil(min_days * DAY / self.unit)
        # A difference is a fit of one component whose rows the rest of the record helps to guess.
        twice = ceil(2 * cost / self.components) if self.kind == PLAIN else cost
        # On a short record one component tells nearly as much as two.
        alone = 2 * cost if (self.kind, self.components) == (FORECASTER, 1) else cost
        least = ceil(_LEAST_COST_SECONDS / self.unit) if cost and blur else 0
        copies = max(self.widths) if self.repeats_readings else 1  # Each has other noise.
        hiding = noise * copies / min(1, values_per_row)
        return Demand(max(cost, least), max(alone, floor), max(cost, twice, 2 * floor), hiding)
