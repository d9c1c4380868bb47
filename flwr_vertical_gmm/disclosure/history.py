"""Whether a further fit is safe beside the earlier ones.

`History` holds only what the coordinator knows anyway. So a node can refuse by it without giving
anything away, and the coordinator can use it to choose a training period that will be accepted.
"""

from collections.abc import Callable, Sequence
from math import ceil
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Integers
from flwr_vertical_gmm.disclosure import row_sets
from flwr_vertical_gmm.disclosure.equations import DAY, Demand
from flwr_vertical_gmm.errors import Kind, RefusalError
from flwr_vertical_gmm.forecasting.layouts import grid_size, row_seconds
from flwr_vertical_gmm.settings import LayoutSettings

# Even a fit that stops early tells how many rows its period has.
_COUNTED_SECONDS = 7 * DAY
# In place of a proposal, it marks all the fits that a restored ledger may lack.
LOST = b"lost"
OR_ASK = "or ask the node's owner to change the policy"


class Period(NamedTuple):
    """From the first training time up to the end of the last row."""

    start: int
    end: int

    @property
    def edges(self) -> Integers:
        return np.array(self, dtype=np.int64)


def period_of(layout: LayoutSettings) -> Period:
    return Period(layout.start_time, layout.start_time + grid_size(layout) * row_seconds(layout))


class PastFit(NamedTuple):
    """A fit whose data was shared.

    Attributes:
        covered: Its rows, times the time that each takes. `cost` is measured in the same way.
        clustered: If it gave a model of several components, its number of owners. Otherwise 0.
        hidden: Whether its blur hides how it differs from any other fit.
    """

    proposal: bytes
    period: Period
    covered: int
    cost: int
    clustered: int = 0
    hidden: bool = False


class History(NamedTuple):
    """`counted` has the period of every fit that got as far as counting its rows."""

    fits: Sequence[PastFit]
    counted: Sequence[Period]

    def objection(
        self, proposal: bytes, period: Period, unit: int, demand: Demand, clustered: int = 0
    ) -> str | None:
        """Why a fit cannot follow these, however many rows its period turns out to have."""
        if any(each.proposal == proposal for each in self.fits):
            return None
        new = PastFit(proposal, period, period.end - period.start, demand.cost * unit)
        fits, hidden = [*self.fits, new], new.covered // unit >= demand.hiding
        for lost in (each for each in self.fits if each.proposal == LOST):
            rows = max(0, period.end - max(period.start, lost.period.end)) // unit
            # An open start lies long before the record, whose rows the last fit has counted.
            most = min(new.covered, _most_covered(fits[-2:])) // unit
            least = max(demand.cost, 0 if most >= demand.hiding else demand.difference)
            if objection := too_soon_after_loss(rows, least):
                return objection
        exposed = [each for each in self.fits if not (hidden or each.hidden)]
        alike = [e for e in exposed if clustered and demand.cost and e.clustered == clustered]
        return (
            too_close([e.period.edges for e in exposed], period.edges, unit, demand.difference)
            or self._counted_anew(period, unit, demand)
            or reclustered([each.period.edges for each in alike], period.edges)
            or overdrawn(fits, unit, lambda chosen: _most_covered([fits[k] for k in chosen]))
        )

    def _counted_anew(self, period: Period, unit: int, demand: Demand) -> str | None:
        """Counts have no blur, so two close periods would show whether a farm had a gap between.

        From the last week of the last period on, that is no secret: forecasts say who is missing.
        """
        latest = max((each.end for each in self.counted), default=period.start)
        end = latest if period.end > latest - _COUNTED_SECONDS else period.end
        if end <= period.start:
            return None
        least = min(demand.difference, ceil(_COUNTED_SECONDS / unit))
        earlier = [each.edges for each in self.counted]
        return too_close(earlier, Period(period.start, end).edges, unit, least)


def refuse(objection: str | None) -> None:
    """More rows mend each of these objections."""
    if objection:
        raise RefusalError(objection, kind=Kind.TOO_EARLY)


def too_close(earlier: Sequence[Integers], new: Integers, unit: int, least: int) -> str | None:
    if (rows := row_sets.isolated(earlier, new, unit, least)) is None:
        return None
    return (
        f"Only {ceil(rows):,} rows differ from those of earlier fits in its ledger, and comparing "
        f"the fits would expose them. Its limits values_per_equation and min_days ask for {least:,}"
        f". Wait for more rows, train on an earlier fit's period, {OR_ASK}."
    )


def too_soon_after_loss(rows: int, least: int) -> str | None:
    """A fit that the ledger lacks may have used up, and ended at, any of the earlier rows."""
    if rows >= least:
        return None
    return (
        "Its ledger was restored and may lack fits, so its limits values_per_equation and min_days "
        f"ask for {least:,} rows from after that. This fit has {rows:,}. "
        f"Wait for more rows, {OR_ASK}."
    )


def reclustered(earlier: Sequence[Integers], new: Integers) -> str | None:
    """Two such models may put all but one row into the same components, and so show that row."""
    if not row_sets.is_combination(earlier, new):
        return None
    return (
        "It has given a model of several components for these rows already, and its limit "
        "values_per_equation allows only 1: two could differ by a single row. Wait for more rows, "
        f"use one component, {OR_ASK}."
    )


def overdrawn(
    fits: Sequence[PastFit], unit: int, covered: Callable[[Sequence[int]], float]
) -> str | None:
    """Whether the last fit's equations exceed what the others have left of the rows."""
    left = rows_left(fits, unit, covered)
    if (cost := ceil(fits[-1].cost / unit)) <= left:
        return None
    return (
        f"This fit's equations use up {cost:,} rows under the limit values_per_equation, and the "
        f"earlier fits in its ledger have left {left:,}. Wait for more rows, use fewer "
        f"components, lags or horizons, {OR_ASK}."
    )


def rows_left(fits: Sequence[PastFit], unit: int, covered: Callable[[Sequence[int]], float]) -> int:
    """The rows left for the last fit, in the tightest span of time that holds its period.

    `covered` gives the time that some of the fits, by their places, cover together. The earlier
    ones cannot have used more than they covered, so new rows are always worth their number.
    """
    *earlier, new = fits
    left = covered([len(earlier)])
    for start in {each.period.start for each in fits if each.period.start <= new.period.start}:
        for end in {each.period.end for each in fits if each.period.end >= new.period.end}:
            within = [
                place
                for place, each in enumerate(earlier)
                if start <= each.period.start and each.period.end <= end
            ]
            if within:
                used = min(sum(earlier[place].cost for place in within), covered(within))
                left = min(left, covered([*within, len(earlier)]) - used)
    return max(0, int(left // unit))


def _most_covered(fits: Sequence[PastFit]) -> float:
    """A bound from the counts alone: one fit's rows, and all the time outside its period."""
    whole = row_sets.regions([each.period.edges for each in fits], 1)[1].sum()
    return float(whole - max(each.period.end - each.period.start - each.covered for each in fits))
