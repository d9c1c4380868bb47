"""How a whole simulation grows with farms and rows, beside the cost model's predictions."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from experiments.cost_model import predict
from experiments.experiment import Experiment, Job, Row
from experiments.metering import RoundClock, fresh_process, peak_megabytes
from experiments.traffic_formulas import Size
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.simulation.run import simulate


@dataclass
class Options:
    """The network that the last column is predicted for.

    Attributes:
        node_mbit, hub_mbit: Megabits a second at each node, and at the SuperLink.
        exchange_seconds: What an exchange takes with no work and no payload.
        cores: Those of this machine.
    """

    node_mbit: float = 100.0
    hub_mbit: float = 1000.0
    exchange_seconds: float = 0.2
    cores: int = 2


def rows(job: Job) -> Iterator[Row]:
    if job.settings.protocol.name != "blind" or job.settings.runtime.name != "embedded":
        raise InputError("This measures the blind protocol on the embedded grid. Leave both as is.")
    if not job.settings.protocol.trust_coordinator:
        raise InputError("The cost model is for a trusted coordinator. Use experiments.speed.")
    if job.settings.data.owners:
        raise InputError("The cost model has one farm on each node. Leave out data.owners.")
    with fresh_process() as process:  # So that the peak memory is this job's alone.
        yield process.submit(_measured, job.settings, job.options, job.folder).result()


def _measured(settings: Settings, options: Options, folder: Path) -> Row:
    clock, began = RoundClock(), time.perf_counter()
    summary = simulate(settings, folder / "results", listener=Listener(on_round=clock))
    seconds, iteration, farms = (
        time.perf_counter() - began,
        clock.iteration(),
        len(summary["farms"]),
    )
    shape = summary["columns"] // farms, summary["rows"], summary["n_components"]
    model = predict(Size(len(summary["bytes"]), farms, *shape, summary["threshold"]))
    network = options.node_mbit, options.hub_mbit, options.exchange_seconds
    return {
        "farms": farms,
        "rows": summary["rows"],
        "columns": summary["columns"],
        "computing nodes": model.computing,
        "iterations": summary["n_iter"],
        "whole run, s": seconds,
        "peak GB": peak_megabytes() / 1e3,
        "largest message, MB": summary["largest_message"] / 1e6,
        "node CPU, s": iteration.nodes / model.computing,
        "node CPU predicted, s": model.node,
        "iteration, s": iteration.wall,
        "iteration predicted, s": model.on_one_machine(options.cores),
        "node MB": model.node_bytes / 1e6,
        "iteration deployed, s": model.over_a_network(*network),
    }


def table(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.loc[:, "farms":"iteration deployed, s"].sort_values(["farms", "rows"])


def figure(rows: pd.DataFrame) -> Figure:
    drawing = Figure(figsize=(9, 3.4), layout="constrained")
    for axes, column in zip(drawing.subplots(1, 2), ("iteration, s", "peak GB"), strict=True):
        for farms, runs in table(rows).groupby("farms"):
            axes.loglog(runs["rows"], runs[column], "o-", label=f"{farms} farms")
        axes.set(xlabel="rows", ylabel=column)
    drawing.axes[0].legend(frameon=False)
    return drawing


EXPERIMENT = Experiment("scale", rows, table, figure, Options)

if __name__ == "__main__":
    EXPERIMENT.main()
