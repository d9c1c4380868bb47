"""`audit`: from settings to findings."""

from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import asdict, dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from flwr_vertical_gmm.audit.evidence import MessageReader
from flwr_vertical_gmm.audit.readers import reader_for
from flwr_vertical_gmm.audit.scores import Reconstruction, Score, score
from flwr_vertical_gmm.audit.trial import Trial, run_trial
from flwr_vertical_gmm.audit.views import Viewpoint, views_of
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.node.admission import default_refusals
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.simulation import fleet

FORMAT_VERSION = 1


class Finding(NamedTuple):
    """What each method got from one view. A method that does not apply has no score."""

    view: str
    title: str
    within_assumptions: bool
    nodes: list[list[str]]
    scores: dict[str, Score | None]

    @property
    def recovers_data(self) -> bool:
        return any(each.recovers_data for each in self.scores.values() if each)


@dataclass(frozen=True)
class Audit:
    """A finished audit.

    Attributes:
        rows: The rows that the federation fitted on, of the farms' `common_rows`.
        refusals: Why nodes with the default policy would refuse the job, on all those rows.
    """

    settings: Settings
    farms: list[str]
    threshold: int
    forecast_noise: float
    rows: int
    common_rows: int
    columns: int
    n_components: int
    n_iter: int
    findings: list[Finding]
    refusals: list[str] = field(default_factory=list)

    @property
    def passed(self) -> bool:
        return not any(each.within_assumptions and each.recovers_data for each in self.findings)

    def as_json(self) -> dict[str, Any]:
        findings = [
            {
                **each._asdict(),
                "recovers_data": each.recovers_data,
                "scores": {key: found and found._asdict() for key, found in each.scores.items()},
            }
            for each in self.findings
        ]
        return {
            "format_version": FORMAT_VERSION,
            "passed": self.passed,
            "accepted": not self.refusals,
            "synthetic": self.settings.data.source is None,
            **vars(self),
            "settings": asdict(self.settings),
            "findings": findings,
        }


def audit(
    settings: Settings,
    *,
    rows: int | None = None,
    listener: Listener | None = None,
    on_view: Callable[[str], None] = lambda _: None,
    views: Collection[str] | None = None,
) -> Audit:
    """Fit on at most `rows` rows, forecast the test period, and try each view of that run.

    Args:
        views: The keys of the views to take. None is all.
    """
    reader, listener = reader_for(settings.protocol.name), listener or Listener()
    if rows is not None and rows < 2:
        raise InputError(f"rows cannot be {rows}. Give 2 or more.")
    farms, notices, _ = fleet.load(settings)
    for notice in notices:
        listener.on_notice(notice)
    with TemporaryDirectory(prefix="vgmm-") as work:
        most_rows = rows or reader.MOST_ROWS
        trial = run_trial(settings, farms, Path(work), most_rows, reader.WATCHED, listener)
        findings = []
        for view in views_of(trial):
            if views is None or view.key in views:
                on_view(view.title)
                findings.append(_finding(trial, reader, view))
    outcome, session, protocol = trial.outcome, trial.session, settings.protocol
    return Audit(
        settings=session.settings,
        farms=outcome.farms,
        threshold=outcome.threshold,
        forecast_noise=protocol_named(protocol.name).forecast_noise(protocol),
        rows=outcome.rows,
        common_rows=trial.common_rows,
        columns=outcome.columns,
        n_components=outcome.n_components,
        n_iter=outcome.n_iter,
        findings=findings,
        refusals=default_refusals(
            session.settings, trial.model, session.nodes, trial.common_rows, trial.stages
        ),
    )


def _finding(trial: Trial, reader: type[MessageReader], view: Viewpoint) -> Finding:
    attempts: defaultdict[str, list[Reconstruction]] = defaultdict(list)
    for party in view.parties:
        for method, more in view.attack(trial, reader, party):
            attempts[method] += more
    nodes = [[trial.fit.names[node] for node in party.nodes] for party in view.parties]
    scores = {method: score(each) for method, each in attempts.items()}
    return Finding(view.key, view.title, view.within_assumptions, nodes, scores)
