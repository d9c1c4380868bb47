"""The paper's Table I, measured on the wire: a node's payload bytes up and down."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.experiment import Experiment, Job, Row
from experiments.traffic_formulas import FORMULAS, ITERATION, Size
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.simulation.run import simulate

WHOLE, FIXED, FORECAST = "whole run", "set-up, start and release", "forecast"
MEASURED, FORMULA, PUBLISHED = "measured", "formula", "Table I"
# Its "Mb" up and down, read as megabytes, and the farms, columns and rows that they are for.
_TABLE_I = {"pooled": (0.08, 1.14e-4), "paper": (8.93, 27.82)}
_TABLE_I_SIZE = (10, 240, 1000)


def rows(job: Job) -> Iterator[Row]:
    """A run that stops before the first iteration tells the iterations from all the rest."""
    settings, model = job.settings, job.settings.model
    if model.select or model.n_init > 1 or not model.max_iter:
        raise InputError(
            "Traffic is measured on one fit with iterations. "
            "Use model=fixed, n_init=1 and a max_iter of 1 or more."
        )
    whole = simulate(settings, job.folder / "whole")
    start = simulate(replace(settings, model=replace(model, max_iter=0)), job.folder / "start")
    name, farms, iterations = settings.protocol.name, len(whole["farms"]), whole["n_iter"]
    found = {
        (WHOLE, MEASURED): _per_node(whole),
        (FIXED, MEASURED): _per_node(start["fit"]),
        (ITERATION, MEASURED): (_per_node(whole["fit"]) - _per_node(start["fit"])) / iterations,
        (FORECAST, MEASURED): _per_node(whole) - _per_node(whole["fit"]),
    }
    # On shares, the formula needs the number of folds, which varies from round to round.
    if name in FORMULAS and not (
        settings.data.stages or settings.data.owners or whole["on_shares"]
    ):
        nodes, columns = len(whole["bytes"]), whole["columns"] // farms
        size = Size(nodes, farms, columns, whole["rows"], model.n_components, whole["threshold"])
        exchanges, up, down = FORMULAS[name](size)[ITERATION]
        found[ITERATION, FORMULA] = np.array([exchanges, up / nodes / 1e6, down / nodes / 1e6])
    if name in _TABLE_I and (farms, whole["columns"], whole["rows"]) == _TABLE_I_SIZE:
        found[WHOLE, PUBLISHED] = np.array([np.nan, *_TABLE_I[name]])
    for (part, source), (exchanges, up, down) in found.items():
        cost = {"exchanges": exchanges, "MB up": up, "MB down": down}
        yield {"part": part, "source": source, "iterations": iterations, **cost}


def table(rows: pd.DataFrame) -> pd.DataFrame:
    rows["order"] = rows.groupby(["job", "part"], sort=False).ngroup()
    counted = (rows["part"] == WHOLE) & (rows["source"] == MEASURED)
    rows.loc[counted, "part"] += rows.loc[counted, "iterations"].map(", {} iterations".format)
    columns = ["job", "part", "source", "exchanges", "MB up", "MB down"]
    return rows.sort_values("order", kind="stable")[columns]


def figure(rows: pd.DataFrame) -> Figure:
    jobs = list(rows["job"].unique())
    drawing = Figure(figsize=(10, 1.6 + 0.9 * len(jobs)), layout="constrained")
    bars = {
        (WHOLE, MEASURED): ("Whole run", "#08519c"),
        (ITERATION, MEASURED): ("One iteration", "#9ecae1"),
        (WHOLE, PUBLISHED): ("Whole run in Table I", "#e6550d"),
    }
    for axes, way in zip(
        drawing.subplots(1, 2, sharex=True, sharey=True), ("up", "down"), strict=True
    ):
        for shift, ((part, source), (label, colour)) in enumerate(bars.items(), -1):
            chosen = rows[(rows["part"] == part) & (rows["source"] == source)]
            chosen = chosen[chosen[f"MB {way}"] > 0]
            if len(chosen):
                places, sizes = chosen["job"].map(jobs.index) + 0.28 * shift, chosen[f"MB {way}"]
                drawn = axes.barh(places, sizes, 0.26, color=colour, label=label, log=True)
                axes.bar_label(drawn, fmt="%.3g", padding=3)
        axes.set(xlabel=f"Megabytes {way}, per node", ylim=(len(jobs) - 0.5, -0.5), xmargin=0.15)
        axes.set_yticks(range(len(jobs)), jobs)
    legend = drawing.axes[0].get_legend_handles_labels()
    drawing.legend(*legend, loc="outside upper center", ncols=3, frameon=False)
    return drawing


def _per_node(traffic: dict[str, Any]) -> np.ndarray:
    """Exchanges, and the mean node's megabytes up and down."""
    up, down = np.mean([[each["up"], each["down"]] for each in traffic["bytes"].values()], axis=0)
    return np.array([traffic["exchanges"], up / 1e6, down / 1e6])


EXPERIMENT = Experiment("traffic", rows, table, figure)

if __name__ == "__main__":
    EXPERIMENT.main()
