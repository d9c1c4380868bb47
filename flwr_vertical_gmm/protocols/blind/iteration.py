"""A node's M-step, E-step and release: the ordinary formulas, on shares."""

from hashlib import sha256
from math import inf
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.mixture.moments import one_hot
from flwr_vertical_gmm.protocols.base import out_of_order
from flwr_vertical_gmm.protocols.blind import blinding
from flwr_vertical_gmm.protocols.blind.plain_forms import coefficients
from flwr_vertical_gmm.protocols.blind.precision import (
    DATA_BITS,
    FINE_ROTATION_BITS,
    LINEAR_BITS,
    NOISE_BITS,
    PRODUCT_BITS,
    RESPONSIBILITY_BITS,
)
from flwr_vertical_gmm.protocols.blind.setup import SetUp
from flwr_vertical_gmm.protocols.session import Pass
from flwr_vertical_gmm.secure import channels, products, reproducible, rotation, sharing
from flwr_vertical_gmm.secure.ring import Ring, multiply, reduce
from flwr_vertical_gmm.wire import Fields, checked


class Iteration(SetUp):
    def m_step(self, fields: Fields) -> Fields:
        """M-step: `R_j S_j R_j'` into the secure sum, where `S_j = sum_i Q_ij z_i z_i'`."""
        plan, hiding = self.plan_in(fields), self.blinding(self.context.step)
        labels = self.start_in(fields, plan)
        self._count_round(plan, fields.get("start"))
        reply: Fields = {"ticket": self._ticket(hiding.rotation_key)}
        if self.context.index not in self.committees.computing:
            return reply
        ring = self.precision.moments
        turns = self._rotations(hiding.rotation_key, plan)
        weights = self._responsibilities(fields, labels, plan, ring)
        if plan.kmeans:
            share, bits = self._rotated_sums(plan, ring, weights, turns), LINEAR_BITS
        else:
            share, bits = self._rotated_moments(plan, ring, weights, turns), PRODUCT_BITS
        part = self.summand(ring, share, self.committees)
        if self._leads:
            part += hiding.noise(ring, RESPONSIBILITY_BITS + bits - NOISE_BITS, part.shape[1:])
            # What turns a density of scaled, rotated rows into one of the farms' own.
            reply["log_volumes"] = np.linalg.slogdet(turns)[1] - np.log(self.scaling.scales).sum()
        return {**reply, "sum": self.masked(ring, part, self.committees.computing)}

    def e_step(self, fields: Fields) -> Fields:
        """E-step: `z_i' H_j z_i` into the secure sum, offset by row and shuffled."""
        plan, ring = self.plan_in(fields), self.precision.forms
        ticket = self._redeemed(fields["ticket"])
        key, self.memory["round"] = ticket["key"], ticket.get("round", ["resumed", 0])
        self._only_once("e_step", sha256(key).hexdigest()[:16], plan.first, plan.last)
        if self.context.index not in self.committees.computing:
            return {}
        turns, width = self._rotations(key, plan), self.session.width + 1
        if plan.kmeans:
            lines = sharing.receive(ring, fields["share"], (plan.components, width))
            lines = _turned_finely(ring, turns.mT, lines)
            values = [
                multiply(line, columns.astype(np.float64), prime)
                for columns, line, prime in zip(self._shares(plan), lines, ring.primes, strict=True)
            ]
            return self._blinded(plan, np.stack(values), LINEAR_BITS)
        shape = (plan.components, products.triangle_size(width))
        rotated, back = sharing.receive(ring, fields["share"], shape), _whole(turns.mT)
        forms = [products.congruent(back, *each) for each in zip(rotated, ring.primes, strict=True)]
        return self._blinded(plan, self._values(plan, forms), PRODUCT_BITS)

    def warm_e_step(self, fields: Fields) -> Fields:
        """E-step with the model that the nodes hold. The strategy never sees that model."""
        plan, ring = self.plan_in(fields), self.precision.forms
        if not self.session.settings.model.warm_start:
            raise out_of_order("warm_e_step")
        self.memory["round"] = ["warm", 0]
        if self.context.index not in self.committees.computing:
            return {}
        start = self.scaling.apply_to(self.context.model().mixture)
        forms = coefficients(start, self.session.width).forms
        forms[:, 0, 0] -= np.cumsum(reproducible.log(self.scaling.scales))[-1]
        bits = self.precision.form_bits(forms, 2 * DATA_BITS)
        values = self._values(plan, list(ring.encode(products.fold(forms), bits)))
        return {**self._blinded(plan, values, 2 * DATA_BITS), "bits": bits}

    def release(self, fields: Fields) -> Fields:
        """Undo the rotation and the scaling of the last parameters."""
        plan, width = self.plan_in(fields), self.session.width
        back = rotation.inverse(self._rotations(self._redeemed(fields["ticket"])["key"], plan))
        means = checked(fields["means"], (plan.components, width))
        triangles = checked(fields["covariances"], (plan.components, products.triangle_size(width)))
        half = reproducible.matmul(back, products.unfold(triangles, width))
        covariances = reproducible.matmul(half, back.mT)
        scaled = Mixture(
            checked(fields["weights"], (plan.components,)),
            reproducible.matmul(back, means[:, :, None])[:, :, 0],
            (covariances + covariances.mT) / 2,
        )
        self.context.keep(self.scaling.undo(scaled))
        return {}

    def _count_round(self, plan: Pass, start: int | None) -> None:
        """Hold the strategy to the starts and rounds that the settings name, and record them."""
        if start is not None:
            name = f"{plan.components} components, {plan.rows} rows, start {start}"
            self._only_once("m_step", name)
            self.memory["round"] = [name, 0]
        name, done = self.memory.get("round", ["", inf])
        if done >= self.session.settings.model.most_rounds:
            raise out_of_order("m_step")
        self.memory["round"] = [name, done + 1]
        self.context.limits.note_round(name, done + 1)

    def _only_once(self, step_name: str, *what: str | int) -> None:
        taken, mark = self.memory.get("taken", []), " ".join(map(str, what))
        if mark in taken:
            raise out_of_order(step_name)
        self.memory["taken"] = [*taken, mark]

    def _responsibilities(
        self, fields: Fields, labels: Integers | None, plan: Pass, ring: Ring
    ) -> Floats:
        """(primes, J, own rows) shares of Q, with the last E-step's shuffle undone."""
        own = self.committees.rows_in(self.context.index, plan)[1]
        if labels is not None:
            return ring.encode(one_hot(labels[own], plan.components).T, RESPONSIBILITY_BITS)
        shuffled = sharing.receive(ring, fields["share"], (plan.components * plan.rows,))
        origins = self.blinding(self.context.step - 1).shuffle(plan).ravel()
        places = np.empty_like(origins)
        places[origins] = np.arange(len(origins))
        return shuffled.take(places.reshape(plan.components, plan.rows)[:, own], axis=1)

    def _rotated_moments(self, plan: Pass, ring: Ring, weights: Floats, turns: Floats) -> Floats:
        factors, width = _whole(turns), self.session.width + 1
        diagonal = np.flatnonzero(products.fold(np.eye(width)))[1:]
        scales = self.scaling.scales
        ridges = ring.encode(self.session.settings.model.reg_covar / scales / scales, 2 * DATA_BITS)
        one = ring.constant(1 << RESPONSIBILITY_BITS, 2)
        totals = ring.reduce(self._total_moments(plan)[: ring.size] * one)
        rotated = []
        for columns, weight, total, ridge, prime in zip(
            self._shares(plan), weights, totals, ridges, ring.primes, strict=False
        ):
            # A row's responsibilities sum to 1, so the first component has what the others leave.
            others = products.weighted_moments(columns, weight[1:], prime)
            moments = np.vstack([total - others.sum(axis=0), others])
            # The strategy divides by the count, which leaves reg_covar on the diagonal.
            moments[:, diagonal] += reduce(weight.sum(axis=1), prime)[:, None] * ridge
            rotated.append(products.congruent(factors, reduce(moments, prime), prime))
        return np.stack(rotated)

    def _rotated_sums(self, plan: Pass, ring: Ring, weights: Floats, turns: Floats) -> Floats:
        """k-means needs only the first row of each `S_j`."""
        sums = [
            multiply(weight, columns.astype(np.float64).T, prime)
            for columns, weight, prime in zip(
                self._shares(plan), weights, ring.primes, strict=False
            )
        ]
        return _turned_finely(ring, turns, np.stack(sums))

    def _values(self, plan: Pass, forms: list[Floats]) -> Floats:
        """(primes, J, own rows) `z_i' H_j z_i`, up to a term for each row.

        The offsets will hide all of those terms but their sum. So each row gets only its
        differences from the first component, and one row gets that component's whole sum.
        """
        ring, shares = self.precision.forms, self._shares(plan)
        values = np.zeros((ring.size, plan.components, shares.shape[2]))
        for value, columns, form, total, prime in zip(
            values, shares, forms, self._total_moments(plan), ring.primes, strict=True
        ):
            value[1:] = products.quadratic_values(columns, form[1:] - form[0], prime)
            value[:, :1] += products.inner(form[0], total, len(columns), prime)
        return values

    def _total_moments(self, plan: Pass) -> Floats:
        """Shares of `sum_i z_i z_i'` over the node's rows. They last for the whole fit."""
        key = f"moments of {plan.first} to {plan.last}"
        if key not in self.memory:
            shares = self._shares(plan)
            ones = np.ones((1, shares.shape[2]))
            self.memory[key] = np.vstack(
                [
                    products.weighted_moments(columns, ones, prime)
                    for columns, prime in zip(shares, self.precision.forms.primes, strict=True)
                ]
            )
        totals: Floats = self.memory[key]
        return totals

    def _blinded(self, plan: Pass, values: Floats, noise_bits: int) -> Fields:
        """The noise is as large as the forms' last digit."""
        ring, hiding = self.precision.forms, self.blinding(self.context.step)
        part = np.zeros((ring.size, plan.components, plan.rows))
        part[:, :, self.committees.rows_in(self.context.index, plan)[1]] = self.summand(
            ring, values, self.committees
        )
        if self._leads:
            part += hiding.offsets(ring, plan.rows)[:, None]
            part += hiding.noise(ring, noise_bits, part.shape[1:])
        shuffled = part.reshape(ring.size, -1).take(hiding.shuffle(plan), axis=1)
        return {"sum": self.masked(ring, shuffled, self.committees.computing)}

    def _shares(self, plan: Pass) -> NDArray[np.float32]:
        shares: NDArray[np.float32] = self.memory["shares"]
        return shares[:, :, self.committees.rows_in(self.context.index, plan)[0]]

    @property
    def _leads(self) -> bool:
        """One node adds the terms that all know. The task goes round."""
        return self.context.index == self.context.step % len(self.committees.computing)

    def _rotations(self, key: bytes, plan: Pass) -> Floats:
        if self.memory.get("rotation key") != key:
            turns = blinding.rotations(key, plan.components, self.session.width)
            # float32 holds a rounded rotation exactly.
            kept = rotation.polished(turns) if plan.kmeans else turns.astype(np.float32)
            self.memory["rotation key"], self.memory["rotations"] = key, kept
        return np.array(self.memory["rotations"], dtype=np.float64)

    def _ticket(self, rotation_key: bytes) -> bytes:
        """The rotation's key, sealed for this node alone. The strategy keeps it with the estimate.

        So an estimate can be released or resumed after the session's secrets are gone.
        """
        fields = {"key": rotation_key, "round": self.memory["round"]}
        return channels.seal(self.context.own_key("ticket"), fields, self._data_digest)

    def _redeemed(self, ticket: Any) -> Fields:
        try:
            return channels.unseal(self.context.own_key("ticket"), ticket, self._data_digest)
        except channels.BrokenSealError:
            raise RefusalError(
                "The estimate was made from other training data, or has been altered. "
                "Start the fit afresh."
            ) from None

    @property
    def _data_digest(self) -> bytes:
        facts = {"own": self.memory["data digest"], "scaling": self.memory["scaling"]}
        return sha256(wire.encode(facts)).digest()


def _whole(turns: Floats) -> Floats:
    return blinding.bordered(turns) * 2.0**rotation.ROTATION_BITS


def _turned_finely(ring: Ring, turns: Floats, vectors: Floats) -> Floats:
    """(primes, J, D + 1) shares of `R_j v_j`. R goes in two halves, to stay exact."""
    half = FINE_ROTATION_BITS // 2
    whole = np.rint(np.ldexp(blinding.bordered(turns), FINE_ROTATION_BITS))
    high = np.rint(np.ldexp(whole, -half))
    upper, lower = (
        ring.reduce((part @ vectors.transpose(1, 2, 0)).transpose(2, 0, 1))
        for part in (high, whole - np.ldexp(high, half))
    )
    return ring.reduce(np.ldexp(upper, half) + lower)
