"""What a farm could forecast without joining.

Both give (R, 19) quantiles per unit of the capacity at the target time, or NaN.
"""

import warnings
from dataclasses import replace

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.farm_columns import Answer
from flwr_vertical_gmm.forecasting.forecast import Forecast
from flwr_vertical_gmm.forecasting.forecast_file import LEVELS
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.layouts import views_at
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.settings import ModelSettings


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
    if not len(issue_times):
        return np.empty((0, len(LEVELS)))
    times = np.unique(issue_times)
    times = times[views_at(model.layout, times) >= 0]
    if str(model.local["stage"]) == "quantile":
        forecast = forecaster.alone(model, times)
    else:
        forecast = _from_own_mixture(forecaster, model, times)
    capacities = forecaster.series(model).capacity_ahead(forecast.target_times, [0])
    found: Floats = np.vstack(
        [forecast.quantile(LEVELS).T / capacities, np.full(len(LEVELS), np.nan)]
    )
    span = max(horizons.max(), forecast.horizons.max(initial=0)) + 1
    keys, wanted = forecast.issue_times * span + forecast.horizons, issue_times * span + horizons
    places = np.searchsorted(keys, wanted)
    return found[np.where(np.append(keys, -1)[places] == wanted, places, -1)]


def _from_own_mixture(forecaster: Forecaster, model: FarmModel, times: Integers) -> Forecast:
    """So joining takes no credit for what the farm could have learned from its own past."""
    own = tuple(part for part in model.parts if part.name == model.name)
    model = replace(model, mixture=_own_mixture(forecaster, model), parts=own)
    views, current, answers = views_at(model.layout, times), forecaster.current(model, times), []
    for index, (given, targets) in enumerate(own[0].views):
        values = current[:, list(given)]
        if (rows := (views == index) & ~np.isnan(values).any(axis=1)).any():
            mixture = model.mixture.condition(given, values[rows], targets)
            answers.append(Answer(times[rows], index, (), mixture))
    return forecaster.forecast(model, answers, exact_too=True)


def _own_mixture(forecaster: Forecaster, model: FarmModel) -> Mixture:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    rows = forecaster.fitted_table(model).values
    fitted = GaussianMixture(
        min(len(model.mixture.weights), len(rows)),
        reg_covar=ModelSettings.reg_covar,
        random_state=0,
    )
    with warnings.catch_warnings():
        # A farm that never produced has fewer distinct rows than components.
        warnings.simplefilter("ignore", ConvergenceWarning)
        fitted.fit(rows)
    return Mixture(fitted.weights_, fitted.means_, fitted.covariances_)
