"""Forecast skill through a real federation, beside what a farm could do alone or with no privacy.

All methods are scored on the same rows. Pooled LightGBM gets every input that the farm's joint
forecast has, and all farms' raw recent output as well.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Memory
from matplotlib.figure import Figure

from experiments.experiment import Experiment, Job, Row
from experiments.skill_disclosure import error_kept
from experiments.skill_references import autoregression, boosted
from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.client import MODEL_FILE
from flwr_vertical_gmm.files import file_name
from flwr_vertical_gmm.forecasting import baselines, scores
from flwr_vertical_gmm.forecasting.forecast_file import LEVELS, Quantiles, read_forecast
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.layouts import row_span
from flwr_vertical_gmm.forecasting.series import Series, usable
from flwr_vertical_gmm.forecasting.stages.history import History
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.simulation import fleet, results
from flwr_vertical_gmm.simulation.run import simulate

JOINED, ALONE, PERSISTENCE, VAR = "joined", "alone", "persistence", "vector autoregression"
OWN_TREES, POOLED_TREES = "own LightGBM", "pooled LightGBM"


@dataclass
class Options:
    """The experiment's own keys.

    Attributes:
        trees, leaves: LightGBM's size for each quantile. With no trees it is left out.
        cache: A folder that keeps LightGBM's forecasts from job to job.
        disclosure: Also measure what a curious farm learns from its forecasts.
    """

    trees: int = 100
    leaves: int = 12
    cache: str | None = "outputs/cache"
    disclosure: bool = False


class Member(NamedTuple):
    """One farm after the run."""

    forecaster: Forecaster
    model: FarmModel
    forecasts: Quantiles

    @classmethod
    def of(cls, farm: FarmData, stages: list[str], run: Path) -> "Member":
        folder = run / results.FARMS / file_name(farm.name)
        return cls(
            Forecaster(farm, fleet.own_stage(stages, farm.name)),
            FarmModel.load(folder / MODEL_FILE),
            read_forecast(folder / results.FORECASTS),
        )

    @property
    def usable(self) -> Series:
        series = self.forecaster.series(self.model)
        return Series(usable(series.farm), series.capacity)

    def recent(self, times: Integers) -> Floats:
        """(n, lags) the latest output and the changes that led to it."""
        values = self.usable.output(times, range(0, -self.model.layout.lags, -1))
        return np.column_stack([values[:, 0], -np.diff(values)])


def rows(job: Job) -> Iterator[Row]:
    if job.settings.layout.periods is not None:
        raise InputError("The references need sliding windows. Give layout=windows.")
    summary = simulate(job.settings, job.folder / "run")
    farms = fleet.load(job.settings).farms
    members = [Member.of(farm, job.settings.data.stages, job.folder / "run") for farm in farms]
    training, test = _common_times(members)
    inputs = _reference_inputs(members, np.concatenate([training, test]), len(training))
    for member, own_inputs in zip(members, inputs, strict=True):
        kept = _disclosure(member, members, training, test, job) if job.options.disclosure else {}
        for horizon in member.model.layout.horizons:
            outcomes = member.usable.output(test, [horizon])[:, 0]
            found = _own_methods(member, test, horizon)
            found |= _references(member, own_inputs, training, test, horizon, job.options)
            for method, quantiles in found.items():
                yield {
                    "synthetic": summary["synthetic"],
                    "farm": member.model.name,
                    "horizon": horizon,
                    "method": method,
                    "rows": len(test),
                    "pinball": 100 * scores.pinball(quantiles, outcomes, LEVELS).mean(),
                    "crps": 100 * scores.crps(quantiles, outcomes, LEVELS).mean(),
                    "coverage": 100 * scores.coverage(quantiles, outcomes, LEVELS),
                    **(kept if method == JOINED else {}),
                }


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """The farms' mean scores, and the joined loss as a share of each method's."""
    rows = _labelled(rows)
    joined = rows[rows["method"] == JOINED][["job", "farm", "horizon", "pinball"]]
    rows = rows.merge(joined.rename(columns={"pinball": JOINED}))
    groups = rows.assign(share=rows[JOINED] / rows["pinball"]).groupby(
        ["job", "horizon", "method"], sort=False
    )
    kept = list(rows.filter(like="error kept"))
    means = groups[["pinball", "crps", "coverage", *kept, JOINED]].mean()
    return means.drop(columns=JOINED).assign(
        **{
            "joined / this": means[JOINED] / means["pinball"],
            "worst farm": groups["share"].max(),
        }
    )


def figure(rows: pd.DataFrame) -> Figure:
    """A panel for each horizon, with a line of marks for each job."""
    losses = _labelled(rows).pivot_table("pinball", ["horizon", "job"], "method", sort=False)
    losses = losses.div(losses[PERSISTENCE], axis=0).drop(columns=PERSISTENCE)
    jobs, panels = list(losses.index.unique("job")), losses.groupby("horizon")
    drawing = Figure(figsize=(4 + 2.6 * len(panels), 1.8 + 0.3 * len(jobs)), layout="constrained")
    grid = drawing.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (horizon, panel) in zip(grid, panels, strict=True):
        places = [jobs.index(job) for job in panel.index.get_level_values("job")]
        for method, mark in zip(panel.columns, "os^x+", strict=False):
            axes.plot(panel[method], places, mark, label=method, fillstyle="none")
        axes.set(title=f"Horizon {horizon}", xlabel="Loss / persistence's")
        axes.set_yticks(range(len(jobs)), jobs, parse_math=False)
    drawing.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return drawing


def _labelled(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.assign(job=rows["job"].mask(rows["synthetic"], rows["job"] + " (synthetic)"))


def _common_times(members: Sequence[Member]) -> tuple[Integers, Integers]:
    """The training and test issue times at which every farm has a whole window."""
    span = row_span(members[0].model.layout)
    training = [each.forecaster.training(each.model).unbroken(*span) for each in members]
    test = [np.intersect1d(m.usable.unbroken(*span), m.forecasts.issue_times) for m in members]
    if not len(common := reduce(np.intersect1d, test)):
        raise InputError("No test time has a whole window on every farm. Test a longer period.")
    return reduce(np.intersect1d, training), common


def _reference_inputs(
    members: Sequence[Member], times: Integers, training: int
) -> Iterator[dict[str, Floats]]:
    """For each farm, each reference's inputs. The first `training` times are the training rows."""
    layout = members[0].model.layout
    series = [each.forecaster.series(each.model) for each in members]
    histories = [History(each, times) for each in series]
    recent = [each.recent(times) for each in members]
    shared = [
        history.shared(layout.lags, History(each, times[:training]).typical_change())
        for each, history in zip(series, histories, strict=True)
    ]
    for place, each in enumerate(series):
        extras = each.extras(sorted(each.farm.extras), times, [0, *layout.horizons])
        own = [histories[place].inputs(), extras.reshape(len(times), -1)]
        yield {
            VAR: np.hstack(recent),
            OWN_TREES: np.hstack([*own, recent[place], shared[place]]),
            POOLED_TREES: np.hstack([*own, *recent, *shared]),
        }


def _own_methods(member: Member, test: Integers, horizon: int) -> dict[str, Floats]:
    forecaster, model, forecasts = member
    kept = (forecasts.horizons == horizon) & np.isin(forecasts.issue_times, test)
    horizons = np.full(len(test), horizon)
    return {
        JOINED: forecasts.values[kept] / model.local["capacity"],
        ALONE: baselines.alone(forecaster, model, test, horizons),
        PERSISTENCE: baselines.persistence(forecaster, model, test, horizons),
    }


def _references(
    member: Member,
    inputs: dict[str, Floats],
    training: Integers,
    test: Integers,
    horizon: int,
    options: Options,
) -> dict[str, Floats]:
    changes = np.diff(member.usable.output(training, [0, horizon]))[:, 0]
    split = {name: np.split(each, [len(training)]) for name, each in inputs.items()}
    found = {VAR: autoregression(split[VAR][0], changes, split[VAR][1])}
    cached = Memory(options.cache, verbose=0).cache(boosted)
    for name in (OWN_TREES, POOLED_TREES) if options.trees else ():
        found[name] = cached(split[name][0], changes, split[name][1], options.trees, options.leaves)
    last = member.usable.output(test, [0])
    return {name: np.clip(last + change, 0, 1) for name, change in found.items()}


def _disclosure(
    member: Member, members: Sequence[Member], training: Integers, test: Integers, job: Job
) -> dict[str, float]:
    times, protocol = np.concatenate([training, test]), job.settings.protocol
    by_name = {each.model.name: each for each in members}
    in_order = [by_name[part.name] for part in member.model.parts]
    return error_kept(
        member.model,
        np.hstack([each.forecaster.current(each.model, times) for each in in_order]),
        {name: each.recent(times) for name, each in by_name.items()},
        len(training),
        protocol_named(protocol.name).forecast_noise(protocol),
    )


EXPERIMENT = Experiment("skill", rows, table, figure, Options)

if __name__ == "__main__":
    EXPERIMENT.main()
