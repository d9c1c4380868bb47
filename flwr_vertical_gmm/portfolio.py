"""A portfolio: a weighted sum of farms, and the one node that gets its forecasts."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from hashlib import sha256
from numbers import Real

from flwr_vertical_gmm.errors import InputError

LEAST_WEIGHT, MOST_WEIGHT = 0.001, 1000.0
_LONGEST_NAME = 100


@dataclass(frozen=True)
class Portfolio:
    """It runs only if its receiver, and the owner of each of its farms, agree to exactly this.

    Attributes:
        name: Its folder's name at the receiver.
        weights: Each farm's factor in the total, by the farm's name.
        receiver: The name of the node that gets the total. In a simulation, an empty one is the
            owner of all the farms if there is one, and else a guest.

    Examples:
        All of one farm and half of another, for a trader:

        >>> from flwr_vertical_gmm import Portfolio
        >>> Portfolio("coast", {"south": 0.5, "north": 1}, receiver="trader").weights
        {'north': 1.0, 'south': 0.5}
    """

    name: str
    weights: Mapping[str, float] = field(hash=False)
    receiver: str = ""

    def __post_init__(self) -> None:
        if not _is_plain(self.name) or len(self.name) > _LONGEST_NAME:
            raise InputError(f"A portfolio cannot be named {self.name!r:.120}. Give a short name.")
        if not (isinstance(self.weights, Mapping) and self.weights):
            raise InputError(f"The portfolio {self.name!r} has no farms. Give each one's weight.")
        if not all(map(_is_plain, [*self.weights, self.receiver or self.name])):
            raise InputError(
                f"The portfolio {self.name!r} has a farm or receiver with no plain name."
            )
        for farm, weight in self.weights.items():
            if not (isinstance(weight, Real) and LEAST_WEIGHT <= weight <= MOST_WEIGHT):
                raise InputError(
                    f"In the portfolio {self.name!r}, the weight of {farm!r} cannot be "
                    f"{weight!r:.40}. Give {LEAST_WEIGHT:g} to {MOST_WEIGHT:g}: 0.5 is half of the "
                    "farm's output."
                )
        ordered = {farm: float(self.weights[farm]) for farm in sorted(self.weights)}
        object.__setattr__(self, "weights", ordered)

    @property
    def fingerprint(self) -> str:
        """Equal exactly for portfolios that are."""
        return sha256(json.dumps([self.name, self.weights, self.receiver]).encode()).hexdigest()


@dataclass(frozen=True)
class Consent:
    """A node's word that it agrees to a portfolio.

    Attributes:
        family: A digest of it and the overlapping portfolios that the node's owner was shown.
    """

    portfolio: Portfolio
    family: str


def _is_plain(name: object) -> bool:
    return isinstance(name, str) and bool(name.strip()) and name.isprintable()
