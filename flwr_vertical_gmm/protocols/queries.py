"""What a forecast asks for, and its issue times in cases that one conditional model serves."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.disclosure.guard import Guard
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.mixture.scaling import Scaling
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.protocols.owner import Serving
from flwr_vertical_gmm.protocols.session import Farm, Session

# A value more than 2^14 standard deviations from the model's mean counts as missing.
RANGE_BITS = 14


class Query(NamedTuple):
    """One forecast: the farm that it is about, and the index of the node that gets it.

    With `level`, a farm that is missing is also forecast its own first given column.
    """

    target: Farm
    receiver: int
    level: bool = False


def queries_by_receiver(session: Session, levels: Collection[str] = ()) -> dict[int, list[Query]]:
    """Each farm's forecast goes to its owner. `levels` names the farms that can use theirs."""
    return {
        k: [Query(farm, k, farm.name in levels) for farm in session.farms_of(k)]
        for k in session.owners
    }


class Case(NamedTuple):
    """The issue times with one view and the same farms missing.

    Attributes:
        places: Their places in the batch.
        given: The model's columns that are known then.
    """

    places: Integers
    view: int
    missing: tuple[str, ...]
    given: list[int]

    def targets(self, model: FarmModel, queries: Iterable[Query]) -> list[int]:
        """The model's columns that these queries ask for."""
        views = ((model.view(each.target.name, self.view), each) for each in queries)
        return [k for view, e in views for k in view.targets + view.given[: self.has_level(e)]]

    def has_level(self, query: Query) -> bool:
        return query.level and query.target.name in self.missing


def overall_scaling(mixture: Mixture) -> Scaling:
    """Each column's mean and standard deviation. Running sums give all nodes the same bits."""
    weights, means, covariances = vars(mixture).values()
    centres = np.cumsum(weights[:, None] * means, axis=0)[-1]
    variances = np.diagonal(covariances, axis1=1, axis2=2) + np.square(means - centres)
    return Scaling(centres, np.sqrt(np.cumsum(weights[:, None] * variances, axis=0)[-1]))


def scaled_values(owner: Serving, times: Integers, guard: Guard | None = None) -> dict[str, Floats]:
    """(n, width) each own farm's current values in the model's scale. One out of range is NaN.

    Under a guard it is brought into range instead, since going missing would tell of it.
    """
    scaling, scaled, first = overall_scaling(owner.model.mixture), {}, 0
    for name, values in owner.current(times).items():
        columns, limit = owner.model.columns(name), 2.0**RANGE_BITS
        own = Scaling(*(each[columns] for each in scaling))
        if guard:
            variation = guard.variation.take(range(first, first := first + len(columns)))
            scaled[name] = own.apply(variation.clipped(values)).clip(1 - limit, limit - 1)
        else:
            scaled[name] = np.where(np.abs(found := own.apply(values)) < limit, found, np.nan)
    return scaled


def presence(farm: Farm, values: Floats, views: Integers) -> Flags:
    """(n,) whether a farm has all its given columns at each issue time."""
    present = np.zeros(len(views), dtype=np.bool_)
    for view in np.unique(views):
        places = np.flatnonzero(views == view)
        present[places] = np.isfinite(values[places][:, farm.views[view].given]).all(axis=1)
    return present


def cases(
    model: FarmModel, views: Integers, farms: Sequence[Farm], present: NDArray[Any]
) -> Iterator[Case]:
    """`present` is (farms, n), and the model's other farms are missing. With none, no case.

    It is true or a number where a farm is present. Times whose numbers differ are cases apart.
    """
    names = [part.name for part in model.parts]
    nobody = np.zeros(len(views), dtype=np.bool_)
    has = {farm.name: flags for farm, flags in zip(farms, present, strict=True)}
    patterns = np.column_stack([views, *(has.get(name, nobody) for name in names)])
    groups: dict[bytes, list[int]] = {}
    for place, pattern in enumerate(patterns):
        groups.setdefault(pattern.tobytes(), []).append(place)
    for places in groups.values():
        view, *flags = patterns[places[0]].tolist()
        missing = tuple(name for name, flag in zip(names, flags, strict=True) if not flag)
        given = [
            column
            for name in names
            if name not in missing
            for column in model.view(name, view).given
        ]
        if given:
            yield Case(np.array(places), view, missing, given)
