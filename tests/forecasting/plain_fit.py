"""Small made-up fleets, and the pooled fit and conditioning that the protocols equal."""

from dataclasses import replace

import numpy as np
from scipy.signal import lfilter
from sklearn.mixture import GaussianMixture

from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.farm_columns import Answer
from flwr_vertical_gmm.federation.node.holdings import FarmHolding
from flwr_vertical_gmm.forecasting.forecast_file import Quantiles
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.layouts import views_at
from flwr_vertical_gmm.forecasting.scoring.assessment import FarmFiles, assess, assess_owner
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.model import FarmModel, Membership, Part
from flwr_vertical_gmm.settings.layout import LayoutSettings, iso, seconds

START = seconds("2024-01-01")
HOUR = 3600


def make_farms(rows=2000, step=HOUR, names=("upwind", "downwind"), capacity=50.0):
    """Each farm gets the weather of the one before it a step later, and often sits at a bound."""
    generator = np.random.default_rng(0)
    wind = lfilter([0.15], [1, -0.95], generator.standard_normal(rows + len(names)))
    times = START + step * np.arange(rows)
    farms = []
    for place, name in enumerate(names):
        local = wind[len(names) - place :][:rows] + 0.04 * generator.standard_normal(rows)
        farms.append(FarmData(name, times, capacity * np.clip(0.45 + local, 0, 1), step, capacity))
    return farms


def make_layout(rows=1500, step=HOUR, **settings):
    return LayoutSettings(start=iso(START), end=iso(START + rows * step), step=step, **settings)


def fit(forecasters, layout, components=2):
    tables = [forecaster.table(layout) for forecaster in forecasters]
    common = sorted(set.intersection(*(set(table.slots) for table in tables)))
    rows = np.hstack([table.values[np.isin(table.slots, common)] for table in tables])
    fitted = GaussianMixture(components, reg_covar=1e-3, random_state=0).fit(rows)
    mixture = Mixture(fitted.weights_, fitted.means_, fitted.covariances_)
    parts = tuple(
        Part(forecaster.farm.name, table.values.shape[1], table.views)
        for forecaster, table in zip(forecasters, tables, strict=True)
    )
    return [
        FarmModel(part.name, mixture, parts, layout, table.local)
        for part, table in zip(parts, tables, strict=True)
    ]


def owned(models, owners):
    """The same models, as if the farms had these owners."""
    each = tuple(owners.get(part.name, part.name) for part in models[0].parts)
    membership = Membership(tuple(dict.fromkeys(each)), 1, "", each)
    return [replace(model, membership=membership) for model in models]


def answer(forecasters, models, times, place=-1):
    """The answers that one farm gets, with whoever lacks a current value marginalised out."""
    model = models[place]
    times = times[views_at(model.layout, times) >= 0]
    values = np.hstack([f.current(m, times) for f, m in zip(forecasters, models, strict=True)])
    names, groups = [part.name for part in model.parts], {}
    for row, view in enumerate(views_at(model.layout, times)):
        missing = [n for n in names if np.isnan(values[row, model.view(n, view).given]).any()]
        groups.setdefault((view, tuple(missing)), []).append(row)
    answers = []
    for (view, missing), rows in groups.items():
        given = [c for name in names if name not in missing for c in model.view(name, view).given]
        own, level = model.view(model.name, view), model.name in missing
        mixture = model.mixture.condition(
            given, values[rows][:, given], own.targets + own.given[:level]
        )
        found = Answer(times[rows], view, missing, mixture)
        answers.append(found.with_level_apart() if level else found)
    return answers


def blurred(answers, noise=0.1):
    """With noise on the means as the blind protocol adds it, the same whenever a time is asked."""
    found = []
    for each in answers:
        exact, shape = each.mixture, each.mixture.means.shape[1:]
        normals = np.array([np.random.default_rng(t).standard_normal(shape) for t in each.times])
        widened = exact.covariances[0] * (1 + noise**2 * np.eye(shape[1]))
        means = exact.means + noise * exact.scales * normals
        found.append(replace(each, mixture=ConditionalMixture(exact.weights, means, widened)))
    return found


def last_farms_rows(forecasters, models, times):
    return Quantiles.of(forecasters[-1].forecast(models[-1], answer(forecasters, models, times)))


def last_farms_quantiles(forecasters, models, times):
    return last_farms_rows(forecasters, models, times).values


def scored(forecasters, models, times):
    untracked = Forecaster(forecasters[-1].farm, forecasters[-1].stage, tracking=False)
    return assess(untracked, models[-1], last_farms_rows(forecasters, models, times))


def save_results(folder, forecaster, model, answers):
    """Leave a farm's forecasts in `folder` as its node does, and its scores beside them."""
    file = folder / "forecast.csv"
    FarmHolding(lambda: forecaster.farm, file, forecaster.stage).receive(model, answers)
    tracking = Forecaster(forecaster.farm, forecaster.stage, forecaster.tracks(model, answers))
    assess_owner([FarmFiles(tracking, model, file)])[0].save(folder / "scores.json")
