"""A node's state for its owner: as lines, as JSON, and as health and metrics."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from flwr_vertical_gmm import __version__
from flwr_vertical_gmm.deploy.documents import is_held
from flwr_vertical_gmm.deploy.metrics import Metric, Observation
from flwr_vertical_gmm.deploy.node.farm_folder import NOT_IN_MODEL, about, farms_in
from flwr_vertical_gmm.deploy.node.folder import NodeFolder
from flwr_vertical_gmm.deploy.node.record import (
    FARM_EVENTS,
    NOT_RUNNING,
    Cause,
    FarmRecord,
    NodeRecord,
    spans,
)
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.forecasting.forecast_file import ALONE_FILE
from flwr_vertical_gmm.forecasting.tracking import Tracks, load_tracks, telling_count
from flwr_vertical_gmm.portfolio import Portfolio
from flwr_vertical_gmm.settings.layout import iso

FORMAT_VERSION = 1
_EVENTS = {
    "forecasts": "Issue times for which a forecast was written.",
    "missed": "Issue times that went without a forecast, even if one came later.",
    "refusals": "Messages that the node refused.",
    "disconnections": "Times that the connection to the coordinator broke.",
    "failures": "Failed attempts to use a farm's data, its weather, a database or node.toml.",
}
_SHOWN_SPANS = 5
# No sound farm in the real data came below a gain of -7 % or a coverage of 70 %.
_ALARMING_GAIN, _ALARMING_COVERAGE = -0.15, 0.6


@dataclass(frozen=True)
class FarmStatus:
    """`gain` and `coverage` are those of the recent forecasts. `faults` are wrong for now.

    `telling` is whether enough outcomes are in for those two figures to mean something.
    """

    record: FarmRecord
    in_model: bool
    gain: float | None
    coverage: float | None
    telling: bool
    faults: list[str]

    @property
    def problems(self) -> list[str]:
        """The faults, and the latest forecast if it was missed."""
        missed, last = self.record.missed, max(self.record.missed, default=0)
        late = self.in_model and last > (self.record.newest_forecast or 0)
        return self.faults + ([f"No forecast for {iso(last)}: {missed[last]}"] if late else [])

    def lines(self) -> Iterator[str]:
        record = self.record
        row, newest = _iso(record.newest_row), _iso(record.newest_forecast)
        yield f"Data, when last read: until {row}." if row else "Data: not read yet."
        written = f"{record.counts.get('forecasts', 0):,} written, the newest for {newest}"
        yield f"Forecasts: {written if newest else 'none yet'}."
        if self.gain is not None and not self.telling:
            yield "Lately: too few outcomes yet to tell the gain."
        elif self.gain is not None and self.coverage is not None:
            yield (
                f"Lately: a gain of {self.gain:.1%} over this farm's own model alone, and "
                f"{self.coverage:.0%} of outcomes between the 5% and 95% quantiles."
            )
        for span in spans(record.missed)[-_SHOWN_SPANS:]:
            yield f"No forecast for {span}: {span.reason}"
        for span in spans(record.alone)[-_SHOWN_SPANS:]:
            yield f"Made alone for {span}, in {ALONE_FILE}: {span.reason}"
        yield from (f"Problem: {each}" for each in self.faults)

    def document(self) -> dict[str, Any]:
        record = self.record
        return {
            "in_model": self.in_model,
            "problems": self.problems,
            "newest_row": _iso(record.newest_row),
            "newest_forecast": _iso(record.newest_forecast),
            "gain": self.gain,
            "coverage": self.coverage,
            "missed": [{"issue_time": iso(t), "reason": why} for t, why in record.missed.items()],
            "counts": {event: record.counts.get(event, 0) for event in FARM_EVENTS},
            "alone": [{"issue_time": iso(t), "reason": why} for t, why in record.alone.items()],
            "alone_counts": {e.value: record.alone_counts.get(e.value, 0) for e in Cause},
        }

    def metrics(self) -> Iterator[Metric]:
        record = self.record
        yield Metric(
            "node_row_age_seconds",
            "Time since the end of the newest interval that had a value at the last reading.",
            _age(record.newest_row),
        )
        yield Metric(
            "node_forecast_age_seconds",
            "Time since the newest issue time that has a forecast.",
            _age(record.newest_forecast),
        )
        yield Metric("node_gain_ratio", "Recent gain over the farm's own model alone.", self.gain)
        yield Metric(
            "node_coverage_ratio",
            "Recent share of outcomes between the 5% and 95% quantiles.",
            self.coverage,
        )
        for event in FARM_EVENTS:
            yield Metric(f"node_{event}", _EVENTS[event], record.counts.get(event, 0), "counter")
        yield Metric(
            "node_alone_age_seconds",
            "Time since the newest issue time for which the farm made a forecast alone.",
            _age(max(record.alone, default=None)),
        )
        for cause in Cause:
            yield Metric(
                "node_alone",
                "Issue times for which the farm made a forecast alone.",
                record.alone_counts.get(cause.value, 0),
                "counter",
                {"cause": cause.value},
            )


@dataclass(frozen=True)
class TotalStatus:
    """A portfolio that the node `receives`, or else gives its farms' parts to."""

    portfolio: Portfolio
    receives: bool
    record: FarmRecord

    @property
    def problems(self) -> list[str]:
        """Only the receiver goes without something."""
        missed, last = self.record.missed, max(self.record.missed, default=0)
        late = self.receives and last > (self.record.newest_forecast or 0)
        return [f"No total {self.portfolio.name!r} for {iso(last)}: {missed[last]}"] if late else []

    def lines(self) -> Iterator[str]:
        newest, role = _iso(self.record.newest_forecast), "received"
        if not self.receives:
            role = f"given to {self.portfolio.receiver!r}"
        state = f"{role} up to {newest}" if newest else f"none {role} yet"
        yield f"Total {self.portfolio.name!r}: {state}."
        for span in spans(self.record.missed)[-_SHOWN_SPANS:]:
            yield f"  None for {span}: {span.reason}"

    def document(self) -> dict[str, Any]:
        missed = self.record.missed
        return {
            "receiver": self.portfolio.receiver,
            "newest": _iso(self.record.newest_forecast),
            "missed": [{"issue_time": iso(time), "reason": why} for time, why in missed.items()],
        }

    def metrics(self) -> Iterator[Metric]:
        labels = {"portfolio": self.portfolio.name, "receiver": self.portfolio.receiver}
        yield Metric(
            "node_total_age_seconds",
            "Time since the newest issue time for which a total was received, or parts were given.",
            _age(self.record.newest_forecast),
            labels=labels,
        )
        missed = self.record.counts.get("missed", 0)
        yield Metric(
            "node_totals_missed", "Issue times that went without.", missed, "counter", labels
        )


@dataclass(frozen=True)
class NodeStatus:
    """`model` is the start of the model's fingerprint. `faults` are those of the whole node."""

    name: str
    running: bool
    model: str | None
    record: NodeRecord
    farms: dict[str, FarmStatus]
    faults: list[str]
    totals: list[TotalStatus]
    guest: bool

    @classmethod
    def of(cls, node: NodeFolder, live: NodeRecord | None = None) -> "NodeStatus":
        """From the node's folder, or with the record of the service that asks."""
        name, running = node.identity.name, live is not None or is_held(node.lock)
        record, model, farms = live or NodeRecord.load(node.path, name), None, {}
        record.keep_farms(node.farms)
        faults = list(filter(None, [record.connection_problem, *record.problems.values()]))
        faults = faults if running else ["The node is not running."]
        totals: list[TotalStatus] = []
        try:
            model = node.model()
            totals += (
                TotalStatus(each, each.receiver == name, record.totals.get(key, FarmRecord()))
                for key, each in node.portfolios().items()
            )
        except InputError as error:
            faults.append(str(error))
        for farm, own in record.farms.items():
            in_model, tracks = farm in farms_in(model, name), None
            own_faults = list(own.problems.values()) if running else []
            try:
                tracks = load_tracks(node.farms[farm].forecast_file)
            except (InputError, OSError) as error:
                own_faults.append(str(error))
            if model and in_model and not running:
                overdue = own.take_overdue(model.layout, time.time(), node.config.overdue_seconds)
                own.add_missed(dict.fromkeys(overdue, NOT_RUNNING))
            gain, coverage = (tracks.gain, tracks.coverage) if tracks else (None, None)
            telling = bool(
                model
                and tracks
                and tracks.has_outcomes(telling_count(model.layout), model.layout.step_seconds)
            )
            if model and in_model and tracks and tracks.can_judge(model.layout):
                own_faults += _bad_skill(tracks)
            farms[farm] = FarmStatus(own, in_model, gain, coverage, telling, own_faults)
        fingerprint = model.fingerprint[:12] if model else None
        return cls(name, running, fingerprint, record, farms, faults, totals, node.config.guest)

    @property
    def problems(self) -> list[str]:
        """Empty if all is well."""
        farms = self.farms
        own = [about(name, text, farms) for name in farms for text in farms[name].problems]
        return self.faults + own + [text for each in self.totals for text in each.problems]

    @property
    def connected(self) -> bool:
        return self.running and self.record.connection_problem is None

    def lines(self) -> Iterator[str]:
        state = "running, not connected" if self.running else "not running"
        yield f"Node: {self.name}, {'connected' if self.connected else state}."
        if not self.guest:
            yield f"Model: {self.model or 'none yet. Forecasts start after the next fit'}."
        for name, farm in self.farms.items():
            lines = [*([NOT_IN_MODEL] if self.model and not farm.in_model else []), *farm.lines()]
            if list(self.farms) != [self.name]:
                lines = [f"Farm {name!r}:", *(f"  {line}" for line in lines)]
            yield from lines
        if len(self.farms) > 1 and any(farm.gain is not None for farm in self.farms.values()):
            yield (
                "These gains include what the node's farms add to each other. `vgmm node report` "
                "shows the gain over pooling them."
            )
        yield from (line for each in self.totals for line in each.lines())
        if self.record.last_refusal:
            when, why = self.record.last_refusal
            yield f"Last refusal, at {iso(when)}: {why}"
        yield from (f"Problem: {each}" for each in self.faults)

    def document(self) -> dict[str, Any]:
        """Of several farms, the top level has the least recent times, and no gain or coverage."""
        refusal, farms = self.record.last_refusal, self.farms.values()
        documents = {name: farm.document() for name, farm in self.farms.items()}
        only = next(iter(farms)) if len(farms) == 1 else None
        return {
            "format_version": FORMAT_VERSION,
            "release": __version__,
            "name": self.name,
            "helper": not (farms or self.guest),
            "running": self.running,
            "connected": self.connected,
            "healthy": not self.problems,
            "problems": self.problems,
            "model": self.model,
            "newest_row": _earliest(farm.record.newest_row for farm in farms),
            "newest_forecast": _earliest(farm.record.newest_forecast for farm in farms),
            "gain": only and only.gain,
            "coverage": only and only.coverage,
            **{
                key: [
                    each if only else each | {"farm": name}
                    for name, farm in documents.items()
                    for each in farm[key]
                ]
                for key in ("missed", "alone")
            },
            "last_refusal": refusal and {"time": iso(refusal[0]), "reason": refusal[1]},
            "counts": {event: self.record.total(event) for event in _EVENTS},
            "farms": documents,
            "guest": self.guest,
            "totals": {each.portfolio.name: each.document() for each in self.totals},
        }

    def observation(self) -> Observation:
        """A farm's metrics have its name as a label, if there are several."""
        metrics = [
            Metric("node_connected", "1 while connected to the coordinator.", self.connected)
        ]
        for name, farm in self.farms.items():
            labels = {"farm": name} if len(self.farms) > 1 else {}
            metrics += [each._replace(labels={**labels, **each.labels}) for each in farm.metrics()]
        metrics += [
            Metric(f"node_{event}", description, self.record.total(event), "counter")
            for event, description in _EVENTS.items()
            if not (self.farms and event in FARM_EVENTS)
        ]
        metrics += [metric for each in self.totals for metric in each.metrics()]
        return Observation(self.problems, metrics)


def _bad_skill(tracks: Tracks) -> Iterator[str]:
    """Intervals that are too wide show in the gain."""
    remedy = "Check the farm's data with `vgmm node check`, and ask the coordinator for a refit."
    if (gain := tracks.gain) is not None and gain < _ALARMING_GAIN:
        yield f"Recent joint forecasts were {-gain:.0%} worse than the farm's own. {remedy}"
    if (coverage := tracks.coverage) is not None and coverage < _ALARMING_COVERAGE:
        yield (
            f"Only {coverage:.0%} of recent outcomes lay between the 5% and 95% quantiles. {remedy}"
        )


def _earliest(times: Iterable[int | None]) -> str | None:
    return _iso(min(filter(None, times), default=None))


def _iso(seconds: int | None) -> str | None:
    return None if seconds is None else iso(seconds)


def _age(seconds: int | None) -> float | None:
    return None if seconds is None else time.time() - seconds
