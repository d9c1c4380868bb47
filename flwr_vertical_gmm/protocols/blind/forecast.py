"""A forecast: share the current values, condition on shares, and open to each receiver alone."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from hashlib import sha256
from math import frexp

import numpy as np
from numpy.typing import NDArray

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.disclosure.blur import rounded_up
from flwr_vertical_gmm.disclosure.guard import Guard
from flwr_vertical_gmm.errors import DamageError, ImpossibleSumError
from flwr_vertical_gmm.farm_columns import Answer
from flwr_vertical_gmm.forecasting.layouts import views_at
from flwr_vertical_gmm.mixture.gaussian import Mixture, softmax
from flwr_vertical_gmm.mixture.moments import overall
from flwr_vertical_gmm.mixture.scaling import Scaling
from flwr_vertical_gmm.protocols.blind.committees import Committees
from flwr_vertical_gmm.protocols.blind.forecast_noise import (
    LOG_WEIGHT_FACTOR,
    NoisePart,
    noise_question,
    noise_units,
)
from flwr_vertical_gmm.protocols.blind.leaning import Lean, leans
from flwr_vertical_gmm.protocols.blind.opening import Opening, unscaled
from flwr_vertical_gmm.protocols.blind.phase import BlindPhase
from flwr_vertical_gmm.protocols.blind.plain_forms import coefficients
from flwr_vertical_gmm.protocols.blind.precision import NOISE_BITS
from flwr_vertical_gmm.protocols.blind.totals import Totalling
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
from flwr_vertical_gmm.secure import damage, masking, products
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.secure.shared import Shared
from flwr_vertical_gmm.settings import ProtocolSettings
from flwr_vertical_gmm.wire import Fields, checked

DEFAULT_NOISE = 0.1

_VALUE_BITS = 34
_LATEST = 1 << 38
# No honest sum needs the last prime of either, so damage shows as a sum that does.
_ODDS_RING, _MEANS_RING = Ring(9), Ring(6)


def forecast_noise(settings: ProtocolSettings) -> float:
    return DEFAULT_NOISE if settings.forecast_noise is None else settings.forecast_noise


class Forecasting(BlindPhase[Serving]):
    """For n issue times and the F farms of the nodes that take part.

    Attributes:
        given: (columns, n) the own farms' scaled values.
        revisions: (F, n) 0 where a farm has no values. Else 1, or more after a change in them.
        linear: Whether some owner guards its values, so that the answers are of one component.
        levels: The farms that are forecast their own level where they have no values.
        guards: The owners that add noise of their own, as rows of a case, a receiver and an owner.
        declined: The places of the times that some node has answered for often enough.
        further: Those of the times for which this node answered another question first.
    """

    times: Integers
    views: Integers
    given: Floats
    revisions: NDArray[np.uint8]
    linear: bool
    levels: list[str]
    guards: Integers
    declined: Integers
    further: Integers

    def is_due(self) -> bool:
        return self.node.index in self.session.everyone

    def is_last(self) -> bool:
        return not self.session.has_totals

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
            values = scaled_values(self.owner, times, self._guard)
            mail["guards"], mail["levels"] = bool(self._guard), self.owner.levels
            present = {farm.name: presence(farm, values[farm.name], views) for farm in farms}
            self.given = np.vstack([self._given(e, values[e.name], present[e.name]) for e in farms])
            some, revisions = np.any([*present.values()], axis=0), np.zeros(len(times), np.uint8)
            revisions[some] = self.owner.revisions(times[some], self.given.T[some]).clip(max=255)
            mail["revisions"] = {name: revisions * flags for name, flags in present.items()}
        for node in self.session.everyone:
            self.send(node, mail)

    @step
    def offer(self) -> None:
        """Share the given columns, but for the times that this node has answered often enough."""
        mail = {node: self.received(node) for node in self.session.everyone}
        if len({each["asked"] for each in mail.values()}) > 1:
            raise DamageError("The nodes were asked for different times. Check the relay.")
        times, every = self.times, self.session.by_farm(mail, "revisions")
        self.revisions = np.stack([checked(each, times.shape, np.uint8) for each in every])
        self.linear = any(mail[node]["guards"] for node in self.session.owners)
        self.levels = [e.name for e in self.session.farms if e.name in mail[e.node]["levels"]]
        if not self.node.farms:
            return
        own = [farm.node == self.node.index for farm in self.session.farms]
        places, given = np.flatnonzero(self.revisions[own].any(axis=0)), self.given.copy()
        questions = self._questions(self.revisions[:, places])
        too_many, again = self.owner.record(times[places], questions)
        declined, self.further = places[too_many], places[again & ~too_many]
        given[:, declined] = 0
        secret = Shared.public(_ODDS_RING, given, _VALUE_BITS)
        guarded = [
            (number, receiver)
            for number, case in self._cases()
            for receiver, lean in self._leans(case)
            if lean.noise(further=bool(np.isin(case.places, self.further).any())).any()
        ]
        told = {"declined": declined, "guarded": np.array(guarded, np.int64), "heard": self._heard}
        self.deal(self._committee, told, share=secret)

    @step
    def condition(self) -> None:
        """Send each receiver masked parts of the log-odds, and of its targets' means."""
        mail = self.owners_mail()
        if any(each["heard"] != self._heard for each in mail.values()):
            # A guard that was sized for other farms than are present would not hold.
            raise DamageError("A node told its peers different things. Find out which one.")
        self.declined = np.unique(np.concatenate([each["declined"] for each in mail.values()]))
        guards = [(*pair, node) for node, each in mail.items() for pair in each["guarded"].tolist()]
        self.guards = np.array(guards, dtype=np.int64).reshape(-1, 3)
        computes = self.node.index in self._committee.computing
        shares, letters = self._shares(mail) if computes else {}, dict[int, list[Fields]]()
        for number, case in self._cases(self.declined):
            for receiver, sums in self._sums(case, number, shares):
                letters.setdefault(receiver, []).append(sums)
        for receiver, each in letters.items():
            self.send(receiver, {"sums": each})

    @step
    def collect(self) -> Fields:
        """Add up the parts. One that is damaged stops the step, before anything is delivered."""
        if queries := self._queries.get(self.node.index):
            cases_ = [(self._group(k, self.node.index), e) for k, e in self._cases(self.declined)]
            senders = {node for group, _ in cases_ for node in group}
            sums = {node: iter(self.received(node)["sums"]) for node in senders}
            found = [
                self._answers(e, queries, [next(sums[k]) for k in group]) for group, e in cases_
            ]
            names = [query.target.name for query in queries]
            self.owner.deliver({name: [each[k] for each in found] for k, name in enumerate(names)})
        if self.session.has_totals:
            Totalling(self.node).offer(self.times, [e for _, e in self._cases(self.declined)])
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

    def _shares(self, mail: dict[int, Fields]) -> dict[str, Shared]:
        """(columns, n) each farm's."""
        shares: dict[str, Shared] = {}
        for node, letter in mail.items():
            farms = self.session.farms_of(node)
            ends = np.cumsum([0, *map(_most_given, farms)]).tolist()
            shape = ends[-1], len(self.times)
            share = self.share_of(letter["share"], self._committee, _ODDS_RING, _VALUE_BITS, shape)
            shares |= {farm.name: share[ends[k] : ends[k + 1]] for k, farm in enumerate(farms)}
        return shares

    def _questions(self, revisions: NDArray[np.uint8]) -> Integers:
        """(n,) a digest of all that a time's noise depends on."""
        names = [member.name for member in self.session.members]
        asked = {"model": self._subject, "noise": self._noise, "nodes": names}
        fitted = self.owner.model.membership
        if self.session.threshold != (fitted.threshold if fitted else 1):  # Others add the noise.
            asked["threshold"] = self.session.threshold
        session = wire.encode(asked)
        patterns, places = np.unique(revisions, axis=1, return_inverse=True)
        wanted = np.array([farm.name in self.levels for farm in self.session.farms])
        stated = (e.tobytes() + np.flatnonzero(wanted & (e == 0)).tobytes() for e in patterns.T)
        digests = b"".join(sha256(session + each).digest()[:8] for each in stated)
        return np.frombuffer(digests, "<i8")[places.ravel()]

    def _sums(
        self, case: Case, number: int, shares: dict[str, Shared]
    ) -> Iterator[tuple[int, Fields]]:
        """For each receiver, this node's parts of the log-odds and the means, with noise.

        A receiver gets the log-odds once, however many its targets: copies could be averaged.
        """
        guarded = self.guards[(self.guards[:, ::2] == (number, self.node.index)).all(axis=1), 1]
        if not (shares or len(guarded)):
            return
        targets, own_leans = self._targets(case), dict(self._leans(case) if len(guarded) else ())
        columns = [*case.given, *(column for each in targets.values() for column in each)]
        scaled = self._scaling.apply_to(self._answering).marginal(columns)
        forms, lines, spreads = coefficients(scaled, len(case.given))
        line_bits = self._coefficient_bits(_MEANS_RING, lines, degree=1)
        odds, means = self._on_shares(case, shares, forms, lines) if shares else (None, None)

        bits, first = line_bits + _VALUE_BITS, 0
        for receiver, own in targets.items():
            part, first, sums = slice(first, first + len(own)), first + len(own), Fields()
            # Nodes that disagree on the times get masks that do not cancel.
            purpose = receiver, number, sha256(case.places.tobytes()).hexdigest()
            summand = np.zeros((_MEANS_RING.size, len(forms), len(own), len(case.places)))
            if odds and means:
                noise, units = self._noise_part(receiver, case), noise_units(spreads, 1.0)
                on_weights = LOG_WEIGHT_FACTOR * noise.normals("weights", (len(forms),))
                on_means = units[:, part, None] * noise.normals("means", (len(forms), len(own)))
                summand += noise.added_to(means[:, part], on_means, "means")
                noisy = noise.added_to(odds, on_weights[1:] - on_weights[0], "odds")
                masked = self.masked(_ODDS_RING, noisy, self._committee.computing, *purpose, 0)
                sums["odds"] = odds.bits, masked
            if receiver in guarded:
                shifts, sums["guard"] = self._guard_part(receiver, case, own_leans[receiver])
                summand += _MEANS_RING.encode(shifts[None], bits)
            if sums:
                group = self._group(number, receiver)
                sums["means"] = bits, self.masked(_MEANS_RING, summand, group, *purpose, 1)
                yield receiver, sums

    def _on_shares(
        self, case: Case, shares: dict[str, Shared], forms: Floats, lines: Floats
    ) -> tuple[Shared, Shared]:
        """(J - 1, n) the log-odds, and (J, K, n) the means of all receivers' targets."""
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
        return odds, Shared.public(_MEANS_RING, lines, bits) @ z.within(_MEANS_RING)

    def _answers(self, case: Case, queries: Sequence[Query], parts: list[Fields]) -> list[Answer]:
        """One for each query, from the parts of this case's sums."""

        def opened(key: str, ring: Ring, *shape: int) -> Floats:
            bits, masked = zip(*(each[key] for each in parts if key in each), strict=True)
            whole = ring.decode(masking.total(ring, masked, (*shape, len(case.places))), 0)
            if len(set(bits)) > 1 or damage.exceeds(whole, _honest_bits(ring)):
                raise ImpossibleSumError("Its answer")
            return whole * 2.0 ** -int(bits[0])

        model, components = self.owner.model, len(self._answering.weights)
        targets, odds = case.targets(model, queries), opened("odds", _ODDS_RING, components - 1)
        means = opened("means", _MEANS_RING, components, len(targets)).transpose(2, 0, 1)
        joint = self._scaling.apply_to(model.mixture).marginal([*case.given, *targets])
        guards = [checked(e["guard"], (len(targets),) * 2) for e in parts if "guard" in e]
        opening = Opening(
            joint, softmax(np.pad(odds, ((1, 0), (0, 0))).T)[0], means, self._noise, guards
        )
        told = opening.told()
        best = opening.filtered(*self._own_values(case)) if self.linear else None
        answers, first, times = [], 0, self.times[case.places]
        for query in queries:
            columns = case.targets(model, [query])
            own, first = slice(first, first + len(columns)), first + len(columns)
            scaling = Scaling(*(each[columns] for each in self._scaling))
            found = [unscaled(each, own, scaling) for each in (best, told) if each is not None]
            answer = Answer(times, case.view, case.missing, *found)
            answers.append(answer.with_level_apart() if case.has_level(query) else answer)
        return answers

    def _own_values(self, case: Case) -> tuple[list[int], Floats]:
        """The places of the own farms' columns among the given ones, and (n, c) their values."""
        places, rows, first = list[int](), list[int](), 0
        for farm in self.node.farms:
            if farm.name not in case.missing:
                columns = self.owner.model.view(farm.name, case.view).given
                places += map(case.given.index, columns)
                rows += range(first, first + len(columns))
            first += _most_given(farm)
        return places, self.given[rows][:, case.places].T

    def _coefficient_bits(self, ring: Ring, polynomials: Floats, degree: int) -> int:
        """The most fraction bits with which no value in range, and no noise, can overflow."""
        largest = max(float(np.abs(polynomials).max(initial=0)), 1.0, self._noise)
        term_bits = polynomials.shape[-1].bit_length() + RANGE_BITS + _VALUE_BITS
        return min(NOISE_BITS + 8, _honest_bits(ring) - degree * term_bits - frexp(largest)[1] - 1)

    def _noise_part(self, receiver: int, case: Case) -> NoisePart:
        """The receiver adds no noise of its own, since it could take that off again."""
        adders = [node for node in self._committee.computing if node != receiver]
        return NoisePart.of(
            self.owner.key("forecast noise"),
            question=self._question(receiver, adders, case),
            times=self.times[case.places],
            noise=self._noise,
            portion=(self.node.index in adders) / len(adders),
        )

    def _guard_part(self, receiver: int, case: Case, lean: Lean) -> tuple[Floats, Floats]:
        """(K, n) what the guard's noise does to the receiver's means, and (K, K) its covariance."""
        shifts, covariance = np.zeros((len(lean.slopes), len(case.places))), np.zeros(1)
        further, key = np.isin(case.places, self.further), self.owner.key("guard")
        for here in filter(np.any, (~further, further)):
            factor = lean.factor(further=bool(further[here][0]))
            question = *self._question(receiver, (), case), sha256(factor.tobytes()).hexdigest()
            part = NoisePart.of(key, question, self.times[case.places[here]], 1.0, 1.0)
            shifts[:, here] = factor @ part.normals("means", (len(factor),))
            told = rounded_up(factor)  # All its digits would be exact figures of the owner's rows.
            covariance = covariance + here.mean() * told @ told.T
        return shifts, covariance

    def _question(self, receiver: int, adders: Sequence[int], case: Case) -> tuple[str, ...]:
        """A value that has changed since an earlier answer gets new noise, or the change shows."""
        name, *names = (self.session.members[node].name for node in (receiver, *adders))
        revisions = self.revisions[:, case.places[0]]
        revised = [f"\0{revisions[revisions > 0].tolist()}"] if revisions.max() > 1 else []
        levels = [f"\0level {farm}" for farm in self.levels if farm in case.missing]
        return self._subject, *noise_question(name, names, case.missing), *revised, *levels

    def _cases(self, declined: Sequence[int] | Integers = ()) -> Iterator[tuple[int, Case]]:
        """With their numbers, which do not depend on what is declined."""
        every = cases(self.owner.model, self.views, self.session.farms, self.revisions)
        for number, case in enumerate(every):
            if len(places := np.setdiff1d(case.places, declined)):
                yield number, case._replace(places=places)

    def _targets(self, case: Case) -> dict[int, list[int]]:
        return {k: case.targets(self.owner.model, each) for k, each in self._queries.items()}

    def _leans(self, case: Case) -> Iterator[tuple[int, Lean]]:
        """Those of the other receivers. An owner's own forecasts use its values as they are."""
        if guard := self._guard:
            name, targets = self.session.members[self.node.index].name, self._targets(case)
            found = leans(self.owner.model, case, targets, name, guard, self._noise)
            yield from (each for each in found if each[0] != self.node.index)

    def _group(self, number: int, receiver: int) -> list[int]:
        """The nodes whose parts make up a receiver's means. Without any one, the rest is noise."""
        guards = self.guards[(self.guards[:, :2] == (number, receiver)).all(axis=1), 2]
        return sorted({*self._committee.computing, *guards.tolist()})

    @cached_property
    def _guard(self) -> Guard | None:
        return self.owner.guard if self._noise else None

    @cached_property
    def _answering(self) -> Mixture:
        mixture = self.owner.model.mixture
        return overall(mixture) if self.linear else mixture

    @cached_property
    def _subject(self) -> str:
        """Names the mixture that answers."""
        return replace(self.owner.model, mixture=self._answering).fingerprint

    @cached_property
    def _heard(self) -> bytes:
        heard = {"revisions": self.revisions, "linear": self.linear, "levels": self.levels}
        return sha256(wire.encode(heard)).digest()

    @cached_property
    def _queries(self) -> dict[int, list[Query]]:
        return queries_by_receiver(self.session, self.levels)

    @cached_property
    def _committee(self) -> Committees:
        return Committees.of(self.session, factors=2)

    @cached_property
    def _noise(self) -> float:
        return forecast_noise(self.session.settings.protocol)

    @cached_property
    def _scaling(self) -> Scaling:
        return overall_scaling(self.owner.model.mixture)


class Waiting(BlindPhase[Serving]):
    """A guest's side of `Forecasting`. It gets no share, and nothing of the farms' forecasts."""

    def is_due(self) -> bool:
        return self.node.index not in self.session.everyone

    def is_last(self) -> bool:
        return not self.session.has_totals

    @step
    def attend(self) -> None:
        asked = self.node.asked["times"]
        Totalling(self.node).times = checked(asked, (len(asked),), np.int64)

    @step
    def offer(self) -> None: ...

    @step
    def condition(self) -> None: ...

    @step
    def collect(self) -> None: ...


def _honest_bits(ring: Ring) -> int:
    return Ring(ring.size - 1).bits


def _most_given(farm: Farm) -> int:
    return max(len(view.given) for view in farm.views)
