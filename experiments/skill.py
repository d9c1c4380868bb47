"""Forecast skill through a real federation, beside what a farm could do alone or with no privacy.

All methods are scored on the same rows. Pooled LightGBM gets every input that the farm's joint
forecast has, and all farms' raw recent output and weather as well. Gaps that the experiment
puts in reach the federation alone: the references learn from the whole record.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Memory
from matplotlib.figure import Figure

from experiments.experiment import Experiment, Job, Row
from experiments.skill_gaps import Gaps
from experiments.skill_references import autoregression, boosted, first_guess_weight
from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.data.fleet import Fleet
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.node.client import MODEL_FILE
from flwr_vertical_gmm.forecasting.forecast_file import LEVELS, Quantiles, read_forecast
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.layouts import row_span
from flwr_vertical_gmm.forecasting.scoring import scores
from flwr_vertical_gmm.forecasting.scoring.baselines import Baselines
from flwr_vertical_gmm.forecasting.scoring.own_fleet import OwnFleet
from flwr_vertical_gmm.forecasting.series import Series, usable
from flwr_vertical_gmm.forecasting.stages.history import OutputHistory
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.simulation import fleet, results
from flwr_vertical_gmm.simulation.run import simulate

JOINED, ALONE, PERSISTENCE, VAR = "joined", "alone", "persistence", "vector autoregression"
UNTRACKED, OWN_FLEET = "alone, not tracked", "own fleet"
OWN_TREES, POOLED_TREES = "own LightGBM", "pooled LightGBM"


@dataclass
class Options(Gaps):
    """The experiment's own keys, beside those for gaps.

    Attributes:
        trees, leaves: LightGBM's size for each quantile. With no trees it is left out.
        cache: A folder that keeps LightGBM's forecasts from job to job.
    """

    trees: int = 100
    leaves: int = 12
    cache: str | None = "outputs/cache"


class Member(NamedTuple):
    """One farm after the run. `forecaster` has the record with the gaps, and `whole` without."""

    forecaster: Forecaster
    whole: Forecaster
    model: FarmModel
    forecasts: Quantiles

    @classmethod
    def of(cls, farm: FarmData, whole: FarmData, settings: Settings, run: Path) -> "Member":
        folder = results.folder_of(run, farm.name)
        noise = protocol_named(settings.protocol.name).forecast_noise(settings.protocol)
        stage = fleet.own_stage(settings.data.stages, farm.name)
        return cls(
            Forecaster(farm, stage, settings.data.tracking and noise > 0),
            Forecaster(whole, stage),
            FarmModel.load(folder / MODEL_FILE),
            read_forecast(folder / results.FORECASTS),
        )

    @property
    def usable(self) -> Series:
        series = self.whole.series(self.model)
        return replace(series, farm=usable(series.farm))

    def recent(self, times: Integers) -> Floats:
        """(n, lags) the latest output and the changes that led to it."""
        values = self.usable.output(times, range(0, -self.model.layout.lags, -1))
        return np.column_stack([values[:, 0], -np.diff(values)])


def rows(job: Job) -> Iterator[Row]:
    if job.settings.layout.periods is not None or job.settings.layout.day_ahead is not None:
        raise InputError("The references need a forecast at every step. Give layout=windows.")
    members = _joined(job)
    training, test = common_times(members)
    inputs = _reference_inputs(members, np.concatenate([training, test]), len(training))
    owners = members[0].model.owners
    fleets = {
        owner: OwnFleet([(m.forecaster, m.model) for m in members if owners[m.model.name] == owner])
        if len({*owners.values()}) < len(owners)
        else None
        for owner in {*owners.values()}
    }
    for member, own_inputs in zip(members, inputs, strict=True):
        own_methods = _own_methods(member, fleets[owners[member.model.name]])
        for horizon in member.model.layout.horizons:
            outcomes, made = member.usable.output(test, [horizon])[:, 0], member.forecasts
            kept = (made.horizons == horizon) & np.isin(made.issue_times, test)
            found = {name: quantiles[kept] for name, quantiles in own_methods.items()}
            found |= _references(member, own_inputs, training, test, horizon, job.options)
            for method, quantiles in found.items():
                yield {
                    "synthetic": job.settings.data.source is None,
                    "farm": member.model.name,
                    "owner": owners[member.model.name],
                    "horizon": horizon,
                    "method": method,
                    "training rows": int(member.model.local["training_rows"]),
                    "rows": len(test),
                    "pinball": 100 * scores.pinball(quantiles, outcomes, LEVELS).mean(),
                    "crps": 100 * scores.crps(quantiles, outcomes, LEVELS).mean(),
                    "coverage": 100 * scores.coverage(quantiles, outcomes, LEVELS),
                }


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """The farms' mean scores, and the joined loss as a share of each method's."""
    rows = _labelled(rows)
    joined = rows[rows["method"] == JOINED][["job", "farm", "horizon", "pinball"]]
    rows = rows.merge(joined.rename(columns={"pinball": JOINED}))
    groups = rows.assign(share=rows[JOINED] / rows["pinball"]).groupby(
        ["job", "horizon", "method"], sort=False
    )
    means = groups[["pinball", "crps", "coverage", JOINED]].mean()
    return means.drop(columns=JOINED).assign(
        **{
            "joined / this": means[JOINED] / means["pinball"],
            "worst farm": groups["share"].max(),
            "least coverage": groups["coverage"].min(),
            "most coverage": groups["coverage"].max(),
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
        for method, mark in zip(panel.columns, "osv^x+d", strict=False):
            axes.plot(panel[method], places, mark, label=method, fillstyle="none")
        axes.set(title=f"Horizon {horizon}", xlabel="Loss / persistence's")
        axes.set_yticks(range(len(jobs)), jobs, parse_math=False)
    drawing.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return drawing


def _labelled(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.assign(job=rows["job"].mask(rows["synthetic"], rows["job"] + " (synthetic)"))


def _joined(job: Job) -> list[Member]:
    """Run the federation on the farms with their gaps."""
    settings, run = job.settings, job.folder / "run"
    whole, _, owners, _ = fleet.load(settings)
    if job.options.lost or job.options.outages or job.options.newcomers:
        settings = fleet.scheduled(settings, whole)
        farms = job.options.applied(whole, settings.layout.end_time)
        read = replace(settings.data, source=None, capacities=None, read=[], weather=None)
        read.owners = None
        simulate(replace(settings, data=read), run, fleet=Fleet(farms), owners=owners)
    else:
        farms = whole
        simulate(settings, run)
    return [Member.of(*each, settings, run) for each in zip(farms, whole, strict=True)]


def common_times(members: Sequence[Member]) -> tuple[Integers, Integers]:
    """The training and test issue times at which every farm has a whole window."""
    span = row_span(members[0].model.layout)
    training = [each.whole.training(each.model).unbroken(*span) for each in members]
    test = [np.intersect1d(m.usable.unbroken(*span), m.forecasts.issue_times) for m in members]
    if not len(common := reduce(np.intersect1d, test)):
        raise InputError("No test time has a whole window on every farm. Test a longer period.")
    return reduce(np.intersect1d, training), common


def _reference_inputs(
    members: Sequence[Member], times: Integers, training: int
) -> Iterator[Callable[[int], dict[str, Floats]]]:
    """For each farm, each reference's inputs at a horizon. The first `training` times train it."""
    layout = members[0].model.layout
    series = [each.whole.series(each.model) for each in members]
    histories = [OutputHistory(each, times) for each in series]
    recent = [each.recent(times) for each in members]
    shared = [
        history.shared(layout.lags, OutputHistory(each, times[:training]).typical_change())
        for each, history in zip(series, histories, strict=True)
    ]

    @cache
    def weather(horizon: int) -> list[Floats]:
        return [weather_around(each.farm, times, horizon) for each in series]

    def inputs(place: int, horizon: int) -> dict[str, Floats]:
        farm = series[place]
        extras = farm.extras(sorted(farm.farm.extras), times, [0, *layout.horizons])
        own = [histories[place].inputs(), extras.reshape(len(times), -1)]
        return {
            VAR: np.hstack(recent),
            OWN_TREES: np.hstack([*own, recent[place], shared[place], weather(horizon)[place]]),
            POOLED_TREES: np.hstack([*own, *recent, *shared, *weather(horizon)]),
        }

    return (partial(inputs, place) for place in range(len(members)))


def weather_around(farm: FarmData, times: Integers, horizon: int) -> Floats:
    """Every column of the farm's runs now and around the target, as known at the issue time."""
    if farm.weather is None:
        return np.empty((len(times), 0))
    targets = times[:, None] + farm.step * np.array([0, horizon - 2, horizon, horizon + 2])
    return farm.weather.latest(times, targets, sorted(farm.weather.columns)).reshape(len(times), -1)


def _own_methods(member: Member, own_fleet: OwnFleet | None) -> dict[str, Floats]:
    """Quantiles per unit for each of the farm's forecasts."""
    forecaster, _, model, made = member
    untracked = Forecaster(forecaster.farm, forecaster.stage, tracking=False)
    asked = model, made.issue_times, made.horizons
    found = {
        JOINED: made.values / forecaster.series(model).capacity_ahead(made.target_times, [0]),
        ALONE: Baselines(forecaster, *asked).alone(),
        UNTRACKED: Baselines(untracked, *asked).alone(),
        PERSISTENCE: Baselines(forecaster, *asked).persistence(),
    }
    if own_fleet:
        found[OWN_FLEET] = Baselines(forecaster, *asked).own_fleet(
            lambda _: own_fleet, found[ALONE]
        )
    return found


def _references(
    member: Member,
    inputs: Callable[[int], dict[str, Floats]],
    training: Integers,
    test: Integers,
    horizon: int,
    options: Options,
) -> dict[str, Floats]:
    before, outcomes = member.usable.output(training, [0, horizon]).T
    last = member.usable.output(test, [0])
    split = {name: np.split(each, [len(training)]) for name, each in inputs(horizon).items()}
    found = {VAR: last + autoregression(split[VAR][0], outcomes - before, split[VAR][1])}
    # With weather, the last value is a poor first guess, which the trees would have to undo.
    weight = 1.0 if member.whole.farm.weather is None else first_guess_weight(before, outcomes)
    cached, rest = Memory(options.cache, verbose=0).cache(boosted), outcomes - weight * before
    for name in (OWN_TREES, POOLED_TREES) if options.trees else ():
        known, later = split[name]
        found[name] = weight * last + cached(known, rest, later, options.trees, options.leaves)
    return {name: np.clip(quantiles, 0, 1) for name, quantiles in found.items()}


EXPERIMENT = Experiment("skill", rows, table, figure, Options)

if __name__ == "__main__":
    EXPERIMENT.main()
