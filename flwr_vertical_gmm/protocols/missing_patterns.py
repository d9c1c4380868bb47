"""Sorting issue times into cases that one conditional model serves."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.protocols.session import Member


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


def presence(member: Member, values: Floats, views: Integers) -> Flags:
    """(n,) whether a farm has all its given columns at each issue time."""
    present = np.zeros(len(views), dtype=np.bool_)
    for view in np.unique(views):
        places = np.flatnonzero(views == view)
        present[places] = np.isfinite(values[places][:, member.views[view].given]).all(axis=1)
    return present


def cases(model: FarmModel, views: Integers, present: Mapping[str, Flags]) -> Iterator[Case]:
    """A farm that `present` does not name is missing throughout. With none, there is no case."""
    names = [part.name for part in model.parts]
    nobody = np.zeros(len(views), dtype=np.bool_)
    patterns = np.column_stack([views, *(present.get(name, nobody) for name in names)])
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
