"""The conditional PDF: equations 9 to 12, in two laps of the secure sum.

The first lap sums C (11c), and for each owner the others' part of its means (12). The second sums S
(11a). A sum holds all cases one after another, each over components, issue times and columns.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.farm_columns import Answer
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture
from flwr_vertical_gmm.mixture.gaussian import Mixture, softmax
from flwr_vertical_gmm.mixture.scaling import Scaling
from flwr_vertical_gmm.protocols.paper.limits import require_room
from flwr_vertical_gmm.protocols.paper.secure_sum import RING, SecureSum
from flwr_vertical_gmm.protocols.queries import (
    Case,
    Query,
    cases,
    overall_scaling,
    presence,
    queries_by_receiver,
    scaled_values,
)
from flwr_vertical_gmm.protocols.steps import AGAIN, step
from flwr_vertical_gmm.secure.ring import RESIDUE_BYTES
from flwr_vertical_gmm.wire import Fields, checked


class _Current(NamedTuple):
    """One case as an owner sees it, in scaled units. G columns are given.

    Attributes:
        y: (n, G) its farms' current values, and zero for the others'.
        means: (J, 1, G).
        phi: (J, G, G) the inverse of the given columns' covariance.
        log_peaks: (J,) `log w_j + log N` at the mean.
    """

    case: Case
    y: Floats
    means: Floats
    phi: Floats
    log_peaks: Floats


class Forecasting(SecureSum):
    """`current` (n, D) has the own farms' scaled values, and zero for all others."""

    times: Integers
    views: Integers
    current: Floats
    present: Flags
    others_means: Floats
    mu_d: Floats

    @step
    def offer(self) -> None:
        """Tell every owner at which issue times this one's farms have their current values."""
        asked, model, count = self.node.asked, self.owner.model, len(self.node.asked["times"])
        self.times, self.views = (checked(asked[k], (count,), np.int64) for k in ("times", "views"))
        if farms := self.node.farms:
            self._require_room(count)
            values = scaled_values(self.owner, self.times)
            current = np.zeros((count, len(self._scaling.scales)))
            for name, own in values.items():
                current[:, model.columns(name)] = own
            self.current = current
            present = {farm.name: presence(farm, values[farm.name], self.views) for farm in farms}
            self.broadcast(self.session.owners, {"present": present})

    @step
    def start_c(self) -> None:
        """Start the sums of 11c and 12. An owner's own term of its means stays with it."""
        terms: list[dict[str, Floats]] = []
        if self.node.farms:
            told = self.session.by_farm({k: self.heard_from(k) for k in self._queries}, "present")
            self.present = np.stack([checked(each, self.times.shape, np.bool_) for each in told])
            for node, queries in self._queries.items():
                term = _joined([now.y @ self._slopes(now, queries) for now in self._currents])
                terms.append({"means": np.zeros_like(term) if node == self.node.index else term})
            terms[0]["C"] = _joined([now.y @ now.phi for now in self._currents])
        self.start_sums(terms)

    @step
    def pass_c(self) -> Fields:
        """At the lap's end each owner opens its means. The first opens C, and shares it."""
        if (sums := self.go_round()) is None:
            return {AGAIN: True}
        if "means" in sums:
            self.others_means = sums.pop("means")
        if sums:
            self.broadcast(self.session.owners, sums)
        return {}

    @step
    def start_s(self) -> None:
        """11b, and start the sum of 11a."""
        terms: list[dict[str, Floats]] = [{} for _ in self.session.owners]
        if self.node.farms:
            shapes = [(len(now.phi), *now.y.shape) for now in self._currents]
            each_c, s, mu_d = _split(self.heard_from(self.session.owners[0])["C"], shapes), [], []
            for now, c in zip(self._currents, each_c, strict=True):
                d = c - now.means @ now.phi
                s.append((now.y * d).sum(axis=2))
                mu_d.append((now.means * d).sum(axis=2))
            self.mu_d, terms[0]["S"] = _joined(mu_d), _joined(s)
        self.start_sums(terms)

    @step
    def pass_s(self) -> Fields:
        """At the lap's end the first owner opens S, and shares it."""
        if sums := self.go_round():
            self.broadcast(self.session.owners, sums)
        return {AGAIN: True} if sums is None else {}

    @step
    def conclude(self) -> None:
        """Equation 10: each own farm's weights, means and covariances."""
        if not (queries := self._queries.get(self.node.index)):
            return
        g = checked(self.heard_from(self.session.owners[0])["S"], self.mu_d.shape) - self.mu_d
        model, currents = self.owner.model, self._currents
        shapes = [
            (len(now.phi), len(now.y), len(now.case.targets(model, queries))) for now in currents
        ]
        answers: dict[str, list[Answer]] = {query.target.name: [] for query in queries}
        each_g, each_rest = _split(g, [e[:2] for e in shapes]), _split(self.others_means, shapes)
        for now, own_g, rest in zip(currents, each_g, each_rest, strict=True):
            for query in queries:
                others, rest = np.split(rest, [len(now.case.targets(model, [query]))], axis=2)
                answers[query.target.name].append(self._answer(now, query, own_g, others))
        self.owner.deliver(answers)

    def _answer(self, now: _Current, query: Query, g: Floats, others: Floats) -> Answer:
        (places, view, missing, given), mixture = now.case, self.owner.model.mixture
        targets, slopes = now.case.targets(self.owner.model, [query]), self._slopes(now, [query])
        means = self._scaled.means[:, None, targets] + (now.y - now.means) @ slopes + others
        conditional = ConditionalMixture(
            softmax(now.log_peaks - g.T / 2)[0],
            means.swapaxes(0, 1) * self._scaling.scales[targets] + self._scaling.centres[targets],
            # 10c is the same whatever the current values are.
            mixture.condition(given, mixture.means[:1, given], targets).covariances[0],
        )
        return Answer(self.times[places], view, missing, conditional)

    def _slopes(self, now: _Current, queries: Sequence[Query]) -> Floats:
        """(J, G, K) what each given column adds to the means of those targets, as in 10b."""
        given = np.array(now.case.given)[:, None]
        targets = now.case.targets(self.owner.model, queries)
        return now.phi @ self._scaled.covariances[:, given, targets]

    def _require_room(self, times: int) -> None:
        views = [view for farm in self.session.farms for view in farm.views]
        widest = max((len(view.given) + len(view.targets) for view in views), default=0)
        farms, components = len(self.session.farms), len(self._scaled.weights)
        each_number = max(RESIDUE_BYTES * RING.size, 8 * len(self.session.owners))
        require_room(each_number * times * components * farms * widest, "Use fewer issue times")

    @cached_property
    def _currents(self) -> list[_Current]:
        currents = []
        for case in cases(self.owner.model, self.views, self.session.farms, self.present):
            known, y = self._scaled.marginal(case.given), self.current[case.places][:, case.given]
            whiteners, log_peaks = known.whitened()
            phi = whiteners.mT @ whiteners
            currents.append(_Current(case, y, known.means[:, None], phi, log_peaks))
        return currents

    @cached_property
    def _queries(self) -> dict[int, list[Query]]:
        return queries_by_receiver(self.session)

    @cached_property
    def _scaling(self) -> Scaling:
        return overall_scaling(self.owner.model.mixture)

    @cached_property
    def _scaled(self) -> Mixture:
        return self._scaling.apply_to(self.owner.model.mixture)


def _joined(arrays: Sequence[Floats]) -> Floats:
    return np.concatenate([np.empty(0), *(array.ravel() for array in arrays)])


def _split(joined: Floats, shapes: Sequence[tuple[int, ...]]) -> Iterator[Floats]:
    rest = checked(joined, (sum(map(prod, shapes)),))
    for shape in shapes:
        yield rest[: prod(shape)].reshape(shape)
        rest = rest[prod(shape) :]
