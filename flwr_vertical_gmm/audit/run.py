"""`audit`: from settings to findings."""

from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from flwr_vertical_gmm.audit.evidence import MessageReader
from flwr_vertical_gmm.audit.readers import reader_for
from flwr_vertical_gmm.audit.scores import Reconstruction, Score, score
from flwr_vertical_gmm.audit.trial import Trial, run_trial
from flwr_vertical_gmm.audit.views import Viewpoint, views_of
from flwr_vertical_gmm.disclosure.blur import BLUR
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.job import Job
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.simulation import fleet

FORMAT_VERSION = 1


class Finding(NamedTuple):
    """What each method got from one view. A method that does not apply has no score.

    `by_owner` has the same for each owner alone, in a view that every owner takes in turn.
    """

    view: str
    title: str
    within_assumptions: bool
    nodes: list[list[str]]
    scores: dict[str, Score | None]
    by_owner: dict[str, dict[str, Score | None]]

    @property
    def recovers_data(self) -> bool:
        return any(each.recovers_data for each in self.scores.values() if each)


@dataclass(frozen=True)
class Audit:
    """A finished audit.

    Attributes:
        rows: The rows that the federation fitted on, of the farms' `common_rows`.
        refusals: Why nodes with the default policy would refuse the job, on all those rows.
        owners: Each farm's owner.
        on_shares: Whether the nodes ran EM among themselves.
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
    owners: dict[str, str] = field(default_factory=dict)
    on_shares: bool = False

    @property
    def passed(self) -> bool:
        return not any(each.within_assumptions and each.recovers_data for each in self.findings)

    def as_json(self) -> dict[str, Any]:
        findings = [
            {
                **each._asdict(),
                "recovers_data": each.recovers_data,
                "scores": _as_json(each.scores),
                "by_owner": {name: _as_json(own) for name, own in each.by_owner.items()},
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

    The nodes take any job, and add the noise of a deployed node unless the settings give another.

    Args:
        views: The keys of the views to take. None is all.
    """
    reader, listener = reader_for(settings.protocol.name), listener or Listener()
    if rows is not None and rows < 2:
        raise InputError(f"rows cannot be {rows}. Give 2 or more.")
    if settings.data.blur is None:
        settings = replace(settings, data=replace(settings.data, blur=BLUR))
    simulated = fleet.load(settings)
    listener.tell(*simulated.notices)
    if settings.runtime.name != "embedded":
        listener.tell(
            "An audit runs embedded, to read the nodes' secrets. The messages are the same."
        )
    with TemporaryDirectory(prefix="vgmm-") as work:
        most_rows = rows or reader.MOST_ROWS
        trial = run_trial(settings, simulated, Path(work), most_rows, reader, listener)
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
        refusals=Job.of_model(
            session.settings, trial.model, trial.common_rows, trial.stages
        ).refusals(),
        owners=outcome.owners,
        on_shares=outcome.on_shares,
    )


def _finding(trial: Trial, reader: type[MessageReader], view: Viewpoint) -> Finding:
    together: defaultdict[str, list[Reconstruction]] = defaultdict(list)
    nodes, each = [[trial.fit.names[node] for node in party.nodes] for party in view.parties], {}
    for names, party in zip(nodes, view.parties, strict=True):
        attempts = dict(view.attack(trial, reader, party))
        for method, more in attempts.items():
            together[method] += more
        if len(view.parties) > 1:
            each[names[0]] = {method: score(more) for method, more in attempts.items()}
    scores = {method: score(more) for method, more in together.items()}
    return Finding(view.key, view.title, view.within_assumptions, nodes, scores, each)


def _as_json(scores: dict[str, Score | None]) -> dict[str, Any]:
    return {method: found and found._asdict() for method, found in scores.items()}
