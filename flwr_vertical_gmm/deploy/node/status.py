"""A node's state for its owner: as lines, as JSON, and as health and metrics."""

import time
from dataclasses import dataclass
from typing import Any

from flwr_vertical_gmm import __version__
from flwr_vertical_gmm.deploy.documents import is_held
from flwr_vertical_gmm.deploy.metrics import Metric, Observation
from flwr_vertical_gmm.deploy.node.folder import NodeFolder
from flwr_vertical_gmm.deploy.node.record import NOT_RUNNING, NodeRecord, spans
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.forecasting.tracking_file import running_scores
from flwr_vertical_gmm.settings.layout import iso

FORMAT_VERSION = 1
_EVENTS = {
    "forecasts": "Issue times for which a forecast was written.",
    "missed": "Issue times that went without a forecast, even if one came later.",
    "refusals": "Messages that the node refused.",
    "disconnections": "Times that the connection to the coordinator broke.",
    "failures": "Failed attempts to read a database or the weather, or to write to a database.",
}
_SHOWN_SPANS = 5


@dataclass(frozen=True)
class NodeStatus:
    """`model` is the start of the model's fingerprint. `faults` say what is wrong for now."""

    name: str
    helper: bool
    running: bool
    model: str | None
    record: NodeRecord
    gain: float | None
    coverage: float | None
    faults: list[str]

    @classmethod
    def of(cls, node: NodeFolder, live: NodeRecord | None = None) -> "NodeStatus":
        """From the node's folder, or with the record of the service that asks."""
        running = live is not None or is_held(node.lock)
        record, model, gain, coverage = live or NodeRecord.load(node.path), None, None, None
        problems = [record.connection_problem, *record.problems.values()]
        if not running:
            problems = ["The node is not running."]
        try:
            model = node.model()
            gain, coverage = running_scores(node.forecast_file)
        except InputError as error:
            problems.append(str(error))
        if model and node.config.data and not running:
            overdue = record.take_overdue(model.layout, time.time(), node.config.overdue_seconds)
            record.add_missed(dict.fromkeys(overdue, NOT_RUNNING))
        return cls(
            node.identity.name,
            node.config.data is None,
            running,
            model.fingerprint[:12] if model else None,
            record,
            gain,
            coverage,
            list(filter(None, problems)),
        )

    @property
    def problems(self) -> list[str]:
        """The faults, and the latest forecast if it was missed. Empty if all is well."""
        missed, last = self.record.missed, max(self.record.missed, default=0)
        late = last > (self.record.newest_forecast or 0)
        return self.faults + ([f"No forecast for {iso(last)}: {missed[last]}"] if late else [])

    @property
    def connected(self) -> bool:
        return self.running and self.record.connection_problem is None

    def lines(self) -> list[str]:
        record = self.record
        state = "running, not connected" if self.running else "not running"
        lines = [
            f"Node: {self.name}, {'connected' if self.connected else state}.",
            f"Model: {self.model or 'none yet. Forecasts start after the next fit'}.",
        ]
        if not self.helper:
            lines += [
                f"Data, when last read: until {_iso(record.newest_row) or 'unknown'}.",
                f"Forecasts: {record.counts.get('forecasts', 0):,} written, "
                f"the newest for {_iso(record.newest_forecast) or 'none yet'}.",
            ]
        if self.gain is not None and self.coverage is not None:
            lines.append(
                f"Lately: a gain of {self.gain:.1%} over this farm's own model alone, and "
                f"{self.coverage:.0%} of outcomes between the 5% and 95% quantiles."
            )
        missed = spans(record.missed)[-_SHOWN_SPANS:]
        lines += [f"No forecast for {span}: {span.reason}" for span in missed]
        if record.last_refusal:
            when, why = record.last_refusal
            lines.append(f"Last refusal, at {iso(when)}: {why}")
        return lines + [f"Problem: {each}" for each in self.faults]

    def document(self) -> dict[str, Any]:
        record, refusal = self.record, self.record.last_refusal
        return {
            "format_version": FORMAT_VERSION,
            "release": __version__,
            "name": self.name,
            "helper": self.helper,
            "running": self.running,
            "connected": self.connected,
            "healthy": not self.problems,
            "problems": self.problems,
            "model": self.model,
            "newest_row": _iso(record.newest_row),
            "newest_forecast": _iso(record.newest_forecast),
            "gain": self.gain,
            "coverage": self.coverage,
            "missed": [{"issue_time": iso(t), "reason": why} for t, why in record.missed.items()],
            "last_refusal": refusal and {"time": iso(refusal[0]), "reason": refusal[1]},
            "counts": {event: record.counts.get(event, 0) for event in _EVENTS},
        }

    def observation(self) -> Observation:
        record = self.record
        metrics = [
            Metric("node_connected", "1 while connected to the coordinator.", self.connected),
            Metric(
                "node_row_age_seconds",
                "Time since the end of the newest interval that had a value at the last reading.",
                _age(record.newest_row),
            ),
            Metric(
                "node_forecast_age_seconds",
                "Time since the newest issue time that has a forecast.",
                _age(record.newest_forecast),
            ),
            Metric("node_gain_ratio", "Recent gain over the farm's own model alone.", self.gain),
            Metric(
                "node_coverage_ratio",
                "Recent share of outcomes between the 5% and 95% quantiles.",
                self.coverage,
            ),
        ]
        for event, description in _EVENTS.items():
            count = record.counts.get(event, 0)
            metrics.append(Metric(f"node_{event}", description, count, "counter"))
        return Observation(self.problems, metrics)


def _iso(seconds: int | None) -> str | None:
    return None if seconds is None else iso(seconds)


def _age(seconds: int | None) -> float | None:
    return None if seconds is None else time.time() - seconds
