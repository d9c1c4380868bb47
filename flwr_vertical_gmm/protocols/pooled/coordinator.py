"""Plain EM and plain conditioning, by a strategy that holds all the data."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import reduce
from itertools import chain

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.disclosure import blur
from flwr_vertical_gmm.disclosure.rare_rows import flattened
from flwr_vertical_gmm.mixture import moments
from flwr_vertical_gmm.mixture.gaussian import Mixture, softmax
from flwr_vertical_gmm.mixture.scaling import Scaling
from flwr_vertical_gmm.model import FarmModel, Part
from flwr_vertical_gmm.protocols import start as starts
from flwr_vertical_gmm.protocols.base import Coordinator, Dialogue, Estimate
from flwr_vertical_gmm.protocols.gap_filling import Gaps, Standardised
from flwr_vertical_gmm.protocols.pooled.node import Answering, Asking, Release, Upload
from flwr_vertical_gmm.protocols.queries import cases, presence, queries_by_receiver
from flwr_vertical_gmm.protocols.session import Pass, Session
from flwr_vertical_gmm.wire import Fields


class PooledCoordinator(Coordinator):
    _rows: Floats
    _responsibilities: Floats

    def set_up(self) -> Dialogue[None]:
        replies = yield from self.relay(Upload)
        tables = self.session.by_farm(replies, "tables")
        self._rows, self._key = training_rows(self.session, tables)
        self._blurs = np.zeros(self.session.width)
        for node in self.session.owners:
            self._blurs[self.session.columns(node)] = replies[node]["blur"]
        held = replies[0].get("mixture")
        self._start = held and asdict(blur.put_on(Mixture(**held), self._blurs))
        self.fullest = max(len(each["slots"]) for each in tables)
        self.session = self.session.for_rows(len(self._rows))

    def m_step(self, plan: Pass, start: int | None) -> Dialogue[Estimate]:
        yield from ()
        if start is not None:
            labels = starts.partition(self._key, plan, start)
            self._responsibilities = moments.one_hot(labels, plan.components)
        reg_covar = self.session.settings.model.reg_covar
        mixture = moments.estimate(self._rows_of(plan), self._responsibilities, reg_covar)
        return Estimate(self._responsibilities.sum(axis=0), asdict(mixture))

    def e_step(self, plan: Pass, estimate: Estimate | None) -> Dialogue[float | None]:
        yield from ()
        mixture = Mixture(**(estimate.fields if estimate else self._start or {}))
        if plan.kmeans:
            forms = moments.nearness_forms(mixture.means)
            nearness = forms[:, 0] + self._rows_of(plan) @ forms[:, 1:].T
            self._responsibilities = moments.one_hot(nearness.argmax(axis=1), plan.components)
            return None
        self._responsibilities, log_densities = softmax(mixture.log_joint(self._rows_of(plan)))
        return float(log_densities.mean())

    def release(self, plan: Pass, estimate: Estimate) -> Dialogue[list[Fields]]:
        about = {"plan": plan, "rows": len(self._rows), "blurs": self._blurs}
        return self.relay(Release, about | estimate.fields)

    def forecast(self, times: Integers, views: Integers) -> Dialogue[list[Fields]]:
        replies = yield from self.relay(Asking, {"times": times})
        parts = tuple(wire.restored(Part, each) for each in replies[0]["parts"])
        model = FarmModel("", Mixture(**replies[0]["mixture"]), parts, self.session.settings.layout)
        session = self.session.with_parts(parts, replies[0]["owners"])
        values, present = np.zeros((len(times), model.mixture.means.shape[1])), []
        for farm, own in zip(session.farms, session.by_farm(replies, "values"), strict=True):
            values[:, model.columns(farm.name)] = own
            present.append(presence(farm, own, views))
        personal: dict[int, Fields] = {node: {"answers": {}} for node in session.owners}
        every = list(cases(model, views, session.farms, np.array(present)))
        for query in chain(*queries_by_receiver(session, model.owners).values()):
            answers = personal[query.receiver]["answers"][query.target.name] = []
            for case in every:
                known, targets = values[case.places][:, case.given], case.targets(model, [query])
                found = model.mixture.condition(case.given, known, targets)
                arrays = found.weights, found.means, found.covariances[0]
                answers.append([times[case.places], case.view, case.missing, *arrays])
        return (yield from self.relay(Answering, personal=personal))

    def _rows_of(self, plan: Pass) -> Floats:
        """k-means works on scaled columns, so that every protocol starts alike."""
        rows = self._rows
        if plan.kmeans:
            rows = Scaling.of(rows, self.session.settings.model.reg_covar).apply(rows)
        return rows[plan.first : plan.last]


def training_rows(session: Session, tables: Sequence[Fields]) -> tuple[Floats, bytes]:
    """(I, D) from each farm's `values` and `slots`, as they are on shares, and the start's key."""
    secrets = [starts.table_secret(each["values"], each["slots"]) for each in tables]
    key = starts.start_key(starts.start_part(each, session.settings.model.seed) for each in secrets)
    combine = np.union1d if session.fills_gaps else np.intersect1d
    slots = reduce(combine, (table["slots"] for table in tables))
    if any(len(table["slots"]) < len(slots) for table in tables):
        rows = np.hstack(_filled(session.for_rows(len(slots)), tables, slots, secrets, key))
    else:
        rows = np.hstack([table["values"][np.isin(table["slots"], slots)] for table in tables])
    for node in session.owners if session.holds_series and len(slots) else ():
        own = [table for k, table in enumerate(tables) if session.farms[k].node == node]
        if [len(table["slots"]) for table in own] != [len(slots)]:  # Or the node has done it.
            rows[:, session.columns(node)] = flattened(rows[:, session.columns(node)])
    return rows, key


def _filled(
    session: Session, tables: Sequence[Fields], slots: Integers, secrets: list[bytes], job: bytes
) -> list[Floats]:
    farms = [Standardised.of(table["values"], table["slots"], slots) for table in tables]
    has = np.stack([~each.missing for each in farms]).astype(np.float64)
    guards = [each.guard(table["guard"]) for each, table in zip(farms, tables, strict=True)]
    gaps = Gaps.of(session, (has @ has.T).astype(np.int64), job, np.concatenate(guards))
    standard = np.hstack(list(map(gaps.guarded, secrets, farms, guards)))
    sums = np.triu(standard.T @ standard + sum(gaps.pilot_noise(secrets[k]) for k in gaps.adders()))
    pilot, parts = gaps.pilot(sums + np.triu(sums, 1).T), [table["values"] for table in tables]
    for farm in gaps.lacking:
        slopes, factor = gaps.regression(pilot, farm)
        noise = sum(
            gaps.draw_noise(secrets[k], farm, factor, own=k == farm)
            for k in (farm, *gaps.adders(farm))
        )
        parts[farm] = farms[farm].completed(parts[farm], standard @ slopes.T + noise)
    return parts
