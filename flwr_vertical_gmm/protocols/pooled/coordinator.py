"""Plain EM and plain conditioning, by a strategy that holds all the data."""

from dataclasses import asdict

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.mixture import moments
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.mixture.scaling import Scaling
from flwr_vertical_gmm.mixture.softmax import softmax
from flwr_vertical_gmm.model import FarmModel, part_from
from flwr_vertical_gmm.protocols import start as starts
from flwr_vertical_gmm.protocols.base import Coordinator, Dialogue, Estimate, Exchange
from flwr_vertical_gmm.protocols.missing_patterns import cases, presence
from flwr_vertical_gmm.protocols.pooled.rows import training_rows
from flwr_vertical_gmm.protocols.session import Pass
from flwr_vertical_gmm.wire import Fields


class PooledCoordinator(Coordinator):
    _rows: Floats
    _responsibilities: Floats

    def set_up(self) -> Dialogue[int]:
        replies = yield Exchange("upload")
        tables = [replies[farm] for farm in self.session.farms]
        secrets = [starts.table_secret(each["values"], each["slots"]) for each in tables]
        seed = self.session.settings.model.seed
        self._key = starts.start_key(starts.start_part(each, seed) for each in secrets)
        self._rows = training_rows(self.session, tables, secrets, self._key)
        self._start = replies[0].get("mixture")
        self.fullest = max(len(each["slots"]) for each in tables)
        self.session = self.session.for_rows(len(self._rows))
        return len(self._rows)

    def m_step(self, plan: Pass, start: int | None) -> Dialogue[Estimate]:
        yield from ()
        if start is not None:
            labels = starts.partition(self._key, plan, start)
            self._responsibilities = moments.one_hot(labels, plan.components)
        reg_covar = self.session.settings.model.reg_covar
        mixture = moments.estimate(self._rows_of(plan), self._responsibilities, reg_covar)
        return Estimate(self._responsibilities.sum(axis=0), asdict(mixture))

    def e_step(self, plan: Pass, estimate: Estimate | None) -> Dialogue[float]:
        yield from ()
        mixture = Mixture(**(estimate.fields if estimate else self._start or {}))
        if plan.kmeans:
            forms = moments.nearness_forms(mixture.means)
            nearness = forms[:, 0] + self._rows_of(plan) @ forms[:, 1:].T
            self._responsibilities = moments.one_hot(nearness.argmax(axis=1), plan.components)
            return 0.0
        self._responsibilities, log_densities = softmax(mixture.log_joint(self._rows_of(plan)))
        return float(log_densities.mean())

    def release(self, plan: Pass, estimate: Estimate) -> Dialogue[list[Fields]]:
        return (
            yield Exchange("release", {"plan": plan, "rows": len(self._rows), **estimate.fields})
        )

    def forecast(self, times: Integers, views: Integers) -> Dialogue[None]:
        replies = yield Exchange("ask", {"times": times})
        parts = tuple(part_from(*part) for part in replies[0]["parts"])
        model = FarmModel("", Mixture(**replies[0]["mixture"]), parts, self.session.settings.layout)
        values, present = np.zeros((len(times), model.mixture.means.shape[1])), {}
        session = self.session.with_parts(parts)
        for farm in session.farms:
            member = session.members[farm]
            values[:, model.columns(member.name)] = replies[farm]["values"]
            present[member.name] = presence(member, replies[farm]["values"], views)
        personal: dict[int, Fields] = {farm: {"answers": []} for farm in session.farms}
        for places, view, missing, given in cases(model, views, present):
            for farm, fields in personal.items():
                targets = model.view(self.session.members[farm].name, view).targets
                found = model.mixture.condition(given, values[places][:, given], targets)
                arrays = found.weights, found.means, found.covariances[0]
                fields["answers"].append([times[places], view, missing, *arrays])
        yield Exchange("answer", personal=personal)

    def _rows_of(self, plan: Pass) -> Floats:
        """k-means works on scaled columns, so that every protocol starts alike."""
        rows = self._rows
        if plan.kmeans:
            rows = Scaling.of(rows, self.session.settings.model.reg_covar).apply(rows)
        return rows[plan.first : plan.last]
