"""Filling the farms' gaps on shares. `protocols/gap_filling.py` has the method.

The strategy only relays here, so this is the same at both levels of trust. Nobody learns where a
farm's gaps are: its marks for them are shared, and every row gets a draw.
"""

from functools import cached_property

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.disclosure import row_sets
from flwr_vertical_gmm.errors import ImpossibleSumError
from flwr_vertical_gmm.protocols.blind.committees import Committees
from flwr_vertical_gmm.protocols.blind.dealing import Dealing
from flwr_vertical_gmm.protocols.blind.phase import BlindPhase, Secrets
from flwr_vertical_gmm.protocols.gap_filling import BITS, Gaps, Standardised
from flwr_vertical_gmm.protocols.owner import Training
from flwr_vertical_gmm.protocols.steps import State, step
from flwr_vertical_gmm.secure import damage, masking, products
from flwr_vertical_gmm.secure.randomness import derive
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.secure.shared import Shared
from flwr_vertical_gmm.wire import Fields, checked

# A standardised column's squares sum to at most 2^24, which leaves 15 bits to spare.
FILLING_RING = Ring(3)
# No draw lies so many spreads out, and damage to a residue moves one at least twice as far.
_DRAW_BITS = 16


class Pilot(State):
    """What every node learns: the `counts` and `guards` of `Gaps`, and (D, D) the noisy sums."""

    counts: Integers | None = None
    guards: Floats | None = None
    sums: Floats


class Filling(BlindPhase[Training]):
    """Farms go by their places in the session here, as in `Gaps`.

    Attributes:
        columns: (D, own rows) the standardised columns, with zeros in the gaps.
        missing: (F, own rows) 1 where a farm lacks the row.
        spent: Each ledger's word on the rows in which a farm has had its draws, by its name.
        factors: Of the noise on the own farms' draws.
    """

    columns: Shared
    missing: Shared
    spent: list[dict[str, Integers]]
    factors: dict[str, Floats]

    def is_due(self) -> bool:
        return Pilot(self.memory).counts is not None

    def begin(self, counts: Integers) -> None:
        """Deal the standardised columns with their guard's noise, and the marks of their gaps."""
        Pilot(self.memory).counts, slots = counts, Dealing(self.node).slots
        if not (own := {farm.name: self._standardised(farm.name) for farm in self.node.farms}):
            return
        gaps, secrets, variances = self._gaps, Secrets(self.memory).tables, self.owner.draws_guard()
        guards = {name: each.guard(variances[name]) for name, each in own.items()}
        columns = [gaps.guarded(secrets[name], each, guards[name]) for name, each in own.items()]
        filled = [self.session.farms[farm].name for farm in gaps.lacking]
        self.deal(
            self._committees,
            {"spent": {k: self.owner.spent_rows(slots, k) for k in filled}, "guards": guards},
            share=Shared.public(FILLING_RING, np.hstack(columns).T, BITS),
            missing=Shared.public(FILLING_RING, [each.missing for each in own.values()]),
        )

    @step
    def pilot(self) -> Fields:
        """Put the sums of products of all columns, with noise, into a sealed sum."""
        ring, gaps, mail = FILLING_RING, self._gaps, self.owners_mail()
        self.spent = [each["spent"] for each in mail.values()]
        guards = np.concatenate(self.session.by_farm(mail, "guards"))
        Pilot(self.memory).guards = checked(guards, (self.session.width,))
        part = np.zeros((ring.size, products.triangle_size(self.session.width)))
        if self.node.index in self._committees.computing:
            self.columns = self._gathered(mail, "share", BITS, np.repeat(gaps.owners, gaps.widths))
            self.missing = self._gathered(mail, "missing", 0, np.array(gaps.owners))
            part += self.columns.moments().summand()
        if secret := self._secret_among(gaps.adders()):
            part += ring.encode(products.fold(gaps.pilot_noise(secret)), 2 * BITS)
        group = sorted({*self._committees.computing, *(gaps.owners[k] for k in gaps.adders())})
        if self.node.index not in group:
            return {}
        return self.sealed(ring, part * products.fold(gaps.opened.astype(np.float64)), group)

    @step
    def regress(self) -> None:
        """Work out some farms' regressions for everyone, since CPUs would round them differently.

        That falls to the node after a farm's owner, so that no owner chooses its own slopes.
        """
        width, gaps, farms = self.session.width, self._gaps, self.session.farms
        opened = self.unsealed(FILLING_RING, products.triangle_size(width))
        sums = products.unfold(FILLING_RING.decode(opened, 2 * BITS), width)
        # Four times a column's variance, on a hundred more rows, covers all its noise.
        lengths = np.sqrt(4 * (1 + np.asarray(gaps.guards)) * (gaps.rows + 100))
        if (np.abs(sums) > np.outer(lengths, lengths)).any():
            raise ImpossibleSumError("The pilot")
        Pilot(self.memory).sums = sums
        if assigned := [k for k in gaps.lacking if self._regressor(k) == self.node.index]:
            pilot = gaps.pilot(sums)
            found = {farms[k].name: gaps.regression(pilot, k) for k in assigned}
            factors = {"factors": {name: each.factor for name, each in found.items()}}
            slopes = {"slopes": {name: each.slopes for name, each in found.items()}}
            for node in self.session.everyone:
                computes = node in self._committees.computing
                self.send(node, factors | slopes if computes else factors)

    @step
    def draw(self) -> None:
        """Send each owner masked parts of its farms' draws. Outside the gaps they are noise."""
        letters: dict[int, Fields] = {}
        factors = {}
        for place in self._gaps.lacking:
            farm, mail = self.session.farms[place], self.received(self._regressor(place))
            factor = checked(mail["factors"][farm.name], (farm.width, farm.width))
            if farm.node == self.node.index:
                factors[farm.name] = factor
            if parts := self._parts_of_draws(place, factor, mail.get("slopes", {}).get(farm.name)):
                letters.setdefault(farm.node, {})[farm.name] = parts
        for node, letter in letters.items():
            self.send(node, letter)
        self.factors = factors
        del self.columns, self.missing

    @step
    def complete(self) -> None:
        """Put the draws into the own farms' gaps, and deal the completed columns."""
        own = np.flatnonzero(np.array(self._gaps.owners) == self.node.index).tolist()
        Dealing(self.node).deal_rows([self._completed(place) for place in own])

    def _gathered(self, mail: dict[int, Fields], name: str, bits: int, owners: Integers) -> Shared:
        """All owners' shares as one array, whose entry k comes from the node `owners[k]`."""
        shares = []
        for node, letter in mail.items():
            shape = int((owners == node).sum()), self.session.rows
            share = self.share_of(letter[name], self._committees, FILLING_RING, bits, shape)
            shares.append(share.compact())
        return Shared.joined(shares, np.float32)[np.argsort(owners, kind="stable").argsort()]

    def _parts_of_draws(self, place: int, factor: Floats, slopes: Floats | None) -> list[object]:
        """For each committee's rows, this node's masked part of the regression and the noise."""
        ring, gaps, index, parts = FILLING_RING, self._gaps, self.node.index, list[object]()
        secret = self._secret_among(gaps.adders(place))
        spent = self._spent_rows(place)
        noise = gaps.draw_noise(secret, place, factor, own=False) if secret else None
        if secret and noise is not None and spent.any():
            # A spent row gets noise alone. Were it that of its draw, it could be taken off that.
            noise[spent] = gaps.draw_noise(derive(secret, "spent"), place, factor, own=False)[spent]
        for first, group in self._groups(place).items():
            if index not in group:
                continue
            rows = self._committees.rows(first)
            part = np.zeros((ring.size, len(factor), len(range(gaps.rows)[rows])))
            if first <= index < first + self._committees.size:
                lines = Shared.public(ring, checked(slopes, (len(factor), sum(gaps.widths))), BITS)
                fresh = Shared.public(ring, ~spent[rows])
                part += ((lines @ self.columns) * (self.missing[place] * fresh)).summand()
            if noise is not None:
                part += ring.encode(noise[rows].T, 2 * BITS)
            parts.append([first, self.masked(ring, part, group, place, first)])
        return parts

    def _completed(self, place: int) -> Floats:
        """An own farm's columns on all the rows."""
        name, gaps, groups = self.session.farms[place].name, self._gaps, self._groups(place)
        values = self.owner.tables[name].values
        if place not in gaps.lacking:
            return values
        mail = {k: dict(self.received(k)[name]) for k in set().union(*groups.values())}
        secret = Secrets(self.memory).tables[name]
        draws = gaps.draw_noise(secret, place, self.factors[name], own=True)
        for first, group in groups.items():
            rows, parts = self._committees.rows(first), (mail[node][first] for node in group)
            total = masking.total(FILLING_RING, parts, draws[rows].T.shape)
            draws[rows] += FILLING_RING.decode(total, 2 * BITS).T
        if damage.exceeds(draws, _DRAW_BITS):  # Before they are kept for every later fit.
            raise ImpossibleSumError("The draws for its gaps")
        own, slots = self._standardised(name), Dealing(self.node).slots
        lost, spent = own.missing, self._spent_rows(place)
        draws[lost] = self.owner.lasting_draws(name, slots[lost], draws[lost], spent[lost])
        return own.completed(values, draws)

    def _spent_rows(self, place: int) -> Flags:
        """(rows,) where some node's ledger says that the farm has had its draws."""
        spent = np.zeros(self.session.rows, dtype=np.bool_)
        for claims in self.spent:
            if len(edges := claims[self.session.farms[place].name]):
                spent |= row_sets.contains(edges, np.arange(len(spent)))
        return spent

    def _groups(self, place: int) -> dict[int, list[int]]:
        """By each committee's first node, the nodes that sum the farm's draws for its rows."""
        size = self._committees.size
        adders = [self._gaps.owners[k] for k in self._gaps.adders(place)]
        return {k: sorted({*range(k, k + size), *adders}) for k in self._committees.firsts}

    def _secret_among(self, adders: list[int]) -> bytes | None:
        """The table's secret of the own farm among those that add noise, if there is one."""
        own = Secrets(self.memory).tables
        return next((own[n] for k in adders if (n := self.session.farms[k].name) in own), None)

    def _regressor(self, place: int) -> int:
        return (self._gaps.owners[place] + 1) % len(self.session.members)

    def _standardised(self, farm: str) -> Standardised:
        table = self.owner.tables[farm]
        return Standardised.of(table.values, table.slots, Dealing(self.node).slots)

    @cached_property
    def _gaps(self) -> Gaps:
        pilot = Pilot(self.memory)
        assert pilot.counts is not None
        return Gaps.of(self.session, pilot.counts, Secrets(self.memory).start, pilot.guards)

    @cached_property
    def _committees(self) -> Committees:
        return Committees.of(self.session, factors=2)
