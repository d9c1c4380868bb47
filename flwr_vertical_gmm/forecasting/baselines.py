"""What a farm could forecast without joining. Both give (R, 19) quantiles per unit, or NaN."""

import warnings
from dataclasses import replace

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.forecasting.forecast_file import LEVELS
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.layouts import views_at
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.settings import ModelSettings
from flwr_vertical_gmm.tables import Answer


def persistence(
    forecaster: Forecaster, model: FarmModel, issue_times: Integers, horizons: Integers
) -> Floats:
    """The last value, plus the quantiles of that guess's errors in the training period."""
    training = forecaster.training(model)
    last = forecaster.series(model).output(issue_times, [0])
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
    own = tuple(part for part in model.parts if part.name == model.name)
    model = replace(model, mixture=_own_mixture(forecaster, model), parts=own)
    times = np.unique(issue_times)
    times = times[views_at(model.layout, times) >= 0]
    views, current, answers = views_at(model.layout, times), forecaster.current(model, times), []
    for index, (given, targets) in enumerate(own[0].views):
        values = current[:, list(given)]
        if (rows := (views == index) & ~np.isnan(values).any(axis=1)).any():
            mixture = model.mixture.condition(given, values[rows], targets)
            answers.append(Answer(times[rows], index, (), mixture))
    forecast = forecaster.forecast(model, answers)
    keys = zip(forecast.issue_times.tolist(), forecast.horizons.tolist(), strict=True)
    places = {key: place for place, key in enumerate(keys)}
    wanted = zip(issue_times.tolist(), horizons.tolist(), strict=True)
    found: Floats = np.vstack([forecast.quantile(LEVELS).T, np.full(len(LEVELS), np.nan)])
    return found[[places.get(key, -1) for key in wanted]] / forecast.capacity


def _own_mixture(forecaster: Forecaster, model: FarmModel) -> Mixture:
    """Standard normal scores leave the built-in quantile model as it is.

    Any other stage gets a mixture of the farm's own, so that joining takes no credit for what the
    farm could have learned from its own past.
    """
    if str(model.local["stage"]) == "quantile":
        width = len(model.columns(model.name))
        return Mixture(np.ones(1), np.zeros((1, width)), np.eye(width)[None])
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
