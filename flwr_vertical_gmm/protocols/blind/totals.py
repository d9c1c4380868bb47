"""Portfolios' totals, in two exchanges after a forecast.

Each member deals its farms' parts, with noise of its own, as it collects their forecasts. The
committee forms each total's moments on shares, and opens them to that portfolio's receiver alone.
"""

from functools import cached_property
from hashlib import sha256
from math import prod
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.errors import DamageError, ImpossibleSumError
from flwr_vertical_gmm.forecasting.layouts import horizons_of, is_asked
from flwr_vertical_gmm.forecasting.sums.dependence import Dependence
from flwr_vertical_gmm.forecasting.sums.totals import (
    PART_BITS,
    PART_SIZE,
    RING,
    Total,
    moments_of_sum,
)
from flwr_vertical_gmm.portfolio import Portfolio
from flwr_vertical_gmm.protocols.blind.committees import Committees
from flwr_vertical_gmm.protocols.blind.phase import BlindPhase
from flwr_vertical_gmm.protocols.owner import Opened, Serving
from flwr_vertical_gmm.protocols.queries import Case
from flwr_vertical_gmm.protocols.steps import step
from flwr_vertical_gmm.secure import damage, masking
from flwr_vertical_gmm.secure.randomness import Stream, dither, new_key
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.secure.shared import Shared
from flwr_vertical_gmm.settings import LayoutSettings
from flwr_vertical_gmm.wire import Fields, checked

# The fraction bits that each moment keeps. An exact sum of products could be taken apart.
_KEPT_BITS = (26, 20, 26, 30)
_UNANSWERED = "the farms got no forecast."
_IMPOSSIBLE = "its variance cannot be right, so a node has damaged a number."
# No honest capacity or mean needs the last prime. Damage to a variance is above 2^118 MW squared.
_HONEST_BITS, _MOST_VARIANCE = Ring(RING.size - 1).bits, 2.0**100


class _Gap(NamedTuple):
    """The places of some times that get no total, and why."""

    places: Integers
    reason: str


class Totalling(BlindPhase[Serving]):
    """`cases` are those of the `times` that the farms got forecasts for."""

    times: Integers
    cases: list[Case]

    def offer(self, times: Integers, cases: list[Case]) -> None:
        """Deal the parts of the own farms. It goes with the forecast's last step."""
        self.times, self.cases = times, cases
        own = [each for each in self.session.portfolios_of(self.node.index) if self._farms(each)]
        if not own:
            return
        refusals = {e: self.session.hindrance(e) or self.owner.objection(e) for e in own}
        farms = sorted({farm for e in own if not refusals[e] for farm in self._farms(e)})
        parts = self.owner.parts(farms, times)
        wanted, gaps = is_asked(self.owner.model.layout, times).T, dict[str, list[_Gap]]()
        lacks = {e: (np.isnan(parts[k, 0]) & wanted).any(axis=0) for k, e in enumerate(farms)}
        for portfolio, refusal in refusals.items():
            found = [_Gap(np.arange(len(times)), refusal or "")]
            if not refusal:
                early = np.flatnonzero(times <= self.owner.agreed_after(portfolio))
                found = [_Gap(early, f"{self._name!r} agreed to it only for later times.")] + [
                    _Gap(np.flatnonzero(lacks[farm]), f"{farm!r} has no forecast to give.")
                    for farm in self._farms(portfolio)
                ]
            gaps[portfolio.fingerprint] = found
            if portfolio.receiver != self._name:
                self.owner.contributed(portfolio, times, self._reasons(found))
        secret = Shared.public(RING, np.nan_to_num(parts), PART_BITS)
        self.deal(self._committee, {"farms": farms, "gaps": gaps}, share=secret)

    @step
    def combine(self) -> None:
        """Send each receiver masked parts of its totals' moments."""
        if self.node.index not in self._committee.computing:
            return
        about = {"layout": wire.plain(self.owner.model.layout), "times": self._digest}
        for receiver, name in enumerate(self.session.names):
            if own := [e for e in self.session.portfolios_of(receiver) if e.receiver == name]:
                totals = {each.fingerprint: self._total(each) for each in own}
                self.send(receiver, about | {"totals": totals})

    @step
    def receive(self) -> Fields:
        """Add up the parts. The strategy is told only which portfolios got any total."""
        own = [e for e in self.session.portfolios_of(self.node.index) if e.receiver == self._name]
        found = {portfolio: self._opened(portfolio) for portfolio in own}
        for portfolio, (opened, _) in found.items():
            self.owner.deliver_total(portfolio, opened)
        return {"totals": [portfolio.name for portfolio, (_, formed) in found.items() if formed]}

    def _total(self, portfolio: Portfolio) -> Fields:
        if hindrance := self.session.hindrance(portfolio):
            return {"gaps": [_Gap(np.arange(len(self.times)), hindrance)]}
        gaps = [
            wire.restored(_Gap, gap)
            for node in sorted({self._holders[farm] for farm in portfolio.weights})
            for gap in self.received(node)["gaps"][portfolio.fingerprint]
        ]
        places = np.setdiff1d(np.arange(len(self.times)), [*self._reasons(gaps)])
        if not len(places):
            return {"gaps": gaps}
        shares = [self._shares(self._holders[farm])[farm] for farm in portfolio.weights]
        parts = Shared.joined([each[..., places] for each in shares], np.float32)
        cases = [
            (kept, dependence)
            for case, dependence in zip(self.cases, self._dependences, strict=True)
            if len(kept := np.flatnonzero(np.isin(places, case.places)))
        ]
        third = self._committee.size > 3 * self.session.threshold
        moments = moments_of_sum(parts, portfolio.weights, cases, third)
        # Nodes that disagree on the times get masks that do not cancel.
        purpose = portfolio.fingerprint, sha256(places.tobytes()).hexdigest()
        summands = [RING.reduce(each) for each in map(_dithered, moments, _KEPT_BITS)]
        group, check = self._committee.computing, _added(summands) + damage.parity(parts)
        sums = [
            (each.bits, self.masked(RING, summands[k], group, *purpose, k))
            for k, each in enumerate(moments)
        ]
        in_time = self._usual.among(list(portfolio.weights)).across_time(
            np.array(list(portfolio.weights.values()))
        )
        told = {"gaps": gaps, "places": places, "in_time": in_time.round(2)}
        return told | {"sums": sums, "check": self.masked(RING, check, group, *purpose, "check")}

    def _opened(self, portfolio: Portfolio) -> tuple[Opened, bool]:
        """With whether the committee formed a total.

        That is so even if its variance is too large. A member that dealt huge numbers could read
        another's from that verdict, through their products, so the receiver keeps it to itself.
        """
        letters = [self.received(node) for node in self._committee.computing]
        parts = [each["totals"][portfolio.fingerprint] for each in letters]
        if len({np.asarray(each.get("places", ())).tobytes() for each in parts}) > 1:
            raise DamageError("A node told its peers different things. Find out which one.")
        if any(each["times"] != self._digest for each in letters):
            raise DamageError("The nodes were asked for different times. Check the relay.")
        layout, first = wire.restored(LayoutSettings, letters[0]["layout"]), parts[0]
        gaps, places = (
            (wire.restored(_Gap, each) for each in first["gaps"]),
            first.get("places", ()),
        )
        reasons = dict.fromkeys(np.setdiff1d(range(len(self.times)), places).tolist(), _UNANSWERED)
        reasons |= {k: gap.reason for gap in gaps for k in gap.places.tolist() if k in reasons}
        declined = {int(self.times[place]): _plain(text) for place, text in reasons.items()}
        if not len(places):
            return Opened(layout, self.times[:0], None, np.empty(0), declined), False
        shape = len(horizons_of(layout, 0)), len(places)
        in_time = checked(first["in_time"], (shape[0],) * 2)
        moments, times = _moments(parts, shape), self.times[places]
        if np.abs(moments[2]).max() > _MOST_VARIANCE:
            declined |= dict.fromkeys(times.tolist(), _IMPOSSIBLE)
            return Opened(layout, times[:0], None, np.empty(0), declined), True
        return Opened(layout, times, Total.of(moments, portfolio.weights), in_time, declined), True

    def _reasons(self, gaps: list[_Gap]) -> dict[int, str]:
        """Why each place gets no total."""
        answered = np.concatenate([np.empty(0, np.int64), *(case.places for case in self.cases)])
        unanswered = _Gap(np.setdiff1d(np.arange(len(self.times)), answered), _UNANSWERED)
        return {k: gap.reason for gap in [*gaps, unanswered] for k in gap.places.tolist()}

    def _shares(self, node: int) -> dict[str, Shared]:
        """(1, 6, K, n) for each farm that the node has dealt."""
        if node not in self._dealt:
            letter, horizons = self.received(node), horizons_of(self.owner.model.layout, 0)
            shape = len(letter["farms"]), PART_SIZE, len(horizons), len(self.times)
            share = self.share_of(
                letter["share"], self._committee, RING, PART_BITS, shape
            ).compact()
            self._dealt[node] = {farm: share[k : k + 1] for k, farm in enumerate(letter["farms"])}
        return self._dealt[node]

    def _farms(self, portfolio: Portfolio) -> list[str]:
        """The own farms in it."""
        return [farm.name for farm in self.node.farms if farm.name in portfolio.weights]

    @cached_property
    def _dealt(self) -> dict[int, dict[str, Shared]]:
        return {}

    @cached_property
    def _dependences(self) -> list[Dependence]:
        return [Dependence.of(self.owner.model, case.view, case.missing) for case in self.cases]

    @cached_property
    def _usual(self) -> Dependence:
        return Dependence.of(self.owner.model, 0, ())

    @cached_property
    def _holders(self) -> dict[str, int]:
        return {farm.name: farm.node for farm in self.session.farms}

    @property
    def _digest(self) -> bytes:
        return sha256(self.times.tobytes()).digest()

    @property
    def _name(self) -> str:
        return self.session.names[self.node.index]

    @cached_property
    def _committee(self) -> Committees:
        """The third moment is a product of three shares, and is left out among too few nodes."""
        threshold = self.session.threshold
        factors = 3 if len(self.session.members) > 3 * threshold else 2
        return Committees(threshold, factors * threshold + 1, 1)


def _moments(parts: list[Fields], shape: tuple[int, int]) -> list[Floats]:
    """Their `check` is the sum of all their numbers, unless a share or a part was damaged."""
    by_moment = list(zip(*(part["sums"] for part in parts), strict=True))
    totals = [masking.total(RING, (masked for _, masked in each), shape) for each in by_moment]
    check = masking.total(RING, (part["check"] for part in parts), ())
    wholes = [RING.decode(each, 0) for each in totals]
    if (
        RING.reduce(check - _added(totals)).any()
        or any(len({bits for bits, _ in each}) > 1 for each in by_moment)
        or damage.exceeds(np.stack(wholes[:2]), _HONEST_BITS)
    ):
        raise ImpossibleSumError("Its total")
    return [np.ldexp(whole, -each[0][0]) for whole, each in zip(wholes, by_moment, strict=True)]


def _added(arrays: list[Floats]) -> Floats:
    """(primes,) the sum of all their elements."""
    return RING.reduce(np.sum(arrays, axis=(0, 2, 3)))


def _dithered(moment: Shared, kept: int) -> Floats:
    def words(count: int) -> np.ndarray:
        return Stream(new_key()).words(count * prod(moment.shape)).reshape(count, *moment.shape)

    return moment.summand() + dither(RING, moment.bits - kept, words)


def _plain(text: object) -> str:
    """Another node's words must not pass for lines of the receiver's own log."""
    return "".join(filter(str.isprintable, str(text)))[:300]
