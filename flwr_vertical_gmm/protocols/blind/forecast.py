"""A forecast: share the current values, condition on shares, and open to each receiver alone."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from hashlib import sha256
from math import frexp

import numpy as np
from numpy.typing import NDArray

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.farm_columns import Answer
from flwr_vertical_gmm.forecasting.layouts import views_at
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture
from flwr_vertical_gmm.mixture.gaussian import softmax
from flwr_vertical_gmm.mixture.scaling import Scaling
from flwr_vertical_gmm.protocols.blind.committees import Committees
from flwr_vertical_gmm.protocols.blind.forecast_noise import (
    LOG_WEIGHT_FACTOR,
    NoisePart,
    noise_question,
    noise_units,
)
from flwr_vertical_gmm.protocols.blind.phase import BlindPhase
from flwr_vertical_gmm.protocols.blind.plain_forms import coefficients
from flwr_vertical_gmm.protocols.blind.precision import NOISE_BITS
from flwr_vertical_gmm.protocols.owner import Serving
from flwr_vertical_gmm.protocols.queries import (
    RANGE_BITS,
    Case,
    Query,
    cases,
    overall_scaling,
    presence,
    queries_by_receiver,
    scaled_values,
)
from flwr_vertical_gmm.protocols.session import Farm
from flwr_vertical_gmm.protocols.steps import step
from flwr_vertical_gmm.secure import masking, products
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.secure.shared import Shared
from flwr_vertical_gmm.settings import ProtocolSettings
from flwr_vertical_gmm.wire import Fields, checked

DEFAULT_NOISE = 0.1

_VALUE_BITS = 34
_LATEST = 1 << 38
_ODDS_RING, _MEANS_RING = Ring(8), Ring(5)


def forecast_noise(settings: ProtocolSettings) -> float:
    return DEFAULT_NOISE if settings.forecast_noise is None else settings.forecast_noise


class Forecasting(BlindPhase[Serving]):
    """For n issue times and the F farms of the nodes that take part.

    Attributes:
        given: (columns, n) the own farms' scaled values, until they are dealt.
        revisions: (F, n) 0 where a farm has no values. Else 1, or more after a change in them.
        declined: The places of the times that some node has answered for often enough.
    """

    times: Integers
    views: Integers
    given: Floats
    revisions: NDArray[np.uint8]
    declined: Integers

    @step
    def attend(self) -> None:
        """Tell every node which times this one was asked for, and when its farms have values."""
        asked, layout = self.node.asked["times"], self.owner.model.layout
        times = self.times = checked(asked, (len(asked),), np.int64)
        views = self.views = views_at(layout, times)
        off_grid = (times - layout.start_time) % layout.step_seconds != 0
        if (off_grid | (views < 0) | (abs(times) >= _LATEST)).any() or (np.diff(times) <= 0).any():
            raise wire.wrong_shape()
        mail: Fields = {"asked": sha256(times.tobytes()).digest()}
        if farms := self.node.farms:
            self.owner.check(times, self._noise)
            values = scaled_values(self.owner, times)
            present = {farm.name: presence(farm, values[farm.name], views) for farm in farms}
            self.given = np.vstack([self._given(e, values[e.name], present[e.name]) for e in farms])
            some, revisions = np.any([*present.values()], axis=0), np.zeros(len(times), np.uint8)
            revisions[some] = self.owner.revisions(times[some], self.given.T[some]).clip(max=255)
            mail["revisions"] = {name: revisions * flags for name, flags in present.items()}
        for node in self.session.everyone:
            self.node.send(node, mail)

    @step
    def offer(self) -> None:
        """Share the given columns, but for the times that this node has answered often enough."""
        mail = {node: self.node.received(node) for node in self.session.everyone}
        if len({each["asked"] for each in mail.values()}) > 1:
            raise RefusalError("The nodes were asked for different times. Check the relay.")
        times, told = self.times, self.session.by_farm(mail, "revisions")
        self.revisions = np.stack([checked(each, times.shape, np.uint8) for each in told])
        if not self.node.farms:
            return
        own = [farm.node == self.node.index for farm in self.session.farms]
        places, given = np.flatnonzero(self.revisions[own].any(axis=0)), self.given.copy()
        questions = self._questions(self.revisions[:, places])
        declined = places[self.owner.declined(times[places], questions)]
        given[:, declined] = 0
        secret = Shared.public(_ODDS_RING, given, _VALUE_BITS)
        self.deal(self._committee, {"declined": declined}, share=secret)
        del self.given

    @step
    def condition(self) -> None:
        """Send each receiver masked parts of the log-odds, and of its targets' means."""
        mail = self.owners_mail()
        self.declined = np.unique(np.concatenate([each["declined"] for each in mail.values()]))
        if self.node.index not in self._committee.computing:
            return
        shares: dict[str, Shared] = {}
        for node, letter in mail.items():
            farms = self.session.farms_of(node)
            ends = np.cumsum([0, *map(_most_given, farms)]).tolist()
            shape = ends[-1], len(self.times)
            share = self.share_of(letter["share"], self._committee, _ODDS_RING, _VALUE_BITS, shape)
            shares |= {farm.name: share[ends[k] : ends[k + 1]] for k, farm in enumerate(farms)}
        letters: dict[int, list[object]] = {receiver: [] for receiver in self._queries}
        for number, case in enumerate(self._cases()):
            for receiver, parts in self._conditioned(case, shares, number):
                letters[receiver] += parts
        for receiver, parts in letters.items():
            self.node.send(receiver, {"sums": parts})

    @step
    def collect(self) -> Fields:
        """Add up the committee's parts. The variances are plain, and widen with the noise."""
        if queries := self._queries.get(self.node.index):
            letters = (self.node.received(node)["sums"] for node in self._committee.computing)
            sums = zip(*letters, strict=True)
            found = [self._answers(case, queries, sums) for case in self._cases()]
            names = [query.target.name for query in queries]
            self.owner.deliver({name: [each[k] for each in found] for k, name in enumerate(names)})
        passed = {
            "unserved": np.flatnonzero(~self.revisions.any(axis=0)),
            "declined": self.declined,
        }
        return {key: places for key, places in passed.items() if len(places)}

    def _given(self, farm: Farm, values: Floats, present: Flags) -> Floats:
        """(columns, n) what each time's view takes as given, and zeros for the rest."""
        given, views = np.zeros((_most_given(farm), len(values))), self.views
        for view in np.unique(views[present]):
            places, known = np.flatnonzero(present & (views == view)), farm.views[view].given
            given[: len(known), places] = values[places][:, known].T
        return given

    def _questions(self, revisions: NDArray[np.uint8]) -> Integers:
        """(n,) a digest of all that a time's noise depends on."""
        names = [member.name for member in self.session.members]
        session = wire.encode({"model": self._fingerprint, "noise": self._noise, "nodes": names})
        patterns, places = np.unique(revisions, axis=1, return_inverse=True)
        digests = b"".join(sha256(session + each.tobytes()).digest()[:8] for each in patterns.T)
        return np.frombuffer(digests, "<i8")[places.ravel()]

    def _conditioned(
        self, case: Case, shares: dict[str, Shared], number: int
    ) -> Iterator[tuple[int, list[object]]]:
        """For each receiver, this node's parts of the log-odds and the means, with noise.

        A receiver gets the log-odds once, however many its targets: copies could be averaged.
        """
        targets = {k: case.targets(self.owner.model, each) for k, each in self._queries.items()}
        columns = [*case.given, *(column for each in targets.values() for column in each)]
        scaled = self._scaling.apply_to(self.owner.model.mixture).marginal(columns)
        forms, lines, spreads = coefficients(scaled, len(case.given))

        known = [
            shares[farm.name][: len(farm.views[case.view].given), case.places]
            for farm in self.session.farms
            if farm.name not in case.missing
        ]
        ones = Shared.public(_ODDS_RING, np.ones((1, len(case.places))), _VALUE_BITS)
        z, contrasts = Shared.joined([ones, *known]), forms[1:] - forms[0]
        bits = self._coefficient_bits(_ODDS_RING, contrasts, degree=2)
        odds = z.quadratic(Shared.public(_ODDS_RING, products.fold(contrasts), bits))
        bits = self._coefficient_bits(_MEANS_RING, lines, degree=1)
        means = Shared.public(_MEANS_RING, lines, bits) @ z.within(_MEANS_RING)

        first = 0
        for receiver, own in targets.items():
            part, first = slice(first, first + len(own)), first + len(own)
            noise, units = (
                self._noise_part(receiver, case),
                noise_units(spreads, 1.0)[:, part, None],
            )
            on_weights = LOG_WEIGHT_FACTOR * noise.normals("weights", (len(forms),))
            on_means = units * noise.normals("means", (len(forms), len(own)))
            parts = (
                (odds, noise.added_to(odds, on_weights[1:] - on_weights[0], "odds")),
                (means, noise.added_to(means[:, part], on_means, "means")),
            )
            group = self._committee.computing
            yield (
                receiver,
                [
                    [each.bits, self.masked(each.ring, summand, group, receiver, number, kind)]
                    for kind, (each, summand) in enumerate(parts)
                ],
            )

    def _answers(
        self, case: Case, queries: Sequence[Query], sums: Iterator[tuple[list[object], ...]]
    ) -> list[Answer]:
        """One for each query, from the next two sums."""

        def opened(ring: Ring, *shape: int) -> Floats:
            bits, parts = zip(*next(sums), strict=True)
            return ring.decode(masking.total(ring, parts, (*shape, len(case.places))), bits[0])

        model, (centres, scales) = self.owner.model, self._scaling
        components, given, answers = len(model.mixture.weights), case.given, []
        weights = softmax(np.pad(opened(_ODDS_RING, components - 1), ((1, 0), (0, 0))).T)[0]
        rest = opened(_MEANS_RING, components, len(case.targets(model, queries))).transpose(2, 0, 1)
        for query in queries:
            targets, anywhere = case.targets(model, [query]), model.mixture.means[:1, given]
            means, rest = np.split(rest, [len(targets)], axis=2)
            covariances = model.mixture.condition(given, anywhere, targets).covariances[0]
            units = noise_units(np.sqrt(covariances.diagonal(axis1=1, axis2=2)), scales[targets])
            mixture = ConditionalMixture(
                weights,
                means * scales[targets] + centres[targets],
                covariances + np.square(self._noise * units)[:, None] * np.eye(len(targets)),
            )
            answers.append(Answer(self.times[case.places], case.view, case.missing, mixture))
        return answers

    def _coefficient_bits(self, ring: Ring, polynomials: Floats, degree: int) -> int:
        """The most fraction bits with which no value in range, and no noise, can overflow."""
        largest = max(float(np.abs(polynomials).max(initial=0)), 1.0, self._noise)
        term_bits = polynomials.shape[-1].bit_length() + RANGE_BITS + _VALUE_BITS
        return min(NOISE_BITS + 8, ring.bits - degree * term_bits - frexp(largest)[1] - 1)

    def _noise_part(self, receiver: int, case: Case) -> NoisePart:
        """The receiver adds no noise of its own, since it could take that off again."""
        adders = [node for node in self._committee.computing if node != receiver]
        names = [self.session.members[node].name for node in (receiver, *adders)]
        # A value that has changed since an earlier answer gets new noise, or the change would show.
        changes = (np.maximum(self.revisions[:, case.places], 1) - 1).sum(0, np.int64)
        return NoisePart.of(
            self.owner.key("forecast noise"),
            question=(self._fingerprint, *noise_question(names[0], names[1:], case.missing)),
            times=self.times[case.places] + 2 * _LATEST * changes,
            noise=self._noise,
            portion=(self.node.index in adders) / len(adders),
        )

    def _cases(self) -> Iterator[Case]:
        present = self.revisions > 0
        present[:, self.declined] = False
        return cases(self.owner.model, self.views, self.session.farms, present)

    @cached_property
    def _queries(self) -> dict[int, list[Query]]:
        return queries_by_receiver(self.session)

    @cached_property
    def _committee(self) -> Committees:
        return Committees.of(self.session, factors=2)

    @cached_property
    def _noise(self) -> float:
        return forecast_noise(self.session.settings.protocol)

    @cached_property
    def _fingerprint(self) -> str:
        return self.owner.model.fingerprint

    @cached_property
    def _scaling(self) -> Scaling:
        return overall_scaling(self.owner.model.mixture)


def _most_given(farm: Farm) -> int:
    return max(len(view.given) for view in farm.views)
