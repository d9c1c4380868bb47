"""Ways to rebuild the training rows from a fit's messages.

Each returns (I, D) values, with NaN where it has nothing to go on.
"""

from collections import defaultdict

import numpy as np
from scipy.linalg import null_space

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.audit import solving
from flwr_vertical_gmm.audit.evidence import ColumnProducts, MessageReader
from flwr_vertical_gmm.audit.guess import Guess

# Directions this much weaker than the strongest hold only rounding.
_RANK_TOLERANCE = 1e-9
# The first iterations differ most, so the later ones are the ones to leave out.
_MOST_SUMS, _MOST_ODDS = 1200, 600


def read_payloads(reader: MessageReader, guess: Guess) -> Floats:
    """Take the payloads at their word, unless they say what no row can hold."""
    rebuilt = guess.blank()
    for rows, columns, values in reader.readings():
        rebuilt[rows, columns] = values
    impossible = np.square(rebuilt - guess.centre) > 2 * len(rebuilt) * np.diag(guess.covariance)
    return np.where(impossible, guess.rows, rebuilt)


def invert_row_products(reader: MessageReader, guess: Guess) -> Floats:
    """A farm's rows times a public matrix: least squares."""
    rebuilt = guess.blank()
    for columns, matrix, values in reader.row_products():
        rebuilt[:, columns] = _nearest(matrix.T, values.T, guess.rows[:, columns].T).T
    return rebuilt


def solve_column_products(reader: MessageReader, guess: Guess) -> Floats:
    """Each reply in a scalar product is I/2 linear equations in a column: stack a few."""
    by_farm: defaultdict[int, list[ColumnProducts]] = defaultdict(list)
    for each in reader.column_products():
        by_farm[each.columns[0]].append(each)
    return _solved(by_farm, guess)


def project_out_masks(reader: MessageReader, guess: Guess) -> Floats:
    """A request's mask lies in a public subspace. What lies outside it is the data, weighted."""
    by_farm: defaultdict[int, list[ColumnProducts]] = defaultdict(list)
    for rows, columns, basis, weights, values in reader.masked_columns():
        outside = null_space(basis.T).T
        by_farm[columns[0]] += [
            ColumnProducts(rows, columns, outside * weight, outside @ value)
            for weight, value in zip(weights, values, strict=True)
        ]
    return _solved(by_farm, guess)


def solve_log_odds(reader: MessageReader, guess: Guess) -> Floats:
    """Each E-step gives quadratic equations in every row, to a party that has its parameters."""
    rebuilt, equations, count = guess.blank(), [], 0
    for each in reader.log_odds():
        equations.append(each)
        if (count := count + len(each.forms)) >= _MOST_ODDS:
            break
    if equations:
        legible = np.flatnonzero(np.isfinite(sum(each.values.sum(axis=1) for each in equations)))
        rows = legible[solving.affordable(len(legible), count, guess.width)]
        rebuilt[rows] = solving.solve(equations, guess, rows)
    return rebuilt


def compare_iterations(reader: MessageReader, guess: Guess) -> Floats:
    """From one M-step to the next the sums change, and only by the rows whose weights changed.

    Least squares over all the sums uses every such difference. The moments with the party's own
    columns are further sums, with other weights.
    """
    factors = np.insert(guess.own, 0, 1.0, axis=1).T
    places, unknown = [0, *(column + 1 for column in guess.known)], np.add(guess.unknown, 1)
    weightings: list[Floats] = []
    totals: list[Floats] = []
    for weights, sums in reader.moments():
        for factor, place in zip(factors, places[: sums.shape[1]], strict=False):
            weightings += list(weights * factor)
            totals += list(sums[:, place, unknown])
        if len(totals) >= _MOST_SUMS:
            break
    rebuilt = guess.blank()
    if totals:
        start = guess.rows[:, guess.unknown]
        rebuilt[:, guess.unknown] = _nearest(np.stack(weightings), np.stack(totals), start)
    return rebuilt


def _solved(by_farm: dict[int, list[ColumnProducts]], guess: Guess) -> Floats:
    rebuilt = guess.blank()
    for equations in by_farm.values():
        matrix = np.vstack([each.matrix for each in equations])
        values, block = np.vstack([each.values for each in equations]), equations[0][:2]
        rebuilt[block] = _nearest(matrix, values, guess.rows[block])
    return rebuilt


def _nearest(matrix: Floats, values: Floats, start: Floats) -> Floats:
    """The solution of `matrix @ x = values` that is nearest to `start`."""
    change = np.linalg.lstsq(matrix, values - matrix @ start, rcond=_RANK_TOLERANCE)[0]
    return np.asarray(start + change, dtype=np.float64)
