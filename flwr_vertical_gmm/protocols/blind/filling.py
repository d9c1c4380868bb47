"""Filling the farms' gaps on shares. `protocols/gap_filling.py` has the method.

The strategy only relays here, so this is the same at both levels of trust. Nobody learns where a
farm's gaps are: its marks for them are shared, and every row gets a draw.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.disclosure import row_sets
from flwr_vertical_gmm.protocols import state_keys
from flwr_vertical_gmm.protocols.blind.committees import Committees
from flwr_vertical_gmm.protocols.blind.party import Party
from flwr_vertical_gmm.protocols.gap_filling import BITS, Gaps, Regression, Standardised
from flwr_vertical_gmm.secure import masking, products, sharing
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.wire import Fields, checked

# A standardised column's squares sum to at most 2^24, which leaves 15 bits to spare.
FILLING_RING = Ring(3)


class Filling(Party):
    def begin_filling(self, counts: Integers, filled: Sequence[str]) -> None:
        """Deal the standardised columns, and after them a 1 for each row that is missing."""
        self.memory[state_keys.PAIR_COUNTS], self.memory["next step"] = counts, "pilot"
        if self.is_farm:
            own = self._standardised()
            secret = FILLING_RING.encode(np.vstack([own.values.T, own.missing * 2.0**-BITS]), BITS)
            spent = self.context.limits.spent_rows(self.memory[state_keys.SLOTS], filled)
            self.deal(FILLING_RING, secret, self._committees, {"spent": spent})

    def pilot(self, fields: Fields) -> Fields:
        """Put the sums of products, with noise, into a sum that only the nodes can read."""
        self.require_next("pilot")
        ring, gaps, committees = FILLING_RING, self._gaps, self._committees
        adders = [self.session.farms[farm] for farm in gaps.adders()]
        part = np.zeros((ring.size, products.triangle_size(self.session.width)))
        mail = dict(self.farms_mail())
        self.memory["spent"] = [each["spent"] for each in mail.values()]
        if self.context.index in committees.computing:
            columns = self._keep_shares(mail)
            ones = np.ones((1, columns.shape[2]))
            each_prime = zip(columns, ring.primes, strict=True)
            sums = np.vstack([products.weighted_moments(z, ones, prime) for z, prime in each_prime])
            part += self.summand(ring, sums, committees)
        if self.context.index in adders:
            noise = gaps.pilot_noise(self.memory[state_keys.TABLE_SECRET])
            part += ring.encode(products.fold(noise), 2 * BITS)
        group = sorted({*committees.computing, *adders})
        if self.context.index not in group:
            return {}
        return self.sealed_part(ring, part * products.fold(gaps.opened.astype(np.float64)), group)

    def regress(self, fields: Fields) -> Fields:
        """Work out one farm's regression for everyone, since CPUs would round it differently.

        That falls to the node after the farm, so that no farm chooses its own slopes.
        """
        width, gaps = self.session.width, self._gaps
        opened = self.unsealed(FILLING_RING, fields["total"], products.triangle_size(width))
        sums = products.unfold(FILLING_RING.decode(opened, 2 * BITS), width)
        self.memory[state_keys.PILOT_SUMS] = sums
        for farm in gaps.lacking:
            if self._regressor(farm) == self.context.index:
                slopes, factor = gaps.regression(gaps.pilot(sums), farm)
                for node in self.session.everyone:
                    computes = node in self._committees.computing
                    self.context.send(node, {"factor": factor, "slopes": computes and slopes})
        return {}

    def draw(self, fields: Fields) -> Fields:
        """Send each farm masked parts of its draws. In the rows that it has, they are noise."""
        ring, committees, index = FILLING_RING, self._committees, self.context.index
        for farm in self._gaps.lacking:
            target, (slopes, factor) = self.session.farms[farm], self._regression(farm)
            if index == target:
                self.memory["own factor"] = factor
            noise = self._draw_noise(farm, factor) if index in self._adders(farm) else None
            sums = []
            for first, group in self._groups(farm).items():
                if index not in group:
                    continue
                rows = committees.rows(first)
                part = np.zeros((ring.size, len(factor), len(range(self._gaps.rows)[rows])))
                if first <= index < first + committees.size:
                    part += self.summand(ring, self._predictions(farm, slopes), committees)
                if noise is not None:
                    part += ring.encode(noise[rows].T, 2 * BITS)
                sums.append([first, self.masked(ring, part, group, farm, first)])
            if sums:
                self.context.send(target, {"sums": sums})
        for key in ("standard shares", "missing shares"):
            self.memory.pop(key, None)
        return {}

    def filled_rows(self) -> Floats:
        """This farm's columns on all the rows."""
        farm, table = self.session.farms.index(self.context.index), self.context.table()
        if farm not in self._gaps.lacking:
            return table.values
        groups = self._groups(farm)
        mail = {
            node: dict(self.context.inbox[node]["sums"]) for node in set().union(*groups.values())
        }
        draws = self._draw_noise(farm, self.memory["own factor"])
        for first, group in groups.items():
            rows, parts = self._committees.rows(first), (mail[node][first] for node in group)
            total = masking.total(FILLING_RING, parts, draws[rows].T.shape)
            draws[rows] += FILLING_RING.decode(total, 2 * BITS).T
        own, slots = self._standardised(), self.memory[state_keys.SLOTS]
        gaps, spent = own.missing, self._spent(farm)
        draws[gaps] = self.context.limits.lasting_draws(slots[gaps], draws[gaps], spent[gaps])
        return own.completed(table.values, draws)

    def _spent(self, farm: int) -> Flags:
        """(rows,) where some farm's ledger says that this one has had its draws."""
        place, spent = self._gaps.lacking.index(farm), np.zeros(self._gaps.rows, dtype=np.bool_)
        for claims in self.memory["spent"]:
            if len(claims[place]):
                spent |= row_sets.contains(claims[place], np.arange(len(spent)))
        return spent

    def _keep_shares(self, letters: dict[int, Fields]) -> Floats:
        count = self.own_row_count(self._committees)
        shares = [
            sharing.receive(
                FILLING_RING, mail["share"], (self.session.members[farm].width + 1, count)
            ).astype(np.float32)
            for farm, mail in letters.items()
        ]
        self.memory["missing shares"] = np.stack([each[:, -1] for each in shares], axis=1)
        columns = np.concatenate([each[:, :-1] for each in shares], axis=1, dtype=np.float32)
        self.memory["standard shares"] = columns
        return columns  # type: ignore[return-value]

    def _predictions(self, farm: int, slopes: Floats) -> Floats:
        """Shares of the farm's regression in the rows that it lacks, and of zero in the others."""
        ring = FILLING_RING
        predicted = ring.matmul(ring.encode(slopes, BITS), self.memory["standard shares"])
        fresh = ~self._spent(farm)[self._committees.rows(self.context.index)]
        return ring.reduce(predicted * self.memory["missing shares"][:, farm, None] * fresh)

    def _regression(self, farm: int) -> Regression:
        mail, width = self.context.inbox[self._regressor(farm)], self._gaps.widths[farm]
        if self.context.index in self._committees.computing:
            checked(mail["slopes"], (width, self.session.width))
        return Regression(mail["slopes"], checked(mail["factor"], (width, width)))

    def _regressor(self, farm: int) -> int:
        return (self.session.farms[farm] + 1) % len(self.session.members)

    def _adders(self, farm: int) -> list[int]:
        return [self.session.farms[each] for each in self._gaps.adders(without=farm)]

    def _groups(self, farm: int) -> dict[int, list[int]]:
        """By each committee's first node, the nodes that sum the farm's draws for its rows."""
        committees = self._committees
        return {
            first: sorted({*range(first, first + committees.size), *self._adders(farm)})
            for first in committees.computing[:: committees.size]
        }

    def _draw_noise(self, farm: int, factor: Floats) -> Floats:
        own = self.session.farms[farm] == self.context.index
        return self._gaps.draw_noise(self.memory[state_keys.TABLE_SECRET], farm, factor, own=own)

    def _standardised(self) -> Standardised:
        table = self.context.table()
        return Standardised.of(table.values, table.slots, self.memory[state_keys.SLOTS])

    @cached_property
    def _gaps(self) -> Gaps:
        counts, job = self.memory[state_keys.PAIR_COUNTS], self.memory[state_keys.START_KEY]
        return Gaps(counts, self.memory["rows"], self.session.widths, self.session.threshold, job)

    @cached_property
    def _committees(self) -> Committees:
        return Committees.for_pairs(self.session, self.memory["rows"])
