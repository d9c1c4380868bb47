"""What passes between a farm's own work and a protocol: columns in, forecasts out."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from numpy.typing import NDArray

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture

Arrays = Mapping[str, NDArray[Any]]


class View(NamedTuple):
    """Which of a farm's own columns are known at an issue time, and which it wants forecast."""

    given: tuple[int, ...]
    targets: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Table:
    """One farm's columns of the training data.

    Attributes:
        values: (n, c) finite numbers.
        slots: (n,) increasing places of those rows on a grid that all farms share.
        grid_size: The number of places on that grid.
        views: The ways in which the farm forecasts. All farms list equally many.
        local: What the farm keeps with its model, such as its fitted local stage.
        readings: (n,) the measured value behind each row, from which the node's ledger tells a
            corrected row. It never leaves the node. None stands for the row's own values.
    """

    values: Floats = field(repr=False)
    slots: Integers = field(repr=False)
    grid_size: int
    views: tuple[View, ...] = ()
    local: Arrays = field(default_factory=dict, repr=False)
    readings: Floats | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class Answer:
    """A farm's forecasts for the issue times that share a view and the same missing farms.

    Attributes:
        times: (n,) issue times in seconds since 1970.
        view: The view's place in the farm's list.
        missing: The farms that had no current values, and were marginalised out.
        mixture: The distribution of the view's targets, in the units of the farm's columns.
        told: Under a guard, the one noisy mean for each target that the node was sent. It has made
            `mixture` from all its farms' means and current values.
        level: If the farm itself is missing, its first given column as the others' values suggest.
    """

    times: Integers
    view: int
    missing: tuple[str, ...]
    mixture: ConditionalMixture = field(repr=False)
    told: ConditionalMixture | None = field(default=None, repr=False)
    level: ConditionalMixture | None = field(default=None, repr=False)

    def with_level_apart(self) -> "Answer":
        """For an answer whose last target is the farm's level."""
        targets, told = slice(-1), self.told
        return replace(
            self,
            mixture=self.mixture.marginal(targets),
            told=told.marginal(targets) if told else None,
            level=self.mixture.marginal(slice(-1, None)),
        )
