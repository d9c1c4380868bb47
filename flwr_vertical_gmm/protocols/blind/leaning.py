"""How hard each receiver's forecasts lean on one owner's columns, and what its guard adds.

Where any owner guards its values, the nodes answer from the mixture's overall mean and covariance,
and open no log-odds. Those have terms in a receiver's values times a neighbour's, so a receiver
that made its own values huge would lift the neighbour's out of any noise. Means are linear, and
their slopes are all that a guard needs to know.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats
from flwr_vertical_gmm.disclosure.guard import Guard, Reader, error_left, shaped_noise
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.mixture.moments import overall
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.protocols.blind.forecast_noise import noise_units
from flwr_vertical_gmm.protocols.blind.plain_forms import coefficients
from flwr_vertical_gmm.protocols.queries import Case, overall_scaling, queries_by_receiver
from flwr_vertical_gmm.protocols.session import Session
from flwr_vertical_gmm.settings import Settings

# Steeper slopes would be rounded by more than the noise covers. No fit of real data has them.
_STEEPEST = 2.0**40


class Lean(NamedTuple):
    """One receiver's means on the owner's c given columns.

    Attributes:
        slopes: (K, c) from the columns, in units of their spreads, to the scaled targets.
        guard: The owner's, for just those columns.
    """

    slopes: Floats
    reader: Reader
    guard: Guard

    def noise(self, *, further: bool = False) -> Floats:
        """(c, c) the covariance of what the guard adds, for a first or a further answer."""
        return shaped_noise(
            self.guard.for_further_answers() if further else self.guard, self.reader
        )

    def factor(self, *, further: bool) -> Floats:
        """(K, K) turns standard normal numbers into what that noise does to the means."""
        variances, axes = np.linalg.eigh(self.noise(further=further))
        return _square(self.slopes @ axes * np.sqrt(variances.clip(0)))


def _square(factor: Floats) -> Floats:
    """A square factor of the same covariance."""
    padded = np.hstack([factor, np.zeros((len(factor),) * 2)])
    axes, sizes, _ = np.linalg.svd(padded, full_matrices=False)
    square: Floats = axes * sizes
    return square


def leans(
    model: FarmModel,
    case: Case,
    targets: Mapping[int, Sequence[int]],
    owner: str,
    guard: Guard,
    noise: float,
) -> Iterator[tuple[int, Lean]]:
    """For each receiver, whose columns are its `targets`. With no own farm present, for none."""
    own = [k for farm, its in model.owners.items() if its == owner for k in model.columns(farm)]
    places = [place for place, column in enumerate(case.given) if column in own]
    if not places:
        return
    columns, scaling = [case.given[place] for place in places], overall_scaling(model.mixture)
    guard = guard._replace(variation=guard.variation.take([own.index(k) for k in columns]))
    # The committee's very slopes: on a forged model, another solver might find others.
    every = [*case.given, *(column for each in targets.values() for column in each)]
    scaled = scaling.apply_to(overall(model.mixture)).marginal(every)
    _, (lines,), (spreads,) = coefficients(scaled, len(case.given))
    sizes = guard.variation.spreads / scaling.scales[columns]
    if not np.abs(lines).max(initial=0) * max(sizes.max(), 1) < _STEEPEST:
        raise RefusalError("Its model is too near to singular to be guarded. Fit again.")
    ends, count = np.cumsum([0, *map(len, targets.values())]), len(case.given)
    covariance = scaled.covariances[0, :count, :count]
    whose = [its for farm, its in model.owners.items() for _ in model.columns(farm)]
    holders = np.array(whose)[case.given]
    for (receiver, wanted), first, last in zip(targets.items(), ends, ends[1:], strict=False):
        units = noise * noise_units(spreads[first:last], 1.0)[:, None]
        known = (holders == owner) | (holders == whose[wanted[0]])
        every_slope = lines[first:last, 1:]
        third = _left_open(every_slope / units, covariance, known)
        slopes = every_slope[:, places] * sizes
        yield receiver, Lean(slopes, Reader.leaning(slopes / units, third), guard)


def _left_open(slopes: Floats, covariance: Floats, known: Flags) -> Floats:
    """(K, K) the covariance of `slopes @ values`, given the `known` ones among those values."""
    cross = slopes * ~known @ covariance
    explained = cross[:, known] @ np.linalg.lstsq(covariance[known][:, known], cross[:, known].T)[0]
    left: Floats = cross @ (slopes * ~known).T - explained
    return left


class Exposure(NamedTuple):
    """What one neighbour's forecasts can leave of the owner's most exposed column.

    Attributes:
        unguarded: With one forecast, if the guard added nothing. `guarded` is with its noise.
        over_time: With the forecasts for all times.
        added: That noise on the neighbour's means, as a part of the spread of what they forecast.
    """

    neighbour: str
    unguarded: float
    guarded: float
    over_time: float
    added: float


def exposures(model: FarmModel, owner: str, guard: Guard, noise: float) -> list[Exposure]:
    """When no farm is missing, in the first view. The neighbour that learns most comes first."""
    session = Session.of_model(model, Settings())
    given = [column for part in model.parts for column in model.view(part.name, 0).given]
    case, found = Case(np.empty(0, np.int64), 0, (), given), []
    targets = {k: case.targets(model, each) for k, each in queries_by_receiver(session).items()}
    for receiver, lean in leans(model, case, targets, owner, guard, noise):
        if (name := session.members[receiver].name) != owner:
            variation, added = lean.guard.variation, lean.noise()
            bare, guarded = (error_left(variation, lean.reader, each) for each in (0.0, added))
            size = np.sqrt(np.mean((lean.slopes @ added * lean.slopes).sum(axis=1)))
            figures = bare.at_once.min(), guarded.at_once.min(), guarded.over_time.min(), size
            found.append(Exposure(name, *map(float, figures)))
    return sorted(found, key=lambda each: each.unguarded)
