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
from pathlib import Path

import numpy as np
import pandas as pd

from flwr_vertical_gmm.data.fleet import load_fleet
from flwr_vertical_gmm.data.options import ReadOptions

READERS = {
    "pandas": lambda path: pd.read_csv(path, index_col=0, parse_dates=True),
    "clean": load_fleet,
    "untidy": lambda path: load_fleet(path, options=ReadOptions(timezone="Europe/Vienna")),
}


def write(table: pd.DataFrame, rows: int, form: str, path: Path) -> None:
    """Repeat the table's values over `rows` quarter hours."""
    times = pd.date_range("2015-01-01", periods=rows, freq="15min", tz="UTC", name="timestamp")
    frame = table.iloc[np.arange(rows) % len(table)].set_axis(times)
    if form == "untidy":
        local = frame.tz_convert("Europe/Vienna")
        text = local.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M")
        path.write_text(f"Production report\n\n{text}End of report\n", encoding="utf-16")
    else:
        frame.to_csv(path, date_format="%Y-%m-%dT%H:%MZ")


def resident_megabytes(field: str) -> float:
    found = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(found[1]) / 1024 if found else float("nan")


def measure_here(form: str, small: str, path: str) -> None:
    READERS[form](small)
    memory, start = resident_megabytes("VmRSS"), time.process_time()
    READERS[form](path)
    print(json.dumps([time.process_time() - start, resident_megabytes("VmHWM") - memory]))


def measure(table: pd.DataFrame, rows: int, form: str, repeats: int) -> tuple[float, float]:
    """The median CPU seconds and megabytes."""
    with tempfile.TemporaryDirectory() as folder:
        small, path = Path(folder, "small.csv"), Path(folder, "table.csv")
        write(table, 2_000, form, small)
        write(table, rows, form, path)
        command = [sys.executable, __file__, str(path), "--child", form, str(small)]
        runs = [json.loads(subprocess.check_output(command, timeout=600)) for _ in range(repeats)]
    seconds, megabytes = np.median(runs, axis=0)
    return seconds, megabytes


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
    print("| Rows | Reading | CPU s | Over pandas | Memory MB | Over pandas |")
    print("|---:|---|---:|---:|---:|---:|")
    for rows in (len(table), 10 * len(table)):
        costs = {form: measure(table, rows, form, arguments.repeats) for form in READERS}
        for form, (seconds, megabytes) in costs.items():
            time_ratio, memory_ratio = np.divide((seconds, megabytes), costs["pandas"])
            print(
                f"| {rows:,} | {form} | {seconds:.2f} | {time_ratio:.1f} "
                f"| {megabytes:.0f} | {memory_ratio:.1f} |"
            )


if __name__ == "__main__":
    main()
