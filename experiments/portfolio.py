"""The skill of portfolios' totals, beside the usual shortcuts and LightGBM with no privacy."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Memory
from matplotlib.figure import Figure

from experiments.experiment import Experiment, Job, Row
from experiments.skill import Member, common_times, weather_around
from experiments.skill_references import boosted, first_guess_weight
from flwr_vertical_gmm.forecasting.forecast_file import LEVELS
from flwr_vertical_gmm.forecasting.scoring import scores
from flwr_vertical_gmm.forecasting.scoring.portfolios import metered_total
from flwr_vertical_gmm.forecasting.scoring.scorecard import TotalCard
from flwr_vertical_gmm.forecasting.series import Series
from flwr_vertical_gmm.forecasting.stages.history import OutputHistory
from flwr_vertical_gmm.portfolio import Portfolio
from flwr_vertical_gmm.report.page import read_totals
from flwr_vertical_gmm.simulation import fleet
from flwr_vertical_gmm.simulation.run import simulate

TOTAL, TREES = "total", "pooled LightGBM"
_METHODS = {"joint": TOTAL, "added": "added quantiles", "independent": "independent draws"}


@dataclass
class Options:
    """As in `skill`. With no trees, LightGBM is left out."""

    trees: int = 100
    leaves: int = 12
    cache: str | None = "outputs/cache"


def rows(job: Job) -> Iterator[Row]:
    settings, run = job.settings, job.folder / "run"
    farms = fleet.load(settings).farms
    whole = [Portfolio("whole fleet", {farm.name: 1.0 for farm in farms})]
    simulate(settings, run, portfolios=None if settings.data.portfolios else whole)
    members = {farm.name: Member.of(farm, farm, settings, run) for farm in farms}
    # The trees need a forecast at every step.
    trees = job.options.trees and not (settings.layout.periods or settings.layout.day_ahead)
    for card in read_totals(run):
        for horizon, each in card.horizons.items():
            skills = {name: getattr(each, key) for key, name in _METHODS.items()}
            found = {name: (skill.pinball, skill.coverage) for name, skill in skills.items()}
            found |= {TREES: _trees(card, members, horizon, job.options)} if trees else {}
            for method, (loss, coverage) in found.items():
                about = {"portfolio": card.name, "horizon": horizon, "method": method}
                yield about | {"pinball": 100 * loss, "coverage": 100 * coverage}


def _trees(
    card: TotalCard, members: Mapping[str, Member], horizon: int, options: Options
) -> tuple[float, float]:
    """The loss and coverage from the total's own past, and every farm's output and weather."""
    metered = {name: each.whole.metered(each.model) for name, each in members.items()}
    total = Series(metered_total(card.weights, metered).farm, card.capacity)
    training, test = common_times(list(members.values()))
    times = np.concatenate([training, test])
    inputs = [OutputHistory(total, times).inputs()]
    for name, each in members.items():
        inputs += [each.recent(times), weather_around(metered[name], times, horizon)]
    (known, later), (before, last), (outcomes, seen) = (
        np.split(each, [len(training)])
        for each in (np.hstack(inputs), *total.output(times, [0, horizon]).T)
    )
    has_weather = any(each.weather is not None for each in metered.values())
    weight = first_guess_weight(before, outcomes) if has_weather else 1.0
    fit = Memory(options.cache, verbose=0).cache(boosted)
    changes = fit(known, outcomes - weight * before, later, options.trees, options.leaves)
    quantiles = np.clip(weight * last[:, None] + changes, 0, 1)
    return scores.pinball(quantiles, seen, LEVELS).mean(), scores.coverage(quantiles, seen, LEVELS)


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """Each method's scores, and the total's loss as a share of its own."""
    keys = ["job", "portfolio", "horizon"]
    totals = rows[rows["method"] == TOTAL][[*keys, "pinball"]].rename(columns={"pinball": TOTAL})
    rows = rows.merge(totals).set_index([*keys, "method"])
    return rows[["pinball", "coverage"]].assign(**{"total / this": rows[TOTAL] / rows["pinball"]})


def figure(rows: pd.DataFrame) -> Figure:
    drawing = Figure(figsize=(9, 3.6), layout="constrained")
    titles = {"pinball": "Pinball loss, % of capacity", "coverage": "Within 5 to 95 %, in %"}
    for axes, (score, title) in zip(drawing.subplots(1, 2), titles.items(), strict=True):
        rows.pivot_table(score, "horizon", "method", sort=False).plot(ax=axes, marker="o")
        axes.set(title=title, xlabel="Horizon")
    return drawing


EXPERIMENT = Experiment("portfolio", rows, table, figure, Options)

if __name__ == "__main__":
    EXPERIMENT.main()
