"""The page, from a simulation's folder or from farms' scores."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.node.client import PORTFOLIOS_FOLDER
from flwr_vertical_gmm.federation.policy import Policy
from flwr_vertical_gmm.federation.server.summary import SUMMARY, Summary
from flwr_vertical_gmm.files import write_atomically
from flwr_vertical_gmm.forecasting.contributions import Contributions, contributions
from flwr_vertical_gmm.forecasting.scoring.scorecard import FILE_NAME, Gain, Scorecard, TotalCard
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.blind.leaning import Exposure
from flwr_vertical_gmm.report import costs, findings
from flwr_vertical_gmm.settings import ProtocolSettings
from flwr_vertical_gmm.settings.layout import iso


def write_report(run_folder: str | Path) -> Path:
    """Make `report.html` in a simulation's folder, and return its path."""
    path = Path(run_folder) / "report.html"
    write_atomically(path, page_of_run(Path(run_folder)))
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


def read_totals(folder: Path) -> list[TotalCard]:
    """Those of a simulation's portfolios that have outcomes, the largest first."""
    totals = map(TotalCard.load, sorted(folder.glob(f"{PORTFOLIOS_FOLDER}/*/{FILE_NAME}")))
    return sorted((each for each in totals if each.overall), key=lambda each: -len(each.weights))


def page_of_run(folder: Path) -> str:
    (summary, cards), totals = read_run(folder), read_totals(folder)
    models = map(FarmModel.load, sorted(folder.glob("farms/*/model.npz")))
    of_owner = {model.owners[model.name]: model for model in models}
    if not of_owner:
        return render(cards, summary, totals=totals)
    protocol = ProtocolSettings(**summary.settings.get("protocol", {}))
    noise = protocol_named(protocol.name).forecast_noise(protocol)
    # A run of release 0.2 had no guard.
    policy = Policy(min_error_left=summary.settings.get("data", {}).get("min_error_left", 0))
    shown = {
        k: policy.exposures(of_owner[k], noise) for k in findings.by_owner(cards) if k in of_owner
    }
    help_given = contributions(next(iter(of_owner.values())))
    return render(
        cards, summary, help_given, {k: each for k, each in shown.items() if each}, totals
    )


def render(
    cards: Sequence[Scorecard],
    summary: Summary | None = None,
    help_given: Contributions | None = None,
    exposures: Mapping[str, Sequence[Exposure]] | None = None,
    totals: Sequence[TotalCard] = (),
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
        zip=zip,
    )
    gains = [card.overall.over_own_fleet for card in cards if card.overall]
    owners = findings.by_owner(cards)
    return pages.get_template("page.html").render(
        cards=cards,
        scored=[card for card in cards if card.overall],
        summary=summary,
        headline=findings.headline(cards, summary),
        further=list(findings.further(cards, totals)),
        totals=totals,
        bills=costs.bills(cards, totals, findings.leads(cards)),
        paths=findings.scenario_scores(cards, totals),
        horizons=findings.shown_horizons(cards),
        help=help_given and help_given.in_order(list(owners)),
        exposures=exposures,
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
