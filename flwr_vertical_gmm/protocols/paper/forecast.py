"""The conditional PDF: equations 9 to 12, in two laps of the secure sum.

The first lap sums C (11c), and for each farm the others' part of its means (12). The second sums S
(11a). A sum holds all cases one after another, each over components, issue times and columns.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.farm_columns import Answer
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.mixture.scaling import Scaling
from flwr_vertical_gmm.mixture.softmax import softmax
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.protocols.missing_patterns import Case, cases, presence
from flwr_vertical_gmm.protocols.paper.limits import require_room
from flwr_vertical_gmm.protocols.paper.secure_sum import RING, SecureSum
from flwr_vertical_gmm.secure.ring import RESIDUE_BYTES
from flwr_vertical_gmm.wire import Fields, checked

# A value further from the model's mean, in standard deviations, counts as missing.
_RANGE = 2.0**14


class _Current(NamedTuple):
    """One case as a farm sees it, in scaled units. G columns are given.

    Attributes:
        y: (n, G) the farm's own current values, and zero for the other farms'.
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
    def offer(self, fields: Fields) -> Fields:
        """Tell every farm at which issue times this one has its current values."""
        count, farms = len(fields["times"]), self.session.farms
        times = self.memory["times"] = checked(fields["times"], (count,), np.int64)
        views = self.memory["views"] = checked(fields["views"], (count,), np.int64)
        if self.is_farm:
            self._require_room(count)
            columns = self._model.columns(self._model.name)
            y = Scaling(*(each[columns] for each in self._scaling)).apply(
                self.context.current(times)
            )
            self.memory["current"] = y = np.where(np.abs(y) < _RANGE, y, np.nan)
            member = self.session.members[self.context.index]
            self.broadcast(farms, {"present": presence(member, y, views)})
        return {"farms": len(farms)}

    def start_c(self, fields: Fields) -> Fields:
        """Start the sums of 11c and 12. A farm's own term of its means stays with it."""
        if not self.is_farm:
            return {}
        farms, shape = self.session.farms, self.memory["times"].shape
        present = [checked(self.heard_from(farm)["present"], shape, np.bool_) for farm in farms]
        self.memory["present"] = np.stack(present)
        terms = {("C", farms[0]): _joined([now.y @ now.phi for now in self._currents])}
        for farm in farms:
            term = _joined([now.y @ self._slopes(now, farm) for now in self._currents])
            terms["means", farm] = np.zeros_like(term) if farm == self.context.index else term
        self.start_sums(terms)
        return {}

    def open_c(self, fields: Fields) -> Fields:
        """Each farm opens its means. The first opens C, and shares it."""
        if self.is_farm:
            sums = self.open_sums()
            self.memory["others' means"] = sums["means"]
            if self.is_first:
                self.broadcast(self.session.farms, {"C": sums["C"]})
        return {}

    def start_s(self, fields: Fields) -> Fields:
        """11b, and start the sum of 11a."""
        if self.is_farm:
            first = self.session.farms[0]
            shapes = [(len(now.phi), *now.y.shape) for now in self._currents]
            s, mu_d = [], []
            for now, c in zip(
                self._currents, _split(self.heard_from(first)["C"], shapes), strict=True
            ):
                d = c - now.means @ now.phi
                s.append((now.y * d).sum(axis=2))
                mu_d.append((now.means * d).sum(axis=2))
            self.memory["mu D"] = _joined(mu_d)
            self.start_sums({("S", first): _joined(s)})
        return {}

    def open_s(self, fields: Fields) -> Fields:
        if self.is_farm and (sums := self.open_sums()):
            self.broadcast(self.session.farms, sums)
        return {}

    def conclude(self, fields: Fields) -> Fields:
        """Equation 10: this farm's weights, means and covariances."""
        if not self.is_farm:
            return {}
        mu_d = self.memory["mu D"]
        g = checked(self.heard_from(self.session.farms[0])["S"], mu_d.shape) - mu_d
        shapes = [(len(now.phi), len(now.y)) for now in self._currents]
        wider = [
            (*shape, len(self._targets(now, self.context.index)))
            for shape, now in zip(shapes, self._currents, strict=True)
        ]
        others = _split(self.memory["others' means"], wider)
        self.context.deliver(list(map(self._answer, self._currents, _split(g, shapes), others)))
        return {}

    def _answer(self, now: _Current, g: Floats, others: Floats) -> Answer:
        (places, view, missing, given), mixture = now.case, self._model.mixture
        targets, slopes = (
            self._targets(now, self.context.index),
            self._slopes(now, self.context.index),
        )
        means = self._scaled.means[:, None, targets] + (now.y - now.means) @ slopes + others
        conditional = ConditionalMixture(
            softmax(now.log_peaks - g.T / 2)[0],
            means.swapaxes(0, 1) * self._scaling.scales[targets] + self._scaling.centres[targets],
            # 10c is the same whatever the current values are.
            mixture.condition(given, mixture.means[:1, given], targets).covariances[0],
        )
        return Answer(self.memory["times"][places], view, missing, conditional)

    def _slopes(self, now: _Current, farm: int) -> Floats:
        """(J, G, K) what each given column adds to the means of the farm's targets, as in 10b."""
        given = np.array(now.case.given)[:, None]
        return now.phi @ self._scaled.covariances[:, given, self._targets(now, farm)]

    def _targets(self, now: _Current, farm: int) -> list[int]:
        return list(self._model.view(self.session.members[farm].name, now.case.view).targets)

    def _require_room(self, times: int) -> None:
        views = [view for part in self.session.parts for view in part.views]
        widest = max((len(view.given) + len(view.targets) for view in views), default=0)
        farms, components = len(self.session.farms), len(self._model.mixture.weights)
        each_number = max(RESIDUE_BYTES * RING.size, 8 * farms)
        require_room(each_number * times * components * farms * widest, "Use fewer issue times")

    @cached_property
    def _currents(self) -> list[_Current]:
        model, currents = self._model, []
        names = [part.name for part in self.session.parts]
        present = dict(zip(names, self.memory["present"], strict=True))
        own = model.columns(model.name)
        for case in cases(model, self.memory["views"], present):
            given = np.array(case.given)
            y, mine = np.zeros((len(case.places), len(given))), np.isin(given, own)
            y[:, mine] = self.memory["current"][case.places][:, given[mine] - own.start]
            known = self._scaled.marginal(case.given)
            whiteners, log_peaks = known.whitened()
            phi = whiteners.mT @ whiteners
            currents.append(_Current(case, y, known.means[:, None], phi, log_peaks))
        return currents

    @cached_property
    def _model(self) -> FarmModel:
        return self.context.model()

    @cached_property
    def _scaling(self) -> Scaling:
        """The mixture's overall means and standard deviations."""
        weights, means, covariances = vars(self._model.mixture).values()
        spreads = np.einsum("jdd->jd", covariances) + np.square(means - weights @ means)
        return Scaling(weights @ means, np.sqrt(weights @ spreads))

    @cached_property
    def _scaled(self) -> Mixture:
        return self._scaling.apply_to(self._model.mixture)


def _joined(arrays: Sequence[Floats]) -> Floats:
    return np.concatenate([np.empty(0), *(array.ravel() for array in arrays)])


def _split(joined: Floats, shapes: Sequence[tuple[int, ...]]) -> Iterator[Floats]:
    rest = checked(joined, (sum(map(prod, shapes)),))
    for shape in shapes:
        yield rest[: prod(shape)].reshape(shape)
        rest = rest[prod(shape) :]
