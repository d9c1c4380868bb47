"""What a protocol may ask of a node's owner: its farms' data, within its policy and ledger.

`federation/node/` answers, from the node's files. Farms go by their names here.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.disclosure.guard import Guard
from flwr_vertical_gmm.farm_columns import Answer, Table
from flwr_vertical_gmm.forecasting.sums.totals import Total
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.portfolio import Portfolio
from flwr_vertical_gmm.protocols.session import Session
from flwr_vertical_gmm.settings import LayoutSettings


class Opened(NamedTuple):
    """What a receiver gets of one portfolio.

    Attributes:
        total: For the `times`. None if there are none.
        in_time: (K, K) the correlation of its errors over the horizons.
        declined: Why each other issue time got none.
    """

    layout: LayoutSettings
    times: Integers
    total: Total | None
    in_time: Floats
    declined: Mapping[int, str]


class Owner(Protocol):
    session: Session

    @property
    def model(self) -> FarmModel:
        """The model that the node holds from an earlier fit."""

    def key(self, purpose: str) -> bytes:
        """A key that this node alone has, and has in every session."""


class Training(Owner, Protocol):
    def token(self) -> bytes:
        """It stands for the settings and for the node's data and policy, and shows none of them."""

    def open_job(self, tokens: Sequence[bytes]) -> None:
        """Take every node's token, before all that follows. The same tokens make a repeat."""

    @property
    def tables(self) -> Mapping[str, Table]:
        """Each own farm's training columns, with their blur."""

    @property
    def blur(self) -> Floats:
        """The variance of that blur in each own column."""

    def secret(self, farm: str) -> bytes:
        """For an own farm's part in the start and in the noise. Only a repeat has the same."""

    def draws_guard(self) -> dict[str, Floats]:
        """The variances of the further noise on each own farm's columns, where they serve draws."""

    def approve(
        self,
        rows: int,
        slots: Integers | None = None,
        filled: Sequence[str] = (),
        agreed: bytes = b"",
        *,
        binding: bool = True,
    ) -> None:
        """Refuse too few rows, or else adapt `session` to them.

        Given their slots, also hold the fit to the ledger's limits, and enter it there. `filled`
        names the farms that will get draws for their gaps. `agreed` is all else that other nodes
        have put into the noise, and a repeat must have the same. Unless it is `binding`, the fit is
        refused alike, but not entered.
        """

    def to_deal(self, rows: Floats, slots: Integers) -> Floats:
        """The node's columns with no direction that points at only a few rows. It records them."""

    def spent_rows(self, slots: Integers, farm: str) -> Integers:
        """The edges of the places among `slots` for which that farm may get no new draws."""

    def lasting_draws(self, farm: str, slots: Integers, draws: Floats, spent: Flags) -> Floats:
        """Keep an own farm's new draws, and return them with its earlier ones where it has any."""

    def note_round(self, start: str, number: int) -> None:
        """Record an M-step."""

    def smallest_component(self) -> int:
        """The fewest rows that the node lets a component have."""

    def keep(self, mixture: Mixture, blurs: Floats, likelihoods: Sequence[float] = ()) -> None:
        """Check the model, take all (D,) `blurs` off it, and store it. It serves once all have.

        `likelihoods` are those of its iterations, where the nodes know them.
        """


class Serving(Owner, Protocol):
    @property
    def guard(self) -> Guard | None:
        """None for a helper, and for an owner that has lifted it."""

    def check(self, times: Integers, noise: float) -> None:
        """Refuse times too far back, or a level of noise other than the model's."""

    def current(self, times: Integers) -> dict[str, Floats]:
        """(n, width) each own farm's columns at the issue times, NaN where it has no value."""

    @property
    def levels(self) -> list[str]:
        """The own farms that can use an estimate of their level when they have no reading."""

    def revisions(self, times: Integers, values: Floats) -> Integers:
        """(n,) 1, or more where the node's values have changed since an earlier answer."""

    def record(self, times: Integers, questions: Integers) -> tuple[Flags, Flags]:
        """Record those times' questions. Returns where they are too many, and where repeated."""

    def deliver(self, answers: Mapping[str, Sequence[Answer]]) -> None:
        """Hand each own farm its forecasts."""

    def objection(self, portfolio: Portfolio) -> str | None:
        """Why the owner's agreement to it no longer holds."""

    def agreed_after(self, portfolio: Portfolio) -> int:
        """It gets no total up to this issue time."""

    def parts(self, farms: Sequence[str], times: Integers) -> Floats:
        """(F, 6, K, n) these own farms' parts in totals, with noise. It follows `deliver`."""

    def contributed(self, portfolio: Portfolio, times: Integers, gaps: Mapping[int, str]) -> None:
        """Note that the node gave its parts for those times, but for the places in `gaps`."""

    def deliver_total(self, portfolio: Portfolio, opened: Opened) -> None:
        """Keep a total that the node receives."""
