"""Scoring a portfolio's total. That takes every member's output, as only a simulation has it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.data.columns.units import in_megawatts
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.forecasting.forecast_file import (
    FORECAST_FILE,
    LEVELS,
    SCENARIO_FILE,
    Quantiles,
    read_as_written,
)
from flwr_vertical_gmm.forecasting.scoring import scores, trajectories
from flwr_vertical_gmm.forecasting.scoring.assessment import FarmFiles
from flwr_vertical_gmm.forecasting.scoring.baselines import places_among
from flwr_vertical_gmm.forecasting.scoring.comparing import JOINT, Contest, Scoring, export
from flwr_vertical_gmm.forecasting.scoring.scorecard import TotalCard, TotalComparison
from flwr_vertical_gmm.forecasting.series import Series, usable
from flwr_vertical_gmm.portfolio import Portfolio

_DRAWS, _ROWS_AT_ONCE = 1000, 2000


def metered_total(weights: Mapping[str, float], farms: Mapping[str, FarmData]) -> Series:
    """In MW, from farms on one step. It has a gap wherever one of them has, or is excluded."""
    first = farms[next(iter(weights))]
    terms = (
        weight
        * in_megawatts(farms[name].unit)
        * Series(usable(farms[name]), 1.0).output(first.times, [0])
        for name, weight in weights.items()
    )
    return Series(
        FarmData("total", first.times, np.sum(list(terms), axis=0)[:, 0], first.step), 1.0
    )


def assess_total(
    portfolio: Portfolio, folder: Path, farms: Mapping[str, FarmFiles], scoring: Scoring
) -> TotalCard:
    """The total in `folder`, beside the two ways to make one from the farms' own quantiles."""
    rows, members = read_as_written(folder / FORECAST_FILE), [farms[k] for k in portfolio.weights]
    series = [farm.forecaster.series(farm.model) for farm in members]
    factors = [
        weight * in_megawatts(each.farm.unit)
        for weight, each in zip(portfolio.weights.values(), series, strict=True)
    ]
    sizes = [
        f * e.capacity_ahead(rows.target_times, [0]) for f, e in zip(factors, series, strict=True)
    ]
    own = [f * _at(farm.forecast_file, rows) for f, farm in zip(factors, members, strict=True)]
    capacities = np.sum(sizes, axis=0)
    in_mw = {
        JOINT: rows.values,
        "added": np.sum(own, axis=0),
        "independent": _independent(own, sizes),
    }
    methods = {name: each / capacities for name, each in in_mw.items()}
    metered = metered_total(
        portfolio.weights,
        {farm.model.name: farm.forecaster.metered(farm.model) for farm in members},
    )
    outcomes = (metered.output(rows.target_times, [0]) / capacities)[:, 0]
    contest = Contest(rows, methods, outcomes, capacities[:, 0], scoring.costs)
    if scoring.export:
        export(folder, rows, methods, capacities)

    def compared(some: list[int]) -> TotalComparison:
        joint, added, independent = (contest.skill(name, some) for name in methods)
        gains = contest.gain("added", some), contest.gain("independent", some)
        return TotalComparison(contest.count(some), joint, added, independent, *gains)

    shown = {name: contest.excerpt(metered, rows._replace(values=e)) for name, e in in_mw.items()}
    card = TotalCard(
        name=portfolio.name,
        receiver=portfolio.receiver,
        weights=dict(portfolio.weights),
        is_own={members[0].model.owners[farm] for farm in portfolio.weights}
        == {portfolio.receiver},
        capacity=float(capacities.max()),
        step=metered.farm.step,
        forecasts=len(outcomes),
        overall=compared(contest.horizons) if contest.horizons else None,
        horizons={each: compared([each]) for each in contest.horizons},
        excerpts={name: each for name, each in shown.items() if each},
        costs=scoring.costs,
    )
    if not (folder / SCENARIO_FILE).exists():
        return card
    terms = [
        weight * _at(farm.forecast_file.with_name(SCENARIO_FILE), rows) / capacities
        for weight, farm in zip(portfolio.weights.values(), members, strict=True)
    ]
    return replace(
        card,
        scenarios=trajectories.compared(
            rows, [_at(folder / SCENARIO_FILE, rows) / capacities], outcomes
        ),
        farms_scenarios=trajectories.compared(rows, terms, outcomes),
    )


def _at(path: Path, rows: Quantiles) -> Floats:
    """The file's values in those rows, NaN where it has none."""
    own = read_as_written(path)
    places = places_among(own.issue_times, own.horizons, rows.issue_times, rows.horizons)
    found: Floats = np.vstack([own.values, np.full(own.values.shape[1], np.nan)])[places]
    return found


def _independent(quantiles: Sequence[Floats], capacities: Sequence[Floats]) -> Floats:
    """(R, 19) of the sum of evenly spread draws, which each farm has in an order of its own."""
    generator, found = np.random.default_rng(0), np.empty(quantiles[0].shape)
    for first in range(0, len(found), _ROWS_AT_ONCE):
        some, total = slice(first, first + _ROWS_AT_ONCE), np.zeros(1)
        for each, sizes in zip(quantiles, capacities, strict=True):
            levels = (generator.permutation(_DRAWS) + 0.5) / _DRAWS
            total = total + sizes[some] * scores.at_levels(each[some] / sizes[some], LEVELS, levels)
        found[some] = np.sort(total)[:, np.rint(_DRAWS * LEVELS).astype(np.int64)]
    return found
