"""The page, from a simulation's folder or from farms' scores."""

from collections.abc import Sequence
from pathlib import Path

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.server.summary import SUMMARY, Summary
from flwr_vertical_gmm.files import write_atomically
from flwr_vertical_gmm.forecasting.contributions import Contributions, contributions
from flwr_vertical_gmm.forecasting.scoring.scorecard import FILE_NAME, Gain, Scorecard
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.report import findings
from flwr_vertical_gmm.settings.layout import iso


def write_report(run_folder: str | Path) -> Path:
    """Make `report.html` in a simulation's folder, and return its path."""
    summary, cards = read_run(Path(run_folder))
    path = Path(run_folder) / "report.html"
    write_atomically(path, render(cards, summary, read_contributions(Path(run_folder))))
    return path


def read_run(folder: Path) -> tuple[Summary, list[Scorecard]]:
    """The summary, and the scores of its farms in its order."""
    if not (path := folder / SUMMARY).is_file():
        raise InputError(f"There is no {path}. Give a folder that vgmm simulate has written.")
    summary = Summary.load(folder)
    cards = map(Scorecard.load, sorted(folder.glob(f"farms/*/{FILE_NAME}")))
    by_name = {card.name: card for card in cards}
    if absent := [name for name in summary.farms if name not in by_name]:
        raise InputError(
            f"{folder} holds no scores of the farm {absent[0]!r}. Run vgmm simulate to its end."
        )
    return summary, [by_name[name] for name in summary.farms]


def read_contributions(folder: Path) -> Contributions | None:
    """Who helps whom, from any farm's copy of the model. None if the folder has none."""
    path = min(folder.glob("farms/*/model.npz"), default=None)
    return None if path is None else contributions(FarmModel.load(path))


def render(
    cards: Sequence[Scorecard],
    summary: Summary | None = None,
    help_given: Contributions | None = None,
) -> str:
    """The page. A deployed farm has no summary, and so no convergence or traffic."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    from flwr_vertical_gmm.report import charts

    pages = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters.update(
        percent=lambda share, digits=1: f"{100 * share:.{digits}f}",
        count=lambda number: f"{number:,}",
        day=lambda time: iso(time)[:10],
        lead_time=findings.lead_time,
        mean_gain=findings.mean_gain,
    )
    gains = [card.overall.over_own_fleet for card in cards if card.overall]
    owners = findings.by_owner(cards)
    return pages.get_template("page.html").render(
        cards=cards,
        scored=[card for card in cards if card.overall],
        summary=summary,
        headline=findings.headline(cards, summary),
        horizons=findings.shown_horizons(cards),
        help=help_given and help_given.in_order(list(owners)),
        owners=owners,
        grouped=findings.has_sisters(cards),
        axis=_Axis(gains),
        charts=charts,
    )


class _Axis:
    """Places a gain along the bars, in percent of their width. Zero is always in view."""

    def __init__(self, gains: Sequence[Gain]) -> None:
        ends = [(g.share or 0) + side * (g.margin or 0) for g in gains for side in (-1, 1)]
        self._low, self._high = min([0.0, *ends]), max([1e-3, *ends])

    def __call__(self, share: float) -> float:
        return round(3 + 94 * (share - self._low) / (self._high - self._low), 2)
