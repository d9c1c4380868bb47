"""The audit across protocols, components, horizons and noise."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.experiment import Experiment, Job, Row
from flwr_vertical_gmm.audit.forecast_attempts import HISTORY_METHODS
from flwr_vertical_gmm.audit.run import audit
from flwr_vertical_gmm.audit.scores import Score

_FIT = "The fit and its models"
_FORECASTS = "Own forecasts"
_HISTORY = "Own forecasts, given history"
_TOGETHER = "Colluding farms' forecasts"
_CHEATING = "Made-up data or forged totals"
_COLOURS = {
    _FIT: "#08306b",
    _FORECASTS: "#4292c6",
    _HISTORY: "#fdb863",
    _TOGETHER: "#b35806",
    _CHEATING: "#7f3b08",
}


@dataclass
class Options:
    """`rows` is the most rows to fit on. None is the audit's default for the protocol."""

    rows: int | None = None


def rows(job: Job) -> Iterator[Row]:
    """One for each view and method. A method that does not apply has no figures."""
    found = audit(job.settings, rows=job.options.rows)
    for finding in found.findings:
        for method, score in finding.scores.items():
            yield {
                "view": finding.view,
                "within_assumptions": finding.within_assumptions,
                "method": method,
                **(score._asdict() if score else dict.fromkeys(Score._fields)),
                "rows": found.rows,
                "passed": found.passed,
            }


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """The error that the best method leaves: on average, and about the most exposed farm."""
    best = _best(rows)
    cells = pd.Series([f"{mean:.2f} ({worst:.2f})" for mean, worst in best.to_numpy()], best.index)
    passed = rows.groupby("job", sort=False)["passed"].all()
    shown = cells.unstack().reindex(index=passed.index, columns=list(_COLOURS))
    return (
        shown.astype(object)
        .fillna("does not apply")
        .assign(Audit=np.where(passed, "passes", "fails"))
    )


def figure(rows: pd.DataFrame) -> Figure:
    best, jobs = _best(rows), list(rows["job"].unique())
    drawing = Figure(figsize=(10, 1.7 + 0.75 * len(jobs)), layout="constrained")
    axes = drawing.subplots()
    bars = []
    for shift, (source, colour) in zip(
        (-0.32, -0.16, 0, 0.16, 0.32), _COLOURS.items(), strict=True
    ):
        scores = best.reindex([(job, source) for job in jobs])
        places = np.arange(len(jobs)) + shift
        bars.append(axes.barh(places, scores["error_left"], 0.15, color=colour, label=source))
        axes.bar_label(bars[-1], fmt="%.2f", padding=5, fontsize=8)
        worst = scores["worst_error_left"]
        (dots,) = axes.plot(worst, places, "o", color="white", mec="black", ms=4, clip_on=False)
    dots.set_label("The most exposed farm")
    axes.set(
        yticks=range(len(jobs)),
        yticklabels=jobs,
        ylim=(len(jobs) - 0.5, -0.5),
        xlim=(0, 1.08),
        xlabel="Error left about the other farms\n0: their data is known; 1: nothing was learned",
    )
    axes.spines[["top", "right"]].set_visible(False)
    drawing.legend(handles=[*bars, dots], loc="outside upper center", ncols=3, frameon=False)
    return drawing


def _best(rows: pd.DataFrame) -> pd.DataFrame:
    """By job and source, within the assumptions. No party need do worse than its guess."""
    counted = rows["within_assumptions"] & ~rows["method"].str.endswith("_implied")
    kept = rows[counted].dropna(subset="error_left")
    of_forecasts = np.where(kept["method"].isin(HISTORY_METHODS), _HISTORY, _FORECASTS)
    views = [
        kept["view"] == "forecasts",
        kept["view"] == "t_forecasts",
        kept["view"].isin(["made_up", "forger"]),
    ]
    sources = kept.assign(source=np.select(views, [of_forecasts, _TOGETHER, _CHEATING], _FIT))
    errors = sources.groupby(["job", "source"], sort=False)[["error_left", "worst_error_left"]]
    return errors.min().clip(upper=1)


EXPERIMENT = Experiment("privacy", rows, table, figure, Options)

if __name__ == "__main__":
    EXPERIMENT.main()
