"""What a farm could forecast without joining.

Each gives (R, 19) quantiles per unit of the capacity at the target time, or NaN.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.forecasting.forecast import Forecast
from flwr_vertical_gmm.forecasting.forecast_file import LEVELS
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.layouts import views_at
from flwr_vertical_gmm.forecasting.scoring.own_fleet import OwnFleet
from flwr_vertical_gmm.model import FarmModel


def persistence(
    forecaster: Forecaster, model: FarmModel, issue_times: Integers, horizons: Integers
) -> Floats:
    """The last value, plus the quantiles of that guess's errors in the training period."""
    training, series = forecaster.training(model), forecaster.series(model)
    last = series.output(series.last_reading(issue_times) if series.bridge else issue_times, [0])
    found: Floats = np.full((len(issue_times), len(LEVELS)), np.nan)
    for horizon in np.unique(horizons):
        errors = np.diff(training.output(training.farm.times, [0, horizon]))
        if np.isnan(errors).all():
            raise training.error(
                "its data does not cover the model's training period, from which the baselines "
                "learn. Give the data from the start of that period."
            )
        rows = horizons == horizon
        found[rows] = last[rows] + np.nanquantile(errors, LEVELS)
    return np.clip(found, 0, 1)


def alone(
    forecaster: Forecaster, model: FarmModel, issue_times: Integers, horizons: Integers
) -> Floats:
    """The same local stage with no other farm."""

    def forecast(times: Integers) -> Forecast:
        if str(model.local["stage"]) == "quantile":
            return forecaster.alone(model, times)
        return OwnFleet([(forecaster, model)]).forecast(forecaster, model, times)

    return _at_rows(forecast, forecaster, model, issue_times, horizons)


def own_fleet(
    fleet: OwnFleet,
    by_itself: Floats,
    forecaster: Forecaster,
    model: FarmModel,
    issue_times: Integers,
    horizons: Integers,
) -> Floats:
    """The same local stage with the owner's other farms, and nobody else.

    `by_itself` is the baseline `alone`. It stands wherever the owner has no other farm to go by.
    """
    if not fleet.sisters_of(model.name):
        return by_itself
    forecast = partial(fleet.forecast, forecaster, model)
    found = _at_rows(forecast, forecaster, model, issue_times, horizons)
    return np.where(np.isnan(found), by_itself, found)


def _at_rows(
    make: Callable[[Integers], Forecast],
    forecaster: Forecaster,
    model: FarmModel,
    issue_times: Integers,
    horizons: Integers,
) -> Floats:
    if not len(issue_times):
        return np.empty((0, len(LEVELS)))
    times = np.unique(issue_times)
    forecast = make(times[views_at(model.layout, times) >= 0])
    capacities = forecaster.series(model).capacity_ahead(forecast.target_times, [0])
    found: Floats = np.vstack(
        [forecast.quantile(LEVELS).T / capacities, np.full(len(LEVELS), np.nan)]
    )
    span = max(horizons.max(), forecast.horizons.max(initial=0)) + 1
    keys, wanted = forecast.issue_times * span + forecast.horizons, issue_times * span + horizons
    places = np.searchsorted(keys, wanted)
    return found[np.where(np.append(keys, -1)[places] == wanted, places, -1)]
