"""What the receiver of portfolios' totals can rebuild of the members' present output.

It is taught their true output for half of the period, as if that had been published.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.audit.evidence import MessageReader
from flwr_vertical_gmm.audit.forecast_attempts import LEAST_FORECASTS
from flwr_vertical_gmm.audit.forecast_methods import regress_with_history
from flwr_vertical_gmm.audit.party_view import Party
from flwr_vertical_gmm.audit.scores import Attempts, Reconstruction
from flwr_vertical_gmm.audit.trial import Trial
from flwr_vertical_gmm.forecasting.forecast_file import LEVELS
from flwr_vertical_gmm.portfolio import Portfolio

_REACH, _MOST_HORIZONS = 3, 3


def on_totals(receiver: str, trial: Trial, _: type[MessageReader], party: Party) -> Attempts:
    """With its largest portfolio, and with all of them. Each farm in any is a victim."""
    own = [each for each in trial.totals if each.receiver == receiver]
    members = {farm for each in own for farm in each.weights}
    victims = [k for k in trial.others(party) if trial.session.farms[k].name in members]
    largest = max(own, key=lambda each: len(each.weights))
    yield "one_total", _rebuilt(trial, party, [largest], victims)
    yield "all_totals", _rebuilt(trial, party, own, victims) if len(own) > 1 else []


def by_subtracting(trial: Trial, _: type[MessageReader], party: Party) -> Attempts:
    """With two portfolios that differ by one owner, who is the victim."""
    pair = [each for each in trial.totals if each.receiver == trial.subtracter]
    if len(pair) == 2:
        lone = pair[0].weights.keys() - pair[1].weights.keys()
        victims = [k for k, farm in enumerate(trial.session.farms) if farm.name in lone]
        yield "subtracted", _rebuilt(trial, party, pair, victims)


def _rebuilt(
    trial: Trial, party: Party, portfolios: Sequence[Portfolio], victims: list[int]
) -> list[Reconstruction]:
    witnesses, every = trial.witnesses, trial.witnesses[0].times
    seen = [_features(trial, each) for each in portfolios]
    own = [np.ones(len(every)), *(witnesses[k].output for k in trial.farms_of(party))]
    outputs = np.column_stack([*own, *(witnesses[k].output for k in victims)])
    times = reduce(np.intersect1d, (e for e, _ in seen), every[~np.isnan(outputs).any(axis=1)])
    if len(times) < LEAST_FORECASTS or not victims:
        return []
    alone, truth = np.split(outputs[np.searchsorted(every, times)], [len(own)], axis=1)
    features = np.hstack([values[np.searchsorted(at, times)] for at, values in seen])
    guess = np.broadcast_to(truth.mean(axis=0), truth.shape)
    if len(own) > 1:
        guess = regress_with_history(alone, truth, _REACH)
    rebuilt = regress_with_history(np.hstack([alone, features]), truth, _REACH)
    each_farm = np.split(np.stack([rebuilt, guess, truth]), len(victims), axis=2)
    return [Reconstruction(a, b, c, np.ones(1)) for a, b, c in each_farm]


def _features(trial: Trial, portfolio: Portfolio) -> tuple[Integers, Floats]:
    """Its issue times, and (n, F) the centre, spread and skew at the nearest horizons."""
    rows = trial.totals[portfolio]
    times, firsts, counts = np.unique(rows.issue_times, return_index=True, return_counts=True)
    ahead = np.arange(min(counts.min(), _MOST_HORIZONS))
    quantiles = rows.values[firsts[:, None] + ahead]
    low, middle, high = np.moveaxis(quantiles[..., [0, len(LEVELS) // 2, -1]], 2, 0)
    return times, np.hstack([quantiles.mean(axis=2), high - low, high + low - 2 * middle])
