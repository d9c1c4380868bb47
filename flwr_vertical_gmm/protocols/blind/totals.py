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
from flwr_vertical_gmm.errors import RefusalError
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
from flwr_vertical_gmm.secure import masking
from flwr_vertical_gmm.secure.randomness import Stream, dither, new_key
from flwr_vertical_gmm.secure.shared import Shared
from flwr_vertical_gmm.settings import LayoutSettings
from flwr_vertical_gmm.wire import Fields, checked

# The fraction bits that each moment keeps. An exact sum of products could be taken apart.
_KEPT_BITS = (26, 20, 26, 30)
_UNANSWERED = "the farms got no forecast."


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
                self.node.send(receiver, about | {"totals": totals})

    @step
    def receive(self) -> Fields:
        """Add up the parts. The strategy is told only which portfolios got any total."""
        delivered = []
        for portfolio in self.session.portfolios_of(self.node.index):
            if portfolio.receiver == self._name:
                opened = self._opened(portfolio)
                self.owner.deliver_total(portfolio, opened)
                delivered += [portfolio.name] * (opened.total is not None)
        return {"totals": delivered}

    def _total(self, portfolio: Portfolio) -> Fields:
        if hindrance := self.session.hindrance(portfolio):
            return {"gaps": [_Gap(np.arange(len(self.times)), hindrance)]}
        gaps = [
            wire.restored(_Gap, gap)
            for node in sorted({self._holders[farm] for farm in portfolio.weights})
            for gap in self.node.received(node)["gaps"][portfolio.fingerprint]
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
        sums = [
            (
                each.bits,
                self.masked(RING, _dithered(each, kept), self._committee.computing, *purpose, k),
            )
            for k, (each, kept) in enumerate(zip(moments, _KEPT_BITS, strict=False))
        ]
        in_time = self._usual.among(list(portfolio.weights)).across_time(
            np.array(list(portfolio.weights.values()))
        )
        return {"gaps": gaps, "places": places, "sums": sums, "in_time": in_time.round(2)}

    def _opened(self, portfolio: Portfolio) -> Opened:
        letters = [self.node.received(node) for node in self._committee.computing]
        parts = [each["totals"][portfolio.fingerprint] for each in letters]
        if len({np.asarray(each.get("places", ())).tobytes() for each in parts}) > 1:
            raise RefusalError("A node told its peers different things. Find out which one.")
        if any(each["times"] != self._digest for each in letters):
            raise RefusalError("The nodes were asked for different times. Check the relay.")
        layout, first = wire.restored(LayoutSettings, letters[0]["layout"]), parts[0]
        gaps, places = (
            (wire.restored(_Gap, each) for each in first["gaps"]),
            first.get("places", ()),
        )
        reasons = dict.fromkeys(np.setdiff1d(range(len(self.times)), places).tolist(), _UNANSWERED)
        reasons |= {k: gap.reason for gap in gaps for k in gap.places.tolist() if k in reasons}
        declined = {int(self.times[place]): _plain(text) for place, text in reasons.items()}
        if not len(places):
            return Opened(layout, self.times[:0], None, np.empty(0), declined)
        shape = len(horizons_of(layout, 0)), len(places)
        moments = [
            RING.decode(masking.total(RING, (masked for _, masked in each), shape), each[0][0])
            for each in zip(*(part["sums"] for part in parts), strict=True)
        ]
        in_time = checked(first["in_time"], (shape[0],) * 2)
        total = Total.of(moments, portfolio.weights)
        return Opened(layout, self.times[places], total, in_time, declined)

    def _reasons(self, gaps: list[_Gap]) -> dict[int, str]:
        """Why each place gets no total."""
        answered = np.concatenate([np.empty(0, np.int64), *(case.places for case in self.cases)])
        unanswered = _Gap(np.setdiff1d(np.arange(len(self.times)), answered), _UNANSWERED)
        return {k: gap.reason for gap in [*gaps, unanswered] for k in gap.places.tolist()}

    def _shares(self, node: int) -> dict[str, Shared]:
        """(1, 6, K, n) for each farm that the node has dealt."""
        if node not in self._dealt:
            letter, horizons = self.node.received(node), horizons_of(self.owner.model.layout, 0)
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


def _dithered(moment: Shared, kept: int) -> Floats:
    def words(count: int) -> np.ndarray:
        return Stream(new_key()).words(count * prod(moment.shape)).reshape(count, *moment.shape)

    return moment.summand() + dither(RING, moment.bits - kept, words)


def _plain(text: object) -> str:
    """Another node's words must not pass for lines of the receiver's own log."""
    return "".join(filter(str.isprintable, str(text)))[:300]
