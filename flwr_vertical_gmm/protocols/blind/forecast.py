"""A node's forecast: share the current values, condition on shares, open to each target alone."""

from collections.abc import Iterator
from functools import cached_property
from hashlib import sha256
from math import frexp
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.farm_columns import Answer
from flwr_vertical_gmm.forecasting.layouts import views_at
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture
from flwr_vertical_gmm.mixture.scaling import Scaling
from flwr_vertical_gmm.mixture.softmax import softmax
from flwr_vertical_gmm.protocols.base import Node
from flwr_vertical_gmm.protocols.blind.committees import Committees
from flwr_vertical_gmm.protocols.blind.forecast_noise import (
    LOG_WEIGHT_FACTOR,
    NoisePart,
    noise_question,
    noise_units,
)
from flwr_vertical_gmm.protocols.blind.plain_forms import coefficients
from flwr_vertical_gmm.protocols.blind.precision import NOISE_BITS
from flwr_vertical_gmm.protocols.missing_patterns import Case, cases, presence
from flwr_vertical_gmm.secure import masking, products, sharing
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.settings import ProtocolSettings
from flwr_vertical_gmm.wire import Fields, checked

DEFAULT_NOISE = 0.1

_VALUE_BITS = 34
# A value more than 2^14 standard deviations from the model's mean counts as missing.
_RANGE_BITS = 14
_LATEST = 1 << 38
_ODDS_RING, _MEANS_RING = Ring(8), Ring(5)


def forecast_noise(settings: ProtocolSettings) -> float:
    return DEFAULT_NOISE if settings.forecast_noise is None else settings.forecast_noise


class _Shares(NamedTuple):
    """A node's summands of one quantity, with their ring and fraction bits."""

    ring: Ring
    summands: Floats
    bits: int


class Forecasting(Node):
    def attend(self, fields: Fields) -> Fields:
        """Tell every node which times this node was asked for, and at which it has values."""
        times = self.memory["times"] = checked(fields["times"], (len(fields["times"]),), np.int64)
        layout = self.context.model().layout
        views = self.memory["views"] = views_at(layout, times)
        off_grid = (times - layout.start_time) % layout.step_seconds != 0
        if (off_grid | (views < 0) | (np.abs(times) >= _LATEST)).any() or (
            np.diff(times) <= 0
        ).any():
            raise wire.wrong_shape()
        mail: Fields = {"asked": sha256(times.tobytes()).digest()}
        if self.context.index in self.session.farms:
            limits = self.context.forecast_limits
            limits.check(times, self._noise)
            given, present = self._own_values(times, views)
            self.memory["given"] = given
            revisions = np.zeros(len(times), dtype=np.uint8)
            revisions[present] = np.minimum(limits.revisions(times[present], given.T[present]), 255)
            mail["revisions"] = revisions
        for node in self.session.everyone:
            self.context.send(node, mail)
        return {}

    def offer(self, fields: Fields) -> Fields:
        """Share the given columns, but for the times that this farm has answered often enough."""
        times, index = self.memory["times"], self.context.index
        mail = [self.context.inbox[node] for node in self.session.everyone]
        if any(each["asked"] != mail[index]["asked"] for each in mail):
            raise RefusalError("The nodes were asked for different times. Check the relay.")
        revisions = self.memory["all revisions"] = np.stack(
            [checked(mail[farm]["revisions"], times.shape, np.uint8) for farm in self.session.farms]
        )
        if index not in self.session.farms:
            return {}
        present, given = np.flatnonzero(mail[index]["revisions"]), self.memory.pop("given").copy()
        questions = self._questions(revisions[:, present])
        declined = present[self.context.forecast_limits.declined(times[present], questions)]
        given[:, declined] = 0
        threshold, size, _ = Committees.of(self.session)
        dealt = sharing.deal(
            _ODDS_RING, _ODDS_RING.encode(given, _VALUE_BITS), threshold, size, index
        )
        for node in self.session.everyone:
            self.context.send(
                node, {"declined": declined, "share": dealt[node] if node < size else None}
            )
        return {}

    def condition(self, fields: Fields) -> Fields:
        """Send each target masked summands of its log-odds and conditional means."""
        count, farms = len(self.memory["times"]), self.session.farms
        mail = {farm: self.context.inbox[farm] for farm in farms}
        present = self.memory["present"] = self.memory["all revisions"] > 0
        declined = np.unique(np.concatenate([each["declined"] for each in mail.values()]))
        left_out = {"unserved": np.flatnonzero(~present.any(axis=0)), "declined": declined}
        reply = {key: places for key, places in left_out.items() if len(places)}
        present[:, declined] = False
        if self.context.index not in Committees.of(self.session).computing:
            return reply
        shares = {
            farm: sharing.receive(_ODDS_RING, mail[farm]["share"], (self._most_given(farm), count))
            for farm in farms
        }
        letters: dict[int, list[list[int | bytes]]] = {farm: [] for farm in farms}
        for number, case in enumerate(self._cases()):
            for farm, quantities in self._conditioned(case, shares):
                letters[farm] += [
                    [each.bits, self._masked(each, farm, number, kind)]
                    for kind, each in enumerate(quantities)
                ]
        for farm in farms:
            self.context.send(farm, {"sums": letters[farm]})
        return reply

    def collect(self, fields: Fields) -> Fields:
        """Add up the committee's summands. The variances are plain, and widen with the noise."""
        if self.context.index not in self.session.farms:
            return {}
        committee = Committees.of(self.session).computing
        sums = zip(*(self.context.inbox[node]["sums"] for node in committee), strict=True)

        def opened(ring: Ring, shape: tuple[int, ...]) -> Floats:
            bits, parts = zip(*next(sums), strict=True)
            return ring.decode(masking.total(ring, parts, shape), bits[0])

        model, answers = self.context.model(), []
        components, noise = len(model.mixture.weights), self._noise
        for places, view, missing, given in self._cases():
            targets = list(model.view(model.name, view).targets)
            log_odds = opened(_ODDS_RING, (components - 1, len(places)))
            means = opened(_MEANS_RING, (components, len(targets), len(places))).transpose(2, 0, 1)
            anywhere = model.mixture.means[:1, given]
            covariances = model.mixture.condition(given, anywhere, targets).covariances[0]
            units = noise_units(
                np.sqrt(covariances.diagonal(axis1=1, axis2=2)), self._scaling.scales[targets]
            )
            mixture = ConditionalMixture(
                softmax(np.pad(log_odds, ((1, 0), (0, 0))).T)[0],
                means * self._scaling.scales[targets] + self._scaling.centres[targets],
                covariances + np.square(noise * units)[:, None] * np.eye(len(targets)),
            )
            answers.append(Answer(self.memory["times"][places], view, missing, mixture))
        self.context.deliver(answers)
        return {}

    def _own_values(self, times: Integers, views: Integers) -> tuple[Floats, Flags]:
        """(columns, n) the farm's scaled given columns, and (n,) whether it has them."""
        member = self.session.members[self.context.index]
        columns = self.context.model().columns(member.name)
        own = Scaling(*(each[columns] for each in self._scaling)).apply(self.context.current(times))
        own[~(np.abs(own) < 2.0**_RANGE_BITS)] = np.nan
        present = presence(member, own, views)
        given = np.zeros((self._most_given(self.context.index), len(times)))
        for view in np.unique(views[present]):
            places, known = np.flatnonzero(present & (views == view)), member.views[view].given
            given[: len(known), places] = own[places][:, known].T
        return given, present

    def _questions(self, revisions: NDArray[np.uint8]) -> Integers:
        """(n,) a digest of all that a time's noise depends on."""
        names = [member.name for member in self.session.members]
        session = wire.encode({"model": self._fingerprint, "noise": self._noise, "nodes": names})
        patterns, places = np.unique(revisions, axis=1, return_inverse=True)
        digests = b"".join(sha256(session + each.tobytes()).digest()[:8] for each in patterns.T)
        return np.frombuffer(digests, "<i8")[places.ravel()]

    def _conditioned(
        self, case: Case, shares: dict[int, Floats]
    ) -> Iterator[tuple[int, list[_Shares]]]:
        """For each target, its log-odds against the first component and its means, with noise."""
        model, members = self.context.model(), self.session.members
        targets = {farm: model.view(members[farm].name, case.view).targets for farm in shares}
        columns = [*case.given, *(column for each in targets.values() for column in each)]
        scaled = self._scaling.apply_to(model.mixture).marginal(columns)
        forms, lines, spreads = coefficients(scaled, len(case.given))

        ones = _ODDS_RING.constant(1 << _VALUE_BITS, 3).repeat(len(case.places), axis=2)
        known = [
            share[:, : len(members[farm].views[case.view].given), case.places]
            for farm, share in shares.items()
            if members[farm].name not in case.missing
        ]
        z = np.concatenate([ones, *known], axis=1)
        odds, means = self._log_odds(forms[1:] - forms[0], z), self._means(lines, z)

        first = 0
        for farm, own in targets.items():
            part, first = slice(first, first + len(own)), first + len(own)
            noise = self._noise_part(farm, case)
            on_weights = LOG_WEIGHT_FACTOR * noise.normals("weights", (len(forms),))
            on_means = noise_units(spreads, 1.0)[:, part, None] * noise.normals(
                "means", (len(forms), len(own))
            )
            yield (
                farm,
                [
                    _noisy(odds, on_weights[1:] - on_weights[0], noise, "odds"),
                    _noisy(
                        means._replace(summands=means.summands[:, :, part]),
                        on_means,
                        noise,
                        "means",
                    ),
                ],
            )

    def _log_odds(self, forms: Floats, z: Floats) -> _Shares:
        bits = self._coefficient_bits(_ODDS_RING, forms, degree=2)
        encoded = _ODDS_RING.encode(products.fold(forms), bits)
        each_prime = zip(z, encoded, _ODDS_RING.primes, strict=True)
        values = np.stack([products.quadratic_values(*each) for each in each_prime])
        return self._summands(_ODDS_RING, values, bits + 2 * _VALUE_BITS)

    def _means(self, lines: Floats, z: Floats) -> _Shares:
        bits = self._coefficient_bits(_MEANS_RING, lines, degree=1)
        values = _MEANS_RING.matmul(_MEANS_RING.encode(lines, bits), z[: _MEANS_RING.size])
        return self._summands(_MEANS_RING, values, bits + _VALUE_BITS)

    def _coefficient_bits(self, ring: Ring, polynomials: Floats, degree: int) -> int:
        """The most fraction bits with which no value in range, and no noise, can overflow."""
        largest = max(float(np.abs(polynomials).max(initial=0)), 1.0, self._noise)
        term_bits = polynomials.shape[-1].bit_length() + _RANGE_BITS + _VALUE_BITS
        return min(NOISE_BITS + 8, ring.bits - degree * term_bits - frexp(largest)[1] - 1)

    def _summands(self, ring: Ring, values: Floats, bits: int) -> _Shares:
        committee = Committees.of(self.session).computing
        return _Shares(ring, sharing.summand(ring, values, self.context.index, committee), bits)

    def _masked(self, shares: _Shares, *purpose: int) -> bytes:
        committee = Committees.of(self.session)
        peers = masking.partners(self.context.index, committee.computing, committee.threshold)
        channels, step = self.context.channels, self.context.step
        return masking.masked(shares.ring, shares.summands, channels, peers, "sum", step, *purpose)

    def _noise_part(self, target: int, case: Case) -> NoisePart:
        """The target adds no noise of its own, since it could take that off again."""
        adders = [node for node in Committees.of(self.session).computing if node != target]
        names = [self.session.members[node].name for node in (target, *adders)]
        # A value that has changed since an earlier answer gets new noise, or the change would show.
        changes = (np.maximum(self.memory["all revisions"][:, case.places], 1) - 1).sum(0, np.int64)
        return NoisePart.of(
            self.context.own_key("forecast noise"),
            question=(self._fingerprint, *noise_question(names[0], names[1:], case.missing)),
            times=self.memory["times"][case.places] + 2 * _LATEST * changes,
            noise=self._noise,
            portion=(self.context.index in adders) / len(adders),
        )

    def _cases(self) -> Iterator[Case]:
        names = [self.session.members[farm].name for farm in self.session.farms]
        present: dict[str, Flags] = dict(zip(names, self.memory["present"], strict=True))
        return cases(self.context.model(), self.memory["views"], present)

    def _most_given(self, farm: int) -> int:
        return max(len(view.given) for view in self.session.members[farm].views)

    @property
    def _noise(self) -> float:
        return forecast_noise(self.session.settings.protocol)

    @cached_property
    def _fingerprint(self) -> str:
        return self.context.model().fingerprint

    @cached_property
    def _scaling(self) -> Scaling:
        """The model's overall mean and standard deviation. Running sums have only one order."""
        weights, means, covariances = vars(self.context.model().mixture).values()
        centres = np.cumsum(weights[:, None] * means, axis=0)[-1]
        variances = np.diagonal(covariances, axis1=1, axis2=2) + np.square(means - centres)
        return Scaling(centres, np.sqrt(np.cumsum(weights[:, None] * variances, axis=0)[-1]))


def _noisy(shares: _Shares, values: Floats, noise: NoisePart, label: str) -> _Shares:
    ring, summands, bits = shares
    low_bits = noise.dither(label, ring, max(1, bits - NOISE_BITS), values.shape[:-1])
    return _Shares(ring, summands + ring.encode(values, bits) + low_bits, bits)
