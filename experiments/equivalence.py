"""A protocol against the centralised method: parameters, joint and conditional PDFs, forecasts.

Both run as real federations on the same data, from the same starting partition.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.optimize import linear_sum_assignment

from experiments.experiment import Experiment, Job, Row
from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.federation.node.client import MODEL_FILE
from flwr_vertical_gmm.forecasting.forecast_file import COLUMNS, LEVELS
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.settings import ProtocolSettings, Settings
from flwr_vertical_gmm.simulation import fleet, results
from flwr_vertical_gmm.simulation.run import simulate

FEDERATED, CENTRALISED, DIFFERENCE = "federated", "centralised", "difference"
_QUANTILES = list(COLUMNS[-len(LEVELS) :])
_STYLES = {CENTRALISED: ("#9ecae1", "-", 4.0), FEDERATED: ("#08306b", "--", 1.2)}


class Fit(NamedTuple):
    """A run's model as the first farm holds it, and all farms' forecasts per unit of capacity."""

    model: FarmModel
    quantiles: Floats

    def conditional(self, rows: Floats) -> ConditionalMixture:
        """The first farm's next output, given every farm's current columns in `rows`."""
        views = [self.model.view(part.name, 0) for part in self.model.parts]
        given = [column for view in views for column in view.given]
        return self.model.mixture.condition(given, rows[:, given], views[0].targets[:1])


def rows(job: Job) -> Iterator[Row]:
    settings, farms = job.settings, sorted(fleet.load(job.settings).farms, key=lambda f: f.name)
    pooled = replace(
        settings,
        protocol=ProtocolSettings("pooled"),
        runtime=replace(settings.runtime, name="embedded"),
    )
    fits = {
        method: _fit(each, farms, job.folder / method)
        for method, each in ((CENTRALISED, pooled), (FEDERATED, settings))
    }
    training = _training_rows(settings, farms, job.folder / CENTRALISED)
    for quantity, difference in _differences(fits[FEDERATED], fits[CENTRALISED], training).items():
        yield {"quantity": quantity, "method": DIFFERENCE, "value": np.abs(difference).max()}
    for method, fit in fits.items():
        for curve in _curves(fit, fits[CENTRALISED], training):
            yield {"method": method, **curve}


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """The largest absolute difference of each quantity."""
    differences = rows[rows["method"] == DIFFERENCE]
    return differences.pivot_table("value", "job", "quantity", sort=False)


def figure(rows: pd.DataFrame) -> Figure:
    """One line of panels for each job."""
    jobs = rows.groupby("job", sort=False)
    drawing = Figure(figsize=(11, 0.4 + 2.9 * len(jobs)), layout="constrained")
    lines = drawing.subfigures(len(jobs), 1, squeeze=False)[:, 0]
    for line, (name, job) in zip(lines, jobs, strict=True):
        line.suptitle(str(name), fontweight="bold")
        _draw(job, *line.subplots(1, 3))
    handles = [Line2D([], [], color=c, ls=ls, lw=lw) for c, ls, lw in _STYLES.values()]
    drawing.axes[2].legend(handles, list(_STYLES), loc="upper left", frameon=False)
    return drawing


def _fit(settings: Settings, farms: list[FarmData], out: Path) -> Fit:
    simulate(settings, out)
    models = [_model(out, farm) for farm in farms]
    quantiles = [
        pd.read_csv(results.folder_of(out, farm.name) / results.FORECASTS)[_QUANTILES]
        / model.local["capacity"]
        for farm, model in zip(farms, models, strict=True)
    ]
    return Fit(models[0], np.vstack(quantiles))


def _model(out: Path, farm: FarmData) -> FarmModel:
    return FarmModel.load(results.folder_of(out, farm.name) / MODEL_FILE)


def _training_rows(settings: Settings, farms: list[FarmData], out: Path) -> Floats:
    stages = [fleet.own_stage(settings.data.stages, farm.name) for farm in farms]
    tables = [
        Forecaster(farm, stage).fitted_table(_model(out, farm))
        for farm, stage in zip(farms, stages, strict=True)
    ]
    frames = [pd.DataFrame(each.values, each.slots) for each in tables]
    return pd.concat(frames, axis=1, join="inner").to_numpy()


def _differences(federated: Fit, centralised: Fit, training: Floats) -> dict[str, Floats]:
    ours, theirs = federated.model.mixture, centralised.model.mixture
    outcomes = training[:, centralised.model.view(centralised.model.name, 0).targets[:1]]
    densities = [fit.conditional(training).pdf(outcomes) for fit in (federated, centralised)]
    return _parameter_differences(ours, theirs) | {
        "joint log-PDF": ours.log_pdf(training) - theirs.log_pdf(training),
        "conditional PDF": densities[0] - densities[1],
        "forecast quantiles": federated.quantiles - centralised.quantiles,
    }


def _parameter_differences(ours: Mixture, theirs: Mixture) -> dict[str, Floats]:
    """Restarts that tie may list the same components in another order, so they are paired up."""
    if len(ours.weights) != len(theirs.weights):
        return dict.fromkeys(vars(ours), np.array(np.inf))
    order = linear_sum_assignment(np.abs(ours.means[:, None] - theirs.means).sum(axis=2))[1]
    return {key: value - getattr(theirs, key)[order] for key, value in vars(ours).items()}


def _curves(fit: Fit, reference: Fit, training: Floats) -> Iterator[Row]:
    """The same points for both methods: they are chosen from the reference."""
    columns = [fit.model.view(part.name, 0).targets[0] for part in fit.model.parts[:2]]
    spans = [np.linspace(each.min(), each.max(), 30) for each in training[:, columns].T]
    points = np.stack(np.meshgrid(*spans), axis=-1).reshape(-1, 2)
    heights = np.exp(fit.model.mixture.marginal(columns).log_pdf(points))
    for (x, y), height in zip(points, heights, strict=True):
        yield {"quantity": "joint PDF", "x": x, "y": y, "value": height}

    # The row whose components are most evenly weighted shows the most of the mixture.
    row = training[[reference.conditional(training).weights.max(axis=1).argmin()]]
    low, high = reference.conditional(row).quantile([0.001, 0.999]).ravel()
    outputs = np.linspace(low, high, 100)
    heights = fit.conditional(row).pdf(outputs[:, None, None]).ravel()
    for x, height in zip(outputs, heights, strict=True):
        yield {"quantity": "conditional PDF", "x": x, "value": height}

    middling = np.abs(reference.quantiles.mean(axis=1) - 0.5).argmin()
    for x, level in zip(fit.quantiles[middling], LEVELS, strict=True):
        yield {"quantity": "forecast quantiles", "x": x, "value": level}


def _draw(job: pd.DataFrame, joint: Axes, conditional: Axes, forecast: Axes) -> None:
    curves = job.groupby(["method", "quantity"])
    levels = curves.get_group((CENTRALISED, "joint PDF"))["value"].quantile([0.3, 0.5, 0.7, 0.9])
    for method, (colour, dashes, width) in _STYLES.items():
        grid = curves.get_group((method, "joint PDF")).pivot_table("value", "y", "x")
        surface = grid.columns, grid.index, grid, levels.unique()
        joint.contour(*surface, colors=colour, linestyles=dashes, linewidths=width)
        for axes, quantity in ((conditional, "conditional PDF"), (forecast, "forecast quantiles")):
            curve = curves.get_group((method, quantity))
            axes.plot(curve["x"], curve["value"], color=colour, ls=dashes, lw=width)
    joint.set(title="Joint PDF of two farms", xlabel="First farm", ylabel="Second farm")
    conditional.set(title="A conditional PDF", xlabel="First farm's next value", ylabel="Density")
    forecast.set(title="A delivered forecast", xlabel="Output / capacity", ylabel="Probability")


EXPERIMENT = Experiment("equivalence", rows, table, figure)

if __name__ == "__main__":
    EXPERIMENT.main()
