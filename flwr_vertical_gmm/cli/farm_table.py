"""The short table that ends a simulation: what each farm gains by joining."""

from pathlib import Path

from rich import box
from rich.table import Table
from rich.text import Text

from flwr_vertical_gmm.cli import console

_STYLES = {"better": "green", "worse": "red", "unclear": ""}


def print_farm_table(run_folder: str | Path) -> None:
    from flwr_vertical_gmm.report.findings import headline
    from flwr_vertical_gmm.report.page import read_run

    summary, cards = read_run(Path(run_folder))
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column("Synthetic farm" if summary.synthetic else "Farm", overflow="fold")
    for title in (
        "Loss\nalone",
        "Loss\njoined",
        "Gain by\njoining",
        "Gain over\npersistence",
        "Within\n5-95 %",
    ):
        table.add_column(title, justify="right", no_wrap=True)
    for card in cards:
        name = Text(console.printable(card.name).replace("\n", "\\n"))
        if (scores := card.overall) is None:
            table.add_row(name, *["n/a"] * 5)
            continue
        table.add_row(
            name,
            f"{100 * scores.alone.pinball:.2f}",
            f"{100 * scores.joint.pinball:.2f}",
            Text(_plain(str(scores.over_alone)), _STYLES[scores.over_alone.verdict]),
            _plain(str(scores.over_persistence)),
            f"{100 * scores.joint.coverage:.1f} %",
        )
    console.output.print(table)
    console.output.print("Pinball loss over all horizons, in % of capacity. Margins are at 95 %.")
    console.output.print(headline(cards, summary), style="bold", soft_wrap=True)


def _plain(text: str) -> str:
    """Not every terminal can show the sign for plus or minus."""
    return text.replace("±", "+-") if console.output.options.ascii_only else text
