"""What a coordinator can tell of its federation: as text, as JSON and as metrics.

None of it is a farm's figure.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from flwr_vertical_gmm import __version__
from flwr_vertical_gmm.deploy import certificates
from flwr_vertical_gmm.deploy.coordinator import timetable
from flwr_vertical_gmm.deploy.coordinator.control import NodeState, RunState, control
from flwr_vertical_gmm.deploy.coordinator.folder import CoordinatorFolder
from flwr_vertical_gmm.deploy.coordinator.records import LastFit, Served, ServiceRecord
from flwr_vertical_gmm.deploy.documents import is_held
from flwr_vertical_gmm.deploy.metrics import Metric, Observation
from flwr_vertical_gmm.errors import FederationError
from flwr_vertical_gmm.federation.server.checkpoint import Checkpoint
from flwr_vertical_gmm.federation.server.summary import SUMMARY
from flwr_vertical_gmm.settings.layout import iso

FORMAT_VERSION = 1
_MODEL_KEYS = (
    "farms",
    "rows",
    "n_components",
    "threshold",
    "n_iter",
    "converged",
    "helpers",
    "owners",
)
_RUNS_SHOWN = 3
_ANSWER_SECONDS = 5
# A forecast may wait two minutes for a node, and then start again without it.
_GRACE_SECONDS = 300


@dataclass
class CoordinatorStatus:
    """The coordinator at the time `now`. The folder's records are there even if no SuperLink is.

    Attributes:
        rounds: How far an unfinished fit has got.
        unreachable: Why the SuperLink did not list its nodes and runs.
        expiry: When the certificate that it shows stops being accepted.
    """

    now: float
    address: str
    fingerprint: str
    fit: LastFit | None
    rounds: int | None
    served: Served | None
    service: ServiceRecord
    following: bool
    nodes: list[NodeState]
    runs: list[RunState] = field(default_factory=list)
    unreachable: str = ""
    expiry: int | None = None

    @classmethod
    def of(cls, folder: CoordinatorFolder) -> "CoordinatorStatus":
        path, bundle, rounds = folder.path, folder.bundle(), None
        if folder.checkpoint.exists():
            rounds = sum(each.rounds for each in Checkpoint.load(folder.checkpoint).attempts)
        status = cls(
            time.time(),
            bundle.address,
            bundle.fingerprint,
            LastFit.load(path) if (path / SUMMARY).exists() else None,
            rounds,
            Served.load(path),
            ServiceRecord.load(path),
            is_held(folder.service_lock),
            [NodeState(card, None, online=False) for card in bundle.cards],
        )
        if shown := certificates.served_by(folder.config.control_address, _ANSWER_SECONDS):
            status.expiry = certificates.expiry_of(shown, folder.authority)
        try:
            with control(folder, _ANSWER_SECONDS) as link:
                status.nodes, runs = link.nodes(), link.runs()
            status.runs = [run for run in runs if not run.ending or run in runs[-_RUNS_SHOWN:]]
        except FederationError as error:
            status.unreachable = str(error)
        return status

    def problems(self) -> Iterator[str]:
        """What needs the operator. A node that is away does not, while forecasts go on."""
        if self.unreachable:
            yield self.unreachable
        elif warning := certificates.expiry_warning(self.expiry, self.now):
            yield f"{warning} {certificates.RENEW}"
        if self.following and self.service.failure:
            yield f"The last forecast failed. {self.service.failure}"
        if self.following and self.service.refit_failure:
            yield f"The scheduled refit did not finish. {self.service.refit_failure}"
        if self.fit and self.served:
            settled = self.now - self.service.delay - _GRACE_SECONDS
            due = timetable.newest_issue_time(self.fit.settings.layout, settled)
            if (self.served.newest or 0) < due:
                cause = "Is `vgmm coordinator forecast --follow` running?"
                if self.served.until >= due:
                    cause = "No farm had values."
                elif self.following:
                    cause = "The service's log says why."
                yield f"No farm has a forecast for the issue time {iso(due)}. {cause}"

    def lines(self) -> Iterator[str]:
        yield f"Federation: {self.fingerprint}"
        yield _model_line(self.fit) if self.fit else "Model: none yet. Run `vgmm coordinator fit`."
        if self.rounds is not None:
            yield f"An unfinished fit has reached round {self.rounds}."
        if self.served:
            yield from _forecast_lines(self.served)
        yield f"The forecast service is {'running' if self.following else 'not running'}."
        if not self.unreachable:
            online = sum(node.online for node in self.nodes)
            yield f"Nodes at {self.address}: {online} of {len(self.nodes)} online."
            for node in self.nodes:
                state, card = "online " if node.online else "offline", node.card.card
                yield f"  {state}  {card.fingerprint}  {card.label}{self._part_of(node)}"
        for run in self.runs:
            yield f"Run {run.run_id}, {run.task}: {run.ending or run.status}. {run.details}".strip()
        yield from (f"Problem: {each}" for each in self.problems() if each != self.unreachable)

    def document(self) -> dict[str, Any]:
        problems, model, forecasts = list(self.problems()), None, None
        if self.fit:
            model = {key: getattr(self.fit.summary, key) for key in _MODEL_KEYS}
            model["trained_until"] = iso(self.fit.settings.layout.end_time)
        if served := self.served:
            forecasts = {
                "asked_until": iso(served.until),
                "newest": served.newest and iso(served.newest),
                "absent": served.absent,
                "owed": [{**vars(each), "time": iso(each.time)} for each in served.owed],
            }
        return {
            "format_version": FORMAT_VERSION,
            "version": __version__,
            "healthy": not problems,
            "problems": problems,
            "address": self.address,
            "fingerprint": self.fingerprint,
            "model": model,
            "unfinished_fit_rounds": self.rounds,
            "forecasts": forecasts,
            "service": {
                "running": self.following,
                "failures": self.service.failures,
                "refit_failures": self.service.refit_failures,
            },
            "nodes": [
                {
                    "name": node.name,
                    "fingerprint": node.card.card.fingerprint,
                    "owner": node.card.card.owner,
                    "online": node.online,
                    "in_model": self._in_model(node),
                }
                for node in self.nodes
            ],
            # A run's ID is too large for the numbers of many JSON readers.
            "runs": [{**run._asdict(), "run_id": str(run.run_id)} for run in self.runs],
        }

    def observation(self, restarts: int) -> Observation:
        served, service = self.served, self.service
        newest = served.newest if served else None
        trained = self.fit.settings.layout.end_time if self.fit else None
        metrics = [
            Metric(
                "forecast_age_seconds",
                "Time since the newest issue time at which a farm got a forecast.",
                newest and self.now - newest,
            ),
            Metric(
                "forecasts_owed",
                "Issue times that nobody, or not everybody, has got yet.",
                len(served.owed) if served else 0,
            ),
            Metric(
                "model_age_seconds",
                "Time since the end of the model's training period.",
                trained and self.now - trained,
            ),
            Metric(
                "certificate_left_seconds",
                "Time until the coordinator's certificate expires.",
                self.expiry and self.expiry - self.now,
            ),
            Metric("service_running", "1 if the forecast service is running.", self.following),
            Metric("forecast_failures", "The service's failed tries.", service.failures, "counter"),
            Metric("refit_failures", "Failed scheduled refits.", service.refit_failures, "counter"),
            Metric("restarts", "Restarts of the SuperLink or the SuperExec.", restarts, "counter"),
        ]
        metrics += [
            Metric(
                "node_online", "1 if the node is online.", each.online, labels={"node": each.name}
            )
            for each in self.nodes
        ]
        return Observation(list(self.problems()), metrics)

    def _part_of(self, node: NodeState) -> str:
        """What the model has of a node, unless that is the one farm of its name."""
        if self.fit is None or node.guest:
            return ""
        if not self._in_model(node):
            return "  (not in the model)"
        farms = [farm for farm, owner in self.fit.summary.owners.items() if owner == node.name]
        return "" if farms == [node.name] else f"  ({', '.join(farms) or 'helper'})"

    def _in_model(self, node: NodeState) -> bool:
        return self.fit is not None and node.name in self.fit.summary.members


def model_line(folder: CoordinatorFolder) -> str:
    return _model_line(LastFit.load(folder.path))


def _model_line(last: LastFit) -> str:
    settings, fit = last
    owners = len(fit.members) - len(fit.helpers)
    held = f" of {owners} owner{'s' * (owners != 1)}" if owners < len(fit.farms) else ""
    return (
        f"Model: {len(fit.farms)} farms{held}, {fit.rows:,} rows before {settings.layout.end}, "
        f"J = {fit.n_components}, threshold {fit.threshold}: "
        f"{'converged' if fit.converged else 'did not converge'} in {fit.n_iter} "
        f"iteration{'s' * (fit.n_iter != 1)}."
    )


def _forecast_lines(served: Served) -> Iterator[str]:
    newest = f"served up to the issue time {iso(served.newest)}" if served.newest else "none yet"
    yield f"Forecasts: {newest}."
    yield from (f"  Without {name!r}: {reason}" for name, reason in served.absent.items())
    for answered, who in ((False, "nobody"), (True, "not every farm")):
        if times := [each.time for each in served.owed if each.answered is answered]:
            yield f"  Issue times that {who} has got yet: {len(times):,}, from {iso(times[0])}."
