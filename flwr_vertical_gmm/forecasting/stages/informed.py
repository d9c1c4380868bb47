"""A farm's own forecast from its implied output and its recent past.

One network serves all horizons, with a row for each issue time and horizon. So its training costs
the same for 48 horizons as for three, and a run that is too short loses only the last horizons.
"""

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.farm_columns import Arrays
from flwr_vertical_gmm.forecasting.scale import FULL_ANGLE, angle
from flwr_vertical_gmm.forecasting.series import Series
from flwr_vertical_gmm.forecasting.stages.history import OutputHistory
from flwr_vertical_gmm.forecasting.stages.implied import Implied
from flwr_vertical_gmm.forecasting.stages.network import SCORES, mean_size, restored, stored, train
from flwr_vertical_gmm.forecasting.stages.outside import Outlook
from flwr_vertical_gmm.forecasting.stages.plain import standard_extras

_NAME = "informed"
_FEWEST_ROWS, _MOST_PAIRS = 30, 40_000
# Errors of the weather last for hours, so a row says less here than it does without weather.
_DECAY_ROWS = 15_000
# Places among the history's inputs. The slow ones only led the network to overfit.
_LAST_HOURS, _CHANGES_AND_MEANS = slice(0, 7), [2, 3, 7, 8]
_RIDGE = 0.5


def fit_informed(
    history: OutputHistory, implied: Implied, outcomes: Floats, anchors: Integers
) -> Arrays:
    """Learn from outcomes (n, K), with the anchors' places. Nothing if there are too few rows."""
    known = ~np.isnan(outcomes + implied.ahead)
    known &= known.sum(axis=0) >= _FEWEST_ROWS
    if not known.any():
        return {}
    past, guesses, trust = history.inputs(), np.empty(outcomes.shape), []
    for place, rows in enumerate(known.T):
        terms, moves = _terms(past, implied, place, anchors), outcomes[:, place] - history.now
        gram = terms[rows].T @ terms[rows] + _RIDGE * np.eye(terms.shape[1])
        weights = np.linalg.solve(gram, moves[rows] @ terms[rows])
        trust.append(weights if rows.any() else np.full(len(weights), np.nan))
        guesses[:, place] = history.now + terms @ trust[-1]
    sizes = mean_size(outcomes - guesses)
    pairs = np.random.default_rng(0).permutation(np.flatnonzero(known))[:_MOST_PAIRS]
    at = np.divmod(np.sort(pairs), known.shape[1])
    network = train(
        _inputs(past, implied, guesses[at], sizes[at[1]], at),
        guesses[at][:, None],
        outcomes[at][:, None],
        sizes=sizes[at[1]],
        issue_times=int(known.any(axis=1).sum()),
        decay_rows=_DECAY_ROWS,
    )
    return {
        "trust": np.array(trust),
        "anchor_places": anchors,
        "error_sizes": sizes,
        **stored(_NAME, network),
    }


def is_informed(fitted: Arrays) -> bool:
    return "error_sizes" in fitted


def informed_knots(
    fitted: Arrays, history: OutputHistory, implied: Implied, places: Integers
) -> Floats:
    """(n, len(places), L) for some of the horizons, NaN where the implied output is lacking."""
    network, past = restored(_NAME, fitted), history.inputs()
    knots = np.empty((len(past), len(places), len(SCORES)))
    for column, place in enumerate(places):
        terms = _terms(past, implied, place, fitted["anchor_places"])
        guesses = history.now + terms @ fitted["trust"][place]
        sizes = np.full(len(guesses), fitted["error_sizes"][place])
        inputs = _inputs(past, implied, guesses, sizes, (slice(None), place))
        knots[:, column] = network.knots(inputs, guesses[:, None], sizes)[:, 0]
    return knots


def _terms(past: Floats, implied: Implied, place: int, anchors: Integers) -> Floats:
    """Of the first guess, by least squares: how far to move from the last value, and where to."""
    now, ahead = past[:, 0], implied.ahead[:, place]
    elsewhen = np.nan_to_num(implied.ahead[:, anchors] - ahead[:, None])
    recent = past[:, _CHANGES_AND_MEANS]
    return np.column_stack(
        [np.ones(len(now)), now, ahead - now, elsewhen, implied.departures, recent]
    )


def _inputs(
    past: Floats,
    implied: Implied,
    guesses: Floats,
    sizes: Floats,
    at: tuple[Integers | slice, Integers | int],
) -> Floats:
    """A row for each pair of an issue time and a horizon in `at`."""
    recent = past[at[0], _LAST_HOURS]
    departures = implied.departures[at[0]]
    ahead = implied.ahead[at]
    now = recent[:, 0]
    return np.column_stack(
        [
            *(guesses, np.abs(guesses - FULL_ANGLE / 2), (guesses - now) / sizes, np.log(sizes)),
            *(ahead, np.abs(ahead - now + departures[:, 0]), implied.setting[implied.cases[at]]),
            *(departures, np.abs(departures).mean(axis=1), recent, np.sqrt(now)),
        ]
    )


def first_informed_knots(
    fitted: Arrays,
    series: Series,
    times: Integers,
    horizons: Integers,
    history: OutputHistory,
    bought: Outlook,
) -> Floats:
    """(n, K, L) for a model of release 0.1: one network over the inputs of all horizons."""
    inputs = [history.inputs(), standard_extras(fitted, series, times, [0, *horizons])]
    guesses = history.now[:, None].repeat(len(horizons), axis=1)
    if bought.has_points:
        inputs.append(leads := angle(bought.values[..., 0]) - guesses)
        guesses = guesses + fitted["trust"] * leads
    return restored(_NAME, fitted).knots(np.hstack(inputs), guesses)
