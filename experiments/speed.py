"""What privacy costs: every contender on the same rows, side by side in one run."""

import json
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

from experiments.experiment import Experiment, Job, Row
from experiments.metering import RoundClock, timed
from experiments.speed_memory import node_megabytes
from flwr_vertical_gmm import ArrayHolding, Mixture, VerticalGaussianMixture, VerticalGMMStrategy
from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.data.datasets.synthetic import DEFAULT_FARMS, synthetic_farm
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.mixture.moments import quadratic_forms
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.simulation.nodes import SimulatedNodes

CPU, BYTES = "CPU per node and iteration, s", "MB per node and iteration"
WALL, MEMORY, COMMAND = "whole fit, wall s", "node's peak MB", "vgmm simulate, wall s"
PLAIN, BLIND, PAPER, SPU = "scikit-learn", "blind", "paper", "SPU"
SHARES, EXCHANGES = "on shares", "exchanges per iteration"


@dataclass
class Options:
    """The experiment's own keys.

    Attributes:
        shapes: Rows x columns x components. The columns are split evenly among the farms.
        iterations: Of the fits that are timed by iteration.
        whole_iterations: Of the fit that is timed whole, from set-up to release. Only the first
            shape has one.
        repeats: The contenders take turns this often, and the median counts.
        spu_python: The interpreter of an environment with `spu`. None leaves SPU out.
        command: Whether to time `vgmm simulate` with no arguments.
    """

    shapes: list[str] = field(default_factory=lambda: ["17520x30x4", "1000x240x5"])
    iterations: int = 3
    whole_iterations: int = 30
    repeats: int = 3
    spu_python: str | None = None
    command: bool = True


def rows(job: Job) -> Iterator[Row]:
    if job.settings.data.owners:
        raise InputError("The shapes have one farm on each node. Leave out data.owners.")
    warnings.simplefilter("ignore", UserWarning)  # The fits stop early, and one is not private.
    for number, shape in enumerate(job.options.shapes):
        parts, components = _parts(shape, job.settings)
        # Left open, the ridge of plain arrays would not be the one that scikit-learn and SPU get.
        ridge = float(job.settings.model.reg_covar)
        model = replace(job.settings.model, n_components=components, tol=0.0, reg_covar=ridge)
        options = replace(job.options, whole_iterations=0) if number else job.options
        for measure, contender, value in _contest(
            parts, replace(job.settings, model=model), options
        ):
            yield {"shape": shape, "measure": measure, "contender": contender, "value": value}
    if job.options.command:
        seconds = median(_command_seconds() for _ in range(job.options.repeats))
        yield {"shape": "default", "measure": COMMAND, "contender": BLIND, "value": seconds}


def _contest(
    parts: dict[str, Floats], settings: Settings, options: Options
) -> Iterator[tuple[str, str, float]]:
    pooled, model = np.hstack(list(parts.values())), settings.model
    same = {"tol": 0, "reg_covar": model.reg_covar, "random_state": model.seed}

    def plain(iterations: int) -> GaussianMixture:
        return GaussianMixture(model.n_components, max_iter=iterations, **same)

    def private(contender: str) -> Settings:
        trusts = contender != SHARES
        name = contender if trusts else BLIND
        return replace(
            settings,
            model=replace(model, max_iter=options.iterations, kmeans_rounds=1),
            protocol=replace(settings.protocol, name=name, trust_coordinator=trusts),
            runtime=replace(settings.runtime, workers=1),
        )

    whole = VerticalGaussianMixture(model.n_components, max_iter=options.whole_iterations, **same)

    def plain_wall(threads: int | None) -> float:
        """At these sizes more threads can slow it down, so it gets the better of one and all."""
        with threadpool_limits(threads):
            return timed(time.perf_counter, lambda: plain(whole.max_iter).fit(pooled))

    start = plain(1).fit(pooled)
    for _ in range(options.repeats):
        with threadpool_limits(1):
            short, long = (
                timed(time.process_time, lambda n=n: plain(n).fit(pooled)) for n in (1, 21)
            )
        yield CPU, PLAIN, (long - short) / 20
        for contender in (BLIND, SHARES, PAPER):
            for measure, value in _per_node(parts, private(contender)).items():
                yield measure, contender, value
        if options.spu_python:
            found = _on_spu(options.spu_python, pooled, start)
            yield CPU, SPU, found["seconds"]
            yield "largest relative error", SPU, found["error"]
        if whole.max_iter:
            yield WALL, PLAIN, min(plain_wall(threads) for threads in (1, None))
            yield WALL, BLIND, timed(time.perf_counter, lambda: whole.fit(list(parts.values())))
    for contender in (BLIND, SHARES):
        yield MEMORY, contender, node_megabytes(parts, private(contender))


def _parts(shape: str, settings: Settings) -> tuple[dict[str, Floats], int]:
    """Each synthetic farm's output per unit, cut into rows of consecutive hours."""
    farms = settings.data.farms or DEFAULT_FARMS
    sizes = [int(each) if each.isdecimal() else 0 for each in shape.split("x")]
    if len(sizes) != 3 or not all(sizes) or sizes[1] % farms:
        raise InputError(
            f"{shape!r} is not a shape. Write 1000x240x5, with columns that {farms} farms share."
        )
    count, own = sizes[0], sizes[1] // farms
    fleet = (synthetic_farm(k, -(-count * own // 24), settings.model.seed) for k in range(farms))
    return {f.name: f.power[: count * own].reshape(count, own) / f.capacity for f in fleet}, sizes[
        2
    ]


def _per_node(parts: dict[str, Floats], settings: Settings) -> dict[str, float]:
    """The mean node's CPU seconds and megabytes, up plus down, and an iteration's exchanges."""
    clock, sent = RoundClock(), []

    def on_round(done: object) -> None:
        clock(done)
        traffic = strategy.traffic()
        total = sum(sum(each.values()) for each in traffic["bytes"].values())
        sent.append((total, traffic["exchanges"]))

    with TemporaryDirectory() as work:
        nodes = SimulatedNodes(Path(work), {n: ArrayHolding(x) for n, x in parts.items()}, settings)
        count = len(nodes.names)
        strategy = VerticalGMMStrategy(
            settings, nodes=count, on_round=on_round, on_warning=len, on_notice=len
        )
        with nodes.grid() as grid:
            strategy.start(grid)
    total, exchanges = np.subtract(sent[-1], sent[-2]).tolist()
    return {CPU: clock.iteration().nodes / count, BYTES: total / count / 1e6, EXCHANGES: exchanges}


def _on_spu(python: str, pooled: Floats, fitted: GaussianMixture) -> dict[str, float]:
    z = np.column_stack([np.ones(len(pooled)), pooled])
    forms = quadratic_forms(Mixture(fitted.weights_, fitted.means_, fitted.covariances_))
    moments = np.stack([(weights * z.T) @ z for weights in fitted.predict_proba(pooled).T])
    with TemporaryDirectory() as work:
        np.savez(path := Path(work) / "input.npz", z=z, forms=forms, moments=moments)
        command = [python, "-P", str(Path(__file__).with_name("speed_spu.py")), str(path)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=3600)
    if done.returncode:
        raise InputError(f"SPU did not run. Install spu==0.9.5 for {python}.\n{done.stderr[-500:]}")
    return json.loads(done.stdout.splitlines()[-1])


def _command_seconds() -> float:
    command = [
        sys.executable,
        "-c",
        "from flwr_vertical_gmm.cli.main import main; main()",
        "simulate",
    ]
    with TemporaryDirectory() as empty:
        options = {"cwd": empty, "capture_output": True, "check": True, "timeout": 3600}
        return timed(time.perf_counter, lambda: subprocess.run(command, **options))


def table(rows: pd.DataFrame) -> pd.DataFrame:
    keys = ["job", "shape", "measure"]
    found = rows.groupby([*keys, "contender"], sort=False)["value"].median().reset_index()
    for ours in (BLIND, SHARES):
        own = found[found["contender"] == ours].set_index(keys)["value"]
        ratios = own.reindex(pd.MultiIndex.from_frame(found[keys])).to_numpy() / found["value"]
        found[f"{ours} / this"] = ratios.where(found["contender"] != ours)
    found["order"] = found.groupby(keys, sort=False).ngroup()
    unused = ["order", "job"] if rows["job"].nunique() == 1 else ["order"]
    return found.sort_values("order", kind="stable").drop(columns=unused)


def figure(rows: pd.DataFrame) -> Figure:
    times = (
        rows[rows["measure"] == CPU].groupby(["shape", "contender"], sort=False)["value"].median()
    )
    shapes = times.index.unique("shape")
    drawing = Figure(figsize=(9, 2.6), layout="constrained")
    for axes, shape in zip(drawing.subplots(1, len(shapes), squeeze=False)[0], shapes, strict=True):
        seconds = times[shape]
        colours = ["#08519c" if name in (BLIND, SHARES) else "#9ecae1" for name in seconds.index]
        bars = axes.barh(seconds.index, seconds, color=colours, log=True)
        axes.bar_label(bars, fmt="%.3g", padding=3)
        axes.set(title=shape, xlabel=CPU, xmargin=0.2)
        axes.invert_yaxis()
    return drawing


EXPERIMENT = Experiment("speed", rows, table, figure, Options)

if __name__ == "__main__":
    EXPERIMENT.main()
