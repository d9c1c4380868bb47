"""The two layouts' rows and views. All of it is public: nothing here sees a farm's values."""

import numpy as np

from flwr_vertical_gmm.arrays import Integers
from flwr_vertical_gmm.settings import LayoutSettings
from flwr_vertical_gmm.tables import View


def views_at(layout: LayoutSettings, times: Integers) -> Integers:
    """The view used at each issue time, or -1 where nothing is left to forecast."""
    steps = (np.asarray(times, dtype=np.int64) - layout.start_time) // layout.step_seconds
    if layout.periods is None:
        return np.zeros_like(steps)
    periods = steps % layout.periods
    return np.where(periods == layout.periods - 1, -1, periods)


def horizons_of(layout: LayoutSettings, view: int) -> Integers:
    """How many steps after the issue time each of a view's targets lies."""
    if layout.periods is None:
        return np.array(layout.horizons, dtype=np.int64)
    return np.arange(1, layout.periods - view, dtype=np.int64)


def views_of(layout: LayoutSettings, width: int) -> tuple[View, ...]:
    """The views of a farm with `width` columns.

    A window's targets come last. A day's periods come first, and its other columns are given.
    """
    if layout.periods is None:
        given = width - len(layout.horizons)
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
