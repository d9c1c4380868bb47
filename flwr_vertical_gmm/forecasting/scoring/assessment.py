"""An owner scores its farms' forecasts against its own outcomes and baselines."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.data.columns.names import listed
from flwr_vertical_gmm.data.columns.units import in_megawatts
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.forecasting.forecast_file import (
    SCENARIO_FILE,
    Quantiles,
    read_as_written,
    read_forecast,
)
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.outages import Restriction
from flwr_vertical_gmm.forecasting.scoring import trajectories
from flwr_vertical_gmm.forecasting.scoring.baselines import Baselines
from flwr_vertical_gmm.forecasting.scoring.comparing import JOINT, Contest, Scoring, export
from flwr_vertical_gmm.forecasting.scoring.own_fleet import OwnFleet
from flwr_vertical_gmm.forecasting.scoring.scorecard import (
    FILE_NAME,
    Bought,
    Comparison,
    ScenarioScores,
    Scorecard,
)
from flwr_vertical_gmm.forecasting.series import Series, usable
from flwr_vertical_gmm.forecasting.tracking import TRACKING_FILE, load_tracks
from flwr_vertical_gmm.forecasting.training_table import is_trained
from flwr_vertical_gmm.model import FarmModel, earlier_models

_PLAIN = Scoring()
# What an earlier model's local stage must have in common with the present one.
_SAME = ("stage", "stage_version", "unit", "outside_levels")


class FarmFiles(NamedTuple):
    """One farm. Its forecaster has its output, and any weather, from the start of training."""

    forecaster: Forecaster
    model: FarmModel
    forecast_file: Path


def assess_owner(
    farms: Sequence[FarmFiles],
    read: Callable[[Path], Quantiles] = read_forecast,
    scoring: Scoring = _PLAIN,
) -> list[Scorecard]:
    """The scores of each of one owner's farms that has a forecast file.

    The baselines are tracked exactly if the forecasts were, so joining takes no credit for that.
    """
    serving, fleets = [_serving(farm) for farm in farms], dict[str, OwnFleet]()
    fits: dict[str, list[tuple[Forecaster, FarmModel]]] = {}
    for farm, models in zip(farms, serving, strict=True):
        for model in {each.fingerprint: each for each in (*models, farm.model)}.values():
            fits.setdefault(model.fingerprint, []).append((farm.forecaster, model))

    def fleet_of(model: FarmModel) -> OwnFleet:
        if (fit := model.fingerprint) not in fleets:
            fleets[fit] = OwnFleet(fits[fit])
        return fleets[fit]

    cards = []
    for farm, (*before, model) in zip(farms, serving, strict=True):
        forecaster, present, file = farm
        if not file.exists():
            continue
        rows, sisters = read(file), [each for _, each in fits[model.fingerprint]]
        tracked = _was_tracked(file, rows)
        rival = Forecaster(forecaster.farm, forecaster.stage, bool(tracked))
        fleet = fleet_of if len(sisters) > 1 else None
        card = assess(
            rival, model, rows, fleet, earlier=before, scoring=scoring, folder=file.parent
        )
        unsure = tracked is None and card.overall and forecaster.can_track(model)
        idle = [each.name for each in sisters if not is_trained(each.local)]
        doubts = _doubts(card, model, idle, unsure=bool(unsure))
        if model is not present:
            doubts += forecaster.notes(present, rows.issue_times)
        cards.append(replace(card, notes=card.notes + doubts, scenarios=_scenario_scores(farm)))
    return cards


def _was_tracked(forecast_file: Path, rows: Quantiles) -> bool | None:
    """Whether most of the rows were. None if the files beside them do not tell."""
    if (tracks := load_tracks(forecast_file)) is not None:
        return bool((rows.issue_times <= tracks.joint.latest).sum() >= len(rows.issue_times) / 2)
    scores = forecast_file.with_name(FILE_NAME)
    return Scorecard.load(scores).tracked if scores.exists() else None


def _doubts(card: Scorecard, model: FarmModel, idle: Sequence[str], *, unsure: bool) -> list[str]:
    """Why the gain may be overstated. `idle` are the owner's farms that had no training rows."""
    counted, doubts = {card.name, *card.sisters, *idle}, []
    lacking = [k for k, owner in model.owners.items() if owner == card.owner and k not in counted]
    if lacking and card.overall:
        doubts.append(
            f"Farm {card.name!r} is scored without its owner's {listed(lacking)}, so its gain "
            "includes what the owner could have had by itself. `vgmm node report` takes all of a "
            "node's farms, whose data must cover the training period."
        )
    if unsure:
        doubts.append(
            f"Farm {card.name!r} has no {TRACKING_FILE} beside its forecasts, so they "
            "count as untracked. If they were tracked, put that file there: the gain is overstated."
        )
    return doubts


def assess(
    forecaster: Forecaster,
    model: FarmModel,
    rows: Quantiles,
    fleet_of: Callable[[FarmModel], OwnFleet] | None = None,
    *,
    earlier: Sequence[FarmModel] = (),
    scoring: Scoring = _PLAIN,
    folder: Path = Path(),
) -> Scorecard:
    """Score the rows that have an outcome and all baselines. An export goes into `folder`."""
    series, metered = forecaster.series(model), Series(forecaster.metered(model), 1.0)
    capacities = series.capacity_ahead(rows.target_times, [0])
    outcomes = _outcomes(metered.farm, rows) / capacities[:, 0]
    baselines = Baselines(forecaster, model, rows.issue_times, rows.horizons, earlier)
    persistence, alone = baselines.persistence(), baselines.alone()
    methods = {
        JOINT: rows.values / capacities,
        "own_fleet": baselines.own_fleet(fleet_of, alone) if fleet_of else alone,
        "alone": alone,
        "persistence": persistence,
    }
    megawatts = capacities[:, 0] * (in_megawatts(series.farm.unit) if scoring.costs else 1)
    contest = Contest(rows, methods, outcomes, megawatts, scoring.costs)
    # A bought forecast has a contest of its own, so that its gaps cost the others no rows.
    bought = {} if (found := baselines.bought()) is None else {"bought": found}
    duel = bought and Contest(
        rows, {JOINT: methods[JOINT]} | bought, outcomes, megawatts, scoring.costs
    )
    if scoring.export:
        export(folder, rows, methods | bought, capacities)

    def compared(some: list[int]) -> Comparison:
        joint, own_fleet, by_itself, last_value = (contest.skill(name, some) for name in methods)
        gains = [contest.gain(name, some) for name in methods if name != JOINT]
        skills, beside = (joint, own_fleet, by_itself, last_value), None
        if duel and (both := [each for each in some if each in duel.horizons]):
            pair = duel.skill(JOINT, both), duel.skill("bought", both)
            beside = Bought(duel.count(both), *pair, duel.gain("bought", both))
        return Comparison(contest.count(some), *skills, gains[0], gains[1], gains[2], beside)

    return Scorecard(
        name=model.name,
        owner=model.owners[model.name],
        sisters=fleet_of(model).sisters_of(model.name) if fleet_of else [],
        tracked=forecaster.can_track(model),
        stage=str(model.local["stage"]).partition(":")[0],
        capacity=float(capacities.max()) if len(capacities) else series.capacity,
        unit=series.farm.unit,
        step=series.farm.step,
        forecasts=len(outcomes),
        in_training=int((baselines.in_training & contest.scored).sum()),
        period=contest.period,
        overall=compared(contest.horizons) if contest.horizons else None,
        horizons={each: compared([each]) for each in contest.horizons},
        excerpt=contest.excerpt(metered, rows),
        training_rows=int(model.local["training_rows"]) if "training_rows" in model.local else None,
        notes=forecaster.notes(model, np.unique(rows.issue_times)),
        costs=scoring.costs,
        models=1 + len(earlier),
    )


def _outcomes(metered: FarmData, rows: Quantiles) -> Floats:
    """(R,) NaN where excluded, and where the farm was known to stand still, which tests nothing."""
    outcomes = Series(usable(metered), 1.0).output(rows.target_times, [0])[:, 0]
    known = Restriction.ahead(metered, rows.issue_times, rows.target_times)
    return np.where(known.shares > 0, outcomes, np.nan)


def _scenario_scores(farm: FarmFiles) -> ScenarioScores | None:
    if not (path := farm.forecast_file.with_name(SCENARIO_FILE)).exists():
        return None
    rows, series = read_as_written(path), farm.forecaster.series(farm.model)
    capacities = series.capacity_ahead(rows.target_times, [0])
    outcomes = _outcomes(farm.forecaster.metered(farm.model), rows) / capacities[:, 0]
    paths = rows.values / (capacities * in_megawatts(series.farm.unit))
    return trajectories.compared(rows, [paths], outcomes)


def _serving(farm: FarmFiles) -> list[FarmModel]:
    """The farm's models up to the newest that it had rows for, oldest first.

    Of the earlier ones, only those that differ in nothing but their rows, and that its data covers.
    """
    own = [e for e in earlier_models(farm.forecast_file.parent) if e.name == farm.model.name]
    trained = [each for each in (*own, farm.model) if is_trained(each.local)]
    model, found = trained[-1] if trained else farm.model, []
    for each in trained:
        layout = replace(each.layout, start=model.layout.start, end=model.layout.end)
        alike = layout == model.layout and all(
            np.array_equal(each.local.get(k, 0), model.local.get(k, 0)) for k in _SAME
        )
        if alike and each.layout.end_time < model.layout.end_time:
            rows = np.count_nonzero(~np.isnan(farm.forecaster.training(each).farm.power))
            found += [each] * bool(rows >= each.local.get("training_rows", 1))
    return [*found, model]
