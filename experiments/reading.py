"""The reader's CPU time and memory beside `pandas.read_csv`, on a table and on ten times it.

    python experiments/reading.py nz/hourly.csv

Each reading runs in a process of its own, after a small one that loads the code. Memory is the
rise of that process's peak resident size, which needs Linux.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.data.fleet import load_fleet
from flwr_vertical_gmm.data.options import ReadOptions

READERS = {
    "pandas": lambda path: pd.read_csv(path, index_col=0, parse_dates=True),
    "vgmm": lambda path: load_fleet(path, options=ReadOptions(timezone="UTC")),
    "vgmm local": lambda path: load_fleet(path, options=ReadOptions(timezone="Europe/Vienna")),
}
# A file's form, its reader, and the form that pandas reads for comparison. pandas is several
# times faster on times with no zone, so both kinds of clean file are measured.
CASES = [
    ("clean, UTC", "vgmm", "clean, UTC"),
    ("clean, no zone", "vgmm", "clean, no zone"),
    ("untidy", "vgmm local", "clean, no zone"),
]


def write(table: pd.DataFrame, rows: int, form: str, path: Path) -> None:
    """Repeat the table's values over `rows` quarter hours."""
    times = pd.date_range("2015-01-01", periods=rows, freq="15min", tz="UTC", name="timestamp")
    frame = table.iloc[np.arange(rows) % len(table)].set_axis(times)
    if form == "untidy":
        local = frame.tz_convert("Europe/Vienna")
        text = local.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M")
        path.write_text(f"Production report\n\n{text}End of report\n", encoding="utf-16")
    else:
        frame.to_csv(path, date_format="%Y-%m-%dT%H:%M" + "Z" * form.endswith("UTC"))


def resident_megabytes(field: str) -> float:
    found = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(found[1]) / 1024 if found else float("nan")


def measure_here(reader: str, small: str, path: str) -> None:
    READERS[reader](small)
    memory, start = resident_megabytes("VmRSS"), time.process_time()
    READERS[reader](path)
    print(json.dumps([time.process_time() - start, resident_megabytes("VmHWM") - memory]))


def measure(table: pd.DataFrame, rows: int, form: str, reader: str, repeats: int) -> Floats:
    """The median CPU seconds and megabytes."""
    with tempfile.TemporaryDirectory() as folder:
        small, path = Path(folder, "small.csv"), Path(folder, "table.csv")
        write(table, 2_000, form, small)
        write(table, rows, form, path)
        command = [sys.executable, __file__, str(path), "--child", reader, str(small)]
        runs = [json.loads(subprocess.check_output(command, timeout=600)) for _ in range(repeats)]
    return np.asarray(np.median(runs, axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", help="a clean table, such as hourly.csv from `vgmm data nz`")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        measure_here(*arguments.child, arguments.table)
        return
    table = pd.read_csv(arguments.table, index_col=0)
    print("| Rows | File | CPU s | Times pandas | Memory MB | Times pandas |")
    print("|---:|---|---:|---:|---:|---:|")
    for rows in (len(table), 10 * len(table)):
        cost = cache(partial(measure, table, rows, repeats=arguments.repeats))
        for form, reader, compared in CASES:
            ours = cost(form, reader)
            ratio = ours / cost(compared, "pandas")
            figures = f"{ours[0]:.2f} | {ratio[0]:.1f} | {ours[1]:.0f} | {ratio[1]:.1f}"
            print(f"| {rows:,} | {form} | {figures} |")


if __name__ == "__main__":
    main()
