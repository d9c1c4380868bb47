"""`vgmm read`: how a file was understood, or its clean table."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer
from rich.table import Table

from flwr_vertical_gmm.cli import console, reading_options
from flwr_vertical_gmm.notices import Suspicion
from flwr_vertical_gmm.settings.layout import iso

if TYPE_CHECKING:
    from flwr_vertical_gmm.data.farm import FarmData
    from flwr_vertical_gmm.data.fleet import Fleet


def read(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A table, or a folder or quoted pattern of them.")
    ],
    time: reading_options.Time = None,
    power: reading_options.Power = None,
    farm: reading_options.Farm = None,
    timezone: reading_options.Timezone = None,
    unit: reading_options.Unit = None,
    capacities: reading_options.Capacities = None,
    read: reading_options.Read = None,
    csv: Annotated[
        bool, typer.Option("--csv", help="Print only a table of UTC interval starts and MW.")
    ] = False,
) -> None:
    """Show how a production file is understood: columns, zone, step, span, unit and gaps."""
    from flwr_vertical_gmm.data.fleet import load_fleet
    from flwr_vertical_gmm.data.options import parse_read_options
    from flwr_vertical_gmm.data.writing import clean_table

    items = reading_options.read_items(
        read, time=time, power=power, farm=farm, timezone=timezone, unit=unit
    )
    fleet = load_fleet(file, capacities, *parse_read_options(items))
    for text in fleet.notices:
        if csv or not isinstance(text, Suspicion):  # The summary lists those.
            console.notice(text)
    if csv:
        # Bytes, so that the table is UTF-8 with line feeds under any locale.
        sys.stdout.buffer.writelines(part.encode() for part in clean_table(fleet.farms))
        sys.stdout.buffer.flush()
    else:
        _show(fleet)


def _show(fleet: "Fleet") -> None:
    from flwr_vertical_gmm.data.time.zones import duration

    for table in fleet.tables:
        _line(table.source, "bold")
        for heading, fact in table.facts.items():
            _line(f"  {heading + ':':<16}{fact}")
    times, step = fleet.farms[0].times, fleet.farms[0].step
    _line(
        f"\nSpan: {iso(times[0])} to {iso(times[-1] + step)}, "
        f"{len(times):,} intervals of {duration(step)}\n"
    )
    summary = Table(box=None, pad_edge=False)
    summary.add_column("Farm", overflow="fold")
    for heading in ("Unit", "Capacity", "Min", "Mean", "Max", "Missing"):
        summary.add_column(heading, justify="right", overflow="fold")
    for farm in fleet.farms:
        summary.add_row(console.printable(farm.name), *_figures(farm))
    console.output.print(summary)
    gaps = [f"{farm.name}: {text}" for farm in fleet.farms for text in _gaps(farm)]
    suspicious = [text for text in fleet.notices if isinstance(text, Suspicion)]
    for heading, lines in (("Gaps", gaps), ("Suspicious", suspicious)):
        _line("\n  ".join([f"\n{heading}:", *lines]) if lines else f"\n{heading}: none")
    for farm in fleet.farms:
        if farm.excluded is not None:
            _line(f"Excluded for {farm.name}: {farm.excluded.sum():,} intervals")
        for since, capacity in farm.capacity_changes:
            _line(f"Capacity of {farm.name} from {iso(since)}: {capacity:,.2f} {farm.unit}")


def _line(text: str, style: str | None = None) -> None:
    console.output.print(console.printable(text), style=style, soft_wrap=True)


def _figures(farm: "FarmData") -> list[str]:
    import numpy as np

    known = farm.power[~np.isnan(farm.power)]
    spread = [known.min(), known.mean(), known.max()] if len(known) else [None] * 3
    amounts = ["-" if each is None else f"{each:,.2f}" for each in (farm.capacity, *spread)]
    return [farm.unit, *amounts, f"{len(farm.power) - len(known):,}"]


def _gaps(farm: "FarmData") -> list[str]:
    import numpy as np

    from flwr_vertical_gmm.data.time.steps import runs
    from flwr_vertical_gmm.data.time.zones import duration

    starts, lengths = runs(np.isnan(farm.power))
    if not len(starts):
        return []
    longest = int(lengths.argmax())
    more = f", the longest of {len(starts):,} gaps" if len(starts) > 1 else ""
    length = duration(int(lengths[longest]) * farm.step)
    return [f"{length} from {iso(farm.times[starts[longest]])}{more}"]
