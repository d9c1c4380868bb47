"""The synthetic fleet as files, for the commands that read a user's own."""

from collections.abc import Sequence
from pathlib import Path

from flwr_vertical_gmm.data.clean_table import clean_table, csv_line
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.files import write_atomically


def write_fleet(farms: Sequence[FarmData], out: Path) -> list[Path]:
    """Write a table of all farms, their capacities, and a file for each farm's own node."""
    capacities = [("farm", "capacity_mw"), *((f.name, f"{f.capacity:g}") for f in farms)]
    contents = {
        out / "hourly.csv": clean_table(farms),
        out / "capacities.csv": map(csv_line, capacities),
        **{out / "farms" / f"{farm.name}.csv": clean_table([farm]) for farm in farms},
    }
    if taken := [path for path in (*contents, out / "farms") if path.exists()]:
        raise InputError(f"{taken[0]} exists. Give --out another folder.")
    for path, lines in contents.items():
        write_atomically(path, "".join(lines))
    return list(contents)
