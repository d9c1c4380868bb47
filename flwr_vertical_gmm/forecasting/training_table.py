"""A farm's rows and columns for a fit.

No gap and no lack of rows is an error here: a refusal would tell the coordinator when the farm
was down.
"""

import logging

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.farm_columns import Arrays, Table
from flwr_vertical_gmm.forecasting import layouts
from flwr_vertical_gmm.forecasting.anchors import fit_anchors
from flwr_vertical_gmm.forecasting.capacity import capacity_of, require_plausible_capacity
from flwr_vertical_gmm.forecasting.scale import angle
from flwr_vertical_gmm.forecasting.series import Series, training_part, usable
from flwr_vertical_gmm.forecasting.stages.choice import Stage, gives_scores, stage_record
from flwr_vertical_gmm.forecasting.stale import IMPLIED_LINE, LEVEL_LINE, fit_drift, fit_line
from flwr_vertical_gmm.settings.layout import LayoutSettings, iso

BRIDGED_STEPS = 3
# On fewer rows a network's quantiles mean nothing.
FEWEST_ROWS = 48
_MOMENT_ROWS = 4000
_LOG = logging.getLogger(__name__)


def new_table(farm: FarmData, stage: Stage, layout: LayoutSettings) -> Table:
    """Fit the stage on the training period, and make the rows."""
    layout.require_whole_steps()
    require_plausible_capacity(usable(farm))
    part = training_part(farm, layout)
    training = Series(part, capacity_of(part), BRIDGED_STEPS * (layout.gaps == "fill"), True)
    times, horizons = _row_times(training, layout), np.array(layout.horizons)
    local = {
        **stage_record(stage),
        "capacity": np.array(training.capacity),
        "capacity_stated": np.array(part.capacity is not None),
        "unit": np.array(part.unit),
        "training_rows": np.array(0),
    }
    if len(times) >= (FEWEST_ROWS if gives_scores(stage) else 1):
        local |= {**stage.fit(training, times, layout), **fit_drift(training)}
        # Neighbouring rows say nearly the same, so some of them will do.
        some = times[np.linspace(0, len(times) - 1, min(len(times), _MOMENT_ROWS), dtype=int)]
        if gives_scores(stage):
            now = angle(training.output(some, [0]))[:, 0]
            local |= fit_line(LEVEL_LINE, stage.given(local, training, some, layout)[:, 0], now)
            local |= fit_line(IMPLIED_LINE, stage.implied_now(local, training, some), now)
        if layout.periods is None and len(anchors := layouts.anchors(layout)) < len(horizons):
            local |= fit_anchors(anchors, stage.targets(local, training, some, horizons))
    else:
        times = times[:0]
    table = _table(stage, local, training, times, layout)
    local["training_rows"] = np.array(len(table.slots))
    if not len(table.slots):
        _LOG.warning(
            "Farm %r has too few whole rows between %s and %s to train on, so this model will "
            "give it no forecasts. Check its dates, time zone and extra columns.",
            farm.name,
            iso(layout.start_time),
            iso(layout.end_time),
        )
    return table


def fitted_table(stage: Stage, local: Arrays, training: Series, layout: LayoutSettings) -> Table:
    """The rows under a stage that is already fitted."""
    times = _row_times(training, layout)
    return _table(stage, local, training, times if is_trained(local) else times[:0], layout)


def is_trained(local: Arrays) -> bool:
    return bool(local.get("training_rows", 1))


def columns(
    stage: Stage,
    local: Arrays,
    series: Series,
    times: Integers,
    layout: LayoutSettings,
    *,
    known: bool,
) -> Floats:
    """Whole rows, in the order of `layouts.views_of`. `known` says if a window's outcomes are."""
    given = stage.given(local, series, times, layout)
    if layout.periods is not None:
        return np.hstack([stage.targets(local, series, times, np.arange(layout.periods)), given])
    steps = np.asarray(local.get("anchors", layout.horizons))
    if known:
        return np.hstack([given, stage.targets(local, series, times, steps)])
    return np.hstack([given, np.full((len(times), len(steps)), np.nan)])


def _table(
    stage: Stage, local: Arrays, training: Series, times: Integers, layout: LayoutSettings
) -> Table:
    if len(times):
        values = columns(stage, local, training, times, layout, known=True)
    else:
        targets = layout.periods or len(layouts.anchors(layout))
        values = np.empty((0, stage.width(training.farm, layout) + targets))
    whole = ~np.isnan(values).any(axis=1)
    metered = Series(training.farm, 1.0).output(times[whole], range(layout.periods or 1))
    return Table(
        values[whole],
        (times[whole] - layout.start_time) // layouts.row_seconds(layout),
        layouts.grid_size(layout),
        layouts.views_of(layout, values.shape[1]),
        local,
        metered.sum(axis=1),
    )


def _row_times(training: Series, layout: LayoutSettings) -> Integers:
    if training.bridge and layout.periods is None:
        times = training.farm.times
        cells = training.past(times, layout.lags), training.output(times, layouts.anchors(layout))
        times = times[~np.isnan(np.hstack(cells)).any(axis=1)]
    else:
        times = training.unbroken(*layouts.row_span(layout))
    return times[np.flatnonzero((times - layout.start_time) % layouts.row_seconds(layout) == 0)]
