"""The two layouts' rows and views. All of it is public: nothing here sees a farm's values."""

from datetime import date, datetime, time, timedelta

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Integers
from flwr_vertical_gmm.farm_columns import View
from flwr_vertical_gmm.settings import LayoutSettings
from flwr_vertical_gmm.settings.horizons import Gate


def grid_times(layout: LayoutSettings, first: int, last: int) -> Integers:
    """The start of every step from `first` to `last`."""
    step = layout.step_seconds
    return np.arange(first + (layout.start_time - first) % step, last + 1, step, dtype=np.int64)


def views_at(layout: LayoutSettings, times: Integers) -> Integers:
    """The view used at each issue time, or -1 where nothing is left to forecast."""
    steps = (np.asarray(times, dtype=np.int64) - layout.start_time) // layout.step_seconds
    if layout.day_ahead is not None:
        first, last = delivery_day(layout, times)
        return np.where(first <= last, 0, -1)
    if layout.periods is None:
        return np.zeros_like(steps)
    periods = steps % layout.periods
    return np.where(periods == layout.periods - 1, -1, periods)


def horizons_of(layout: LayoutSettings, view: int) -> Integers:
    """How many steps after the issue time each forecast of a view lies."""
    if layout.periods is None:
        return np.array(layout.horizons, dtype=np.int64)
    return np.arange(1, layout.periods - view, dtype=np.int64)


def is_asked(layout: LayoutSettings, times: Integers) -> Flags:
    """(n, K) which of the first view's horizons each issue time has a forecast for."""
    horizons = horizons_of(layout, 0)
    if layout.day_ahead is not None:
        first, last = (each[:, None] for each in delivery_day(layout, times))
        return (first <= horizons) & (horizons <= last)
    return np.arange(len(horizons)) < len(horizons) - views_at(layout, times)[:, None]


def anchors(layout: LayoutSettings) -> Integers:
    """The horizons of a window that have a column: the first, the last, and some between.

    They lie closer together at short horizons, where the neighbours' worth changes fastest.
    """
    horizons = np.array(layout.horizons, dtype=np.int64)
    if len(horizons) <= layout.anchors:
        return horizons
    roots, places = np.cbrt(horizons), [-1]
    for number, wanted in enumerate(np.linspace(roots[-1], roots[0], layout.anchors)[::-1]):
        latest = len(horizons) - layout.anchors + number
        places.append(min(max(int(np.abs(roots - wanted).argmin()), places[-1] + 1), latest))
    return horizons[places[1:]]


def delivery_day(layout: LayoutSettings, times: Integers) -> tuple[Integers, Integers]:
    """For each issue time, the first and the last horizon that fall in the next local day.

    A gate's issue time starts the last interval that has ended by the gate. Any other time gets
    an empty range. An interval that has midnight inside it belongs to both days.
    """
    gate, step = Gate.of(layout.day_ahead or ""), layout.step_seconds
    times = np.asarray(times, dtype=np.int64)
    first, last = np.ones_like(times), np.zeros_like(times)

    def moment(day: date, clock: time) -> int:
        return int(datetime.combine(day, clock, gate.zone).timestamp())

    order = np.argsort(times)
    in_order = times[order]
    for number in np.unique(np.unique(times // 86_400)[:, None] + np.arange(-1, 3)).tolist():
        day = date(1970, 1, 1) + timedelta(number)
        closes = moment(day, gate.clock)
        issued = closes - (closes - layout.start_time) % step - step
        begins, ends = (moment(day + timedelta(days), time()) for days in (1, 2))
        here = order[slice(*np.searchsorted(in_order, [issued, issued + 1]))]
        first[here], last[here] = (begins - issued) // step, (ends - 1 - issued) // step
    return first, last


def is_far_ahead(layout: LayoutSettings) -> bool:
    """Whether a farm's implied output takes the place of its recent values, now mere noise."""
    hours = 12 if layout.day_ahead is None else 9  # A gate's horizons allow for clock changes.
    return min(layout.horizons) * layout.step_seconds >= hours * 3600


def least_width(layout: LayoutSettings) -> int:
    """The fewest columns that a farm can have, whichever local stage it chooses."""
    targets = len(anchors(layout))
    given = min(layout.lags, targets + 1) if is_far_ahead(layout) else layout.lags
    return layout.periods or given + targets


def views_of(layout: LayoutSettings, width: int) -> tuple[View, ...]:
    """The views of a farm with `width` columns.

    A window's targets come last. A day's periods come first, and its other columns are given.
    """
    if layout.periods is None:
        given = width - len(anchors(layout))
        return (View(tuple(range(given)), tuple(range(given, width))),)
    others = range(layout.periods, width)
    return tuple(
        View((period, *others), tuple(range(period + 1, layout.periods)))
        for period in range(layout.periods - 1)
    )


def row_seconds(layout: LayoutSettings) -> int:
    """The time from one place on the grid to the next."""
    return layout.step_seconds * (layout.periods or 1)


def row_span(layout: LayoutSettings) -> tuple[int, int]:
    """A row's first and last step, counted from its own time."""
    if layout.periods is None:
        return 1 - layout.lags, max(layout.horizons)
    return 0, layout.periods - 1


def grid_size(layout: LayoutSettings) -> int:
    return max(layout.end_time - layout.start_time, 0) // row_seconds(layout)
