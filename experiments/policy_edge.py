"""The audit of jobs that have as few rows as a node with the default policy accepts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil

import pandas as pd
from matplotlib.figure import Figure

from experiments.experiment import Experiment, Job, Row
from flwr_vertical_gmm import InputError, Policy, Settings
from flwr_vertical_gmm.audit.run import audit
from flwr_vertical_gmm.disclosure.equations import DAY, Shape, kind_of
from flwr_vertical_gmm.forecasting import layouts
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.training_table import FEWEST_ROWS
from flwr_vertical_gmm.protocols.session import threshold_of
from flwr_vertical_gmm.settings.layout import iso
from flwr_vertical_gmm.simulation import fleet
from flwr_vertical_gmm.simulation.nodes import nodes_needed

TARGET = 0.9
_MODEL_VIEWS = ("models", "t_models")
_MESSAGES = "Messages"
_SOURCES = {
    "equations": "One model",
    "refit_rows": "Two fits",
    "refit": "Two fits, against the later one's guess",
    "refit_row": "Fits a row apart",
    "refit_day": "A day apart",
    "refit_week": "A week apart",
    "rare_rows": "Rare rows",
    "pilot": "Pilot",
    "draws": "Draws",
}


@dataclass
class Options:
    """Training begins `skipped_days` after the data does."""

    skipped_days: int = 0


def rows(job: Job) -> Iterator[Row]:
    """The shortest fit, the earliest refit after it, and the shortest whose blur hides refits."""
    farms, _, owners, _ = fleet.load(job.settings)
    settings = fleet.scheduled(job.settings, farms)
    layout, policy, components = settings.layout, Policy(), int(settings.model.n_components)
    settings = replace(settings, model=replace(settings.model, n_components=components))
    threshold = threshold_of(settings.protocol, nodes_needed(len({*owners.values()}), settings))
    short = _on_rows(settings, FEWEST_ROWS, 0).layout
    widths = tuple(Forecaster(farm).table(short).values.shape[1] for farm in farms)
    numbers = tuple([*owners.values()].index(owner) for owner in owners.values())
    kind = kind_of(layout.stage, layout)
    demand = policy.demand(Shape(layout, widths, threshold, components, kind, numbers))
    crowded = ceil(policy.rows_per_column * sum(widths) * components)
    least = max(demand.rows, crowded, policy.min_rows)
    jobs = [
        (least, ("farm", "t_farms", "strategy", *_MODEL_VIEWS)),
        (least + demand.difference, _MODEL_VIEWS),
    ]
    spare = (
        min(len(farm.times) for farm in farms)
        - (job.options.skipped_days + 1) * DAY / layout.step_seconds
    )
    if least + demand.difference < demand.hiding < spare:
        jobs.append((ceil(demand.hiding), _MODEL_VIEWS))
    for count, views in jobs:
        found = audit(_on_rows(settings, count, job.options.skipped_days), rows=count, views=views)
        for finding in found.findings:
            for method, score in finding.scores.items():
                if score:
                    about = {"view": finding.view, "method": method, "rows": found.rows}
                    yield {**about, "accepted": not found.refusals, **score._asdict()}


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """The error left about the most exposed neighbour, for one owner or for t together."""
    jobs = rows.groupby("job", sort=False)
    shown = _worst(rows).map("{:.2f}".format, na_action="ignore")
    shown.insert(0, "Rows", jobs["rows"].min())
    shown.insert(1, "Accepted", jobs["accepted"].all().map({True: "yes", False: "no"}))
    return shown


def figure(rows: pd.DataFrame) -> Figure:
    worst = _worst(rows)
    drawing = Figure(figsize=(10, 1.8 + 0.3 * len(worst)), layout="constrained")
    axes = drawing.subplots()
    for source, marker in zip(worst, "osD^vP*<>X", strict=False):
        axes.plot(worst[source], worst.index, marker, label=source, clip_on=False)
    axes.axvline(TARGET, color="grey", linestyle=":")
    axes.set(xlabel="Error left about the most exposed neighbour", ylim=(len(worst) - 0.5, -0.5))
    drawing.legend(loc="outside upper center", ncols=4, frameon=False)
    return drawing


def _on_rows(settings: Settings, count: int, skipped_days: int) -> Settings:
    """Train on a period that holds so many rows, and forecast once."""
    layout = settings.layout
    first, last = layouts.row_span(layout)
    start = layout.start_time + skipped_days * DAY
    reach = 0 if layout.periods else (last - first) * layout.step_seconds
    end = iso(start + count * layouts.row_seconds(layout) + reach)
    if end > (settings.data.test_until or end):
        raise InputError(f"This job needs {count:,} rows, and the data ends before {end}.")
    return replace(
        settings,
        layout=replace(layout, start=iso(start), end=end),
        data=replace(settings.data, test_from=end, test_until=end),
    )


def _worst(rows: pd.DataFrame) -> pd.DataFrame:
    """By job and source. No party need do worse than its guess."""
    sources = rows["method"].map(_SOURCES).fillna(_MESSAGES)
    worst = rows.groupby([rows["job"], sources])["worst_error_left"].min().clip(upper=1).unstack()
    order = [each for each in (_MESSAGES, *_SOURCES.values()) if each in worst]
    return worst.reindex(index=pd.Index(rows["job"].unique(), name="job"), columns=order)


EXPERIMENT = Experiment("policy_edge", rows, table, figure, Options)

if __name__ == "__main__":
    EXPERIMENT.main()
