"""Gather the jobs of a sweep into a table, a figure and one file of rows.

python -m experiments.gather multirun/equivalence/20260101-120000
"""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.experiment import ROWS, Experiment
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.files import atomic_writer, write_atomically
from flwr_vertical_gmm.settings import Settings

ALL_ROWS, TABLE, FIGURE = "gathered.csv", "table.md", "figure.png"
_GROUPS = tuple(f"{group}." for group in (*vars(Settings()), "options"))


def gather(folders: Sequence[Path], out: Path) -> str:
    """Write the three files into `out`, and return the table."""
    rows = read_rows(folders)
    names = sorted(rows["experiment"].unique())
    if len(names) > 1:
        raise InputError(f"These rows come from {' and '.join(names)}. Gather one at a time.")
    experiment: Experiment = import_module(f"experiments.{names[0]}").EXPERIMENT
    table = markdown(experiment.table(rows.copy()))
    write_atomically(out / ALL_ROWS, rows.to_csv(index=False))
    write_atomically(out / TABLE, table)
    with atomic_writer(out / FIGURE) as file:
        experiment.figure(rows.copy()).savefig(file, format="png", dpi=120)
    return table


def read_rows(folders: Sequence[Path]) -> pd.DataFrame:
    """All jobs' rows, in the order of the sweep. `job` tells the jobs apart."""
    files: dict[Path, None] = {}
    for folder in folders:
        found = sorted(folder.resolve().rglob(ROWS), key=lambda path: (len(str(path)), path))
        if not found:
            raise InputError(f"There is no {ROWS} in {folder}. Give the folder of a run or sweep.")
        files |= dict.fromkeys(found)
        for config in sorted(folder.rglob(".hydra")):
            if not (config.parent / ROWS).exists():
                print(f"Warning: the job in {config.parent} has no rows.", file=sys.stderr)
    jobs = [_job_rows(path) for path in files]
    labels = _labels(jobs)
    labelled = [job.assign(job=label) for job, label in zip(jobs, labels, strict=True)]
    return pd.concat(labelled, ignore_index=True)


def markdown(table: pd.DataFrame) -> str:
    """A named index becomes the first columns. Numbers keep three digits; a text stays as it is."""
    table = table.reset_index(drop=not any(table.index.names))
    lines: list[Sequence[Any]] = [
        list(table),
        ["---"] * table.shape[1],
        *table.itertuples(index=False),
    ]
    return "".join(f"| {' | '.join(map(_cell, line))} |\n" for line in lines)


def _cell(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:.3g}"
    return str(value).replace("|", "\\|")


def _job_rows(path: Path) -> pd.DataFrame:
    try:
        rows = pd.read_csv(path, keep_default_na=False, na_values=[""])
    except ValueError:
        rows = pd.DataFrame()
    if rows.empty or "experiment" not in rows:
        raise InputError(f"{path} holds no experiment's rows. Run that job again, or remove it.")
    return rows


def _labels(jobs: Sequence[pd.DataFrame]) -> list[str]:
    """The protocol, then each setting that varies. Repeats of a job are numbered."""
    firsts = [job.head(1).astype(object).iloc[0].dropna() for job in jobs]
    settings = [{key: row[key] for key in row.index if key.startswith(_GROUPS)} for row in firsts]
    keys = dict.fromkeys(key for each in settings for key in each if key != "protocol.name")
    varied = [key for key in keys if len({each.get(key) for each in settings}) > 1]
    labels = [
        ", ".join([each["protocol.name"], *(f"{_short(key)}={each.get(key)}" for key in varied)])
        for each in settings
    ]
    return [
        label if labels.count(label) == 1 else f"{label} ({labels[: place + 1].count(label)})"
        for place, label in enumerate(labels)
    ]


def _short(key: str) -> str:
    group, _, name = key.partition(".")
    return group if name == "name" else name


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.gather", description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, help="runs or sweeps of one experiment")
    parser.add_argument("--out", type=Path, help="where to write; by default the first folder")
    arguments = parser.parse_args()
    out = arguments.out or arguments.folders[0]
    try:
        print(gather(arguments.folders, out))
    except (InputError, OSError) as error:
        sys.exit(f"Error: {error}")
    print(f"Written to {out}: {TABLE}, {FIGURE} and {ALL_ROWS}")


if __name__ == "__main__":
    main()
