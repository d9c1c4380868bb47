"""The page's charts, as SVG images. No farm's name is drawn: the page writes those as text."""

import io
from base64 import b64encode
from collections.abc import Sequence
from datetime import UTC
from itertools import groupby

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from flwr_vertical_gmm.federation.server.outcome import Round
from flwr_vertical_gmm.forecasting.forecast_file import LEVELS
from flwr_vertical_gmm.forecasting.scoring.scorecard import Excerpt, Scorecard, TotalCard
from flwr_vertical_gmm.report.findings import all_horizons, has_sisters

_JOINT, _INK, _FAINT = "#1769aa", "#1c2530", "#d9dee4"
_METHODS = {
    "joint": ("Joined", _JOINT, "o-"),
    "own_fleet": ("Own fleet", "#2e7d4f", "D-."),
    "alone": ("Alone", "#c96a00", "s--"),
    "persistence": ("Persistence", "#6b7580", "^:"),
}
_WIDTH = 5.6
_BANDS = (0, 4, 7)  # From 5, 25 and 40 % to their mirror images.


def fan(card: Scorecard | TotalCard, excerpt: Excerpt, width: float = _WIDTH) -> str:
    axes = _axes(size=(width, 2.2), left=0.11 * _WIDTH / width, bottom=0.2)
    times = (excerpt.start + card.step * np.arange(len(excerpt.outcomes))).astype("datetime64[s]")
    quantiles = np.array(excerpt.quantiles, dtype=np.float64).T
    for band in _BANDS:
        axes.fill_between(
            times, quantiles[band], quantiles[-1 - band], color=_JOINT, alpha=0.22, lw=0
        )
    axes.plot(times, np.array(excerpt.outcomes, dtype=np.float64), color=_INK, lw=1.1)
    axes.set_ylim(-0.02 * card.capacity, 1.04 * card.capacity)
    axes.margins(x=0)
    days = AutoDateLocator(UTC, minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(days)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(days, UTC))  # type: ignore[no-untyped-call]
    return _image(axes)


def reliability(cards: Sequence[Scorecard]) -> str:
    axes = _axes("Quantile, %", "Outcomes below it, %")
    axes.plot([0, 100], [0, 100], color=_INK, lw=0.7)
    for method, (label, colour, style) in _methods(cards).items():
        shares = 100 * np.array(
            [getattr(card.overall, method).reliability for card in cards if card.overall]
        )
        axes.plot(100 * LEVELS, shares.mean(axis=0), style, color=colour, label=label, ms=3, lw=1)
        if method == "joint":
            lowest, highest = shares.min(axis=0), shares.max(axis=0)
            axes.fill_between(100 * LEVELS, lowest, highest, color=colour, alpha=0.18, lw=0)
    axes.legend(frameon=False)
    return _image(axes)


def skill(cards: Sequence[Scorecard]) -> str:
    axes, horizons = _axes("Hours ahead", "Pinball loss, % of persistence's"), all_horizons(cards)

    def losses(method: str) -> np.ndarray:
        found = ([card.horizons[h] for card in cards if h in card.horizons] for h in horizons)
        return np.array([np.mean([getattr(each, method).pinball for each in row]) for row in found])

    hours, reference = np.array(horizons) * cards[0].step / 3600, losses("persistence")
    for method, (label, colour, style) in _methods(cards).items():
        relative = 100 * losses(method) / np.where(reference > 0, reference, np.nan)
        axes.plot(hours, relative, style, color=colour, label=label, ms=4, lw=1.3)
    axes.set_xlim(left=0)
    axes.legend(frameon=False)
    return _image(axes)


def convergence(rounds: Sequence[Round]) -> str:
    axes = _axes("Round", "Log-likelihood per row")
    # Each start, and each number of components, is a climb of its own.
    for _, climb in groupby(rounds, lambda each: (each.components, each.attempt)):
        points = np.array([(each.round, each.log_likelihood) for each in climb], dtype=np.float64)
        axes.plot(*points.T, "o-", color=_JOINT, ms=3, lw=1.3)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    # A fit that starts converged would otherwise show its rounding errors as a cliff.
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, high - 0.05), max(high, low + 0.05))
    axes.ticklabel_format(axis="y", useOffset=False)
    return _image(axes)


def _methods(cards: Sequence[Scorecard]) -> dict[str, tuple[str, str, str]]:
    return {k: look for k, look in _METHODS.items() if k != "own_fleet" or has_sisters(cards)}


def _axes(
    across: str = "",
    up: str = "",
    *,
    size: tuple[float, float] = (_WIDTH, 3.4),
    left: float = 0.14,
    bottom: float = 0.15,
) -> Axes:
    axes = Figure(size).add_axes((left, bottom, 0.97 - left, 0.96 - bottom))
    axes.set(xlabel=across, ylabel=up, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color=_FAINT, lw=0.6)
    axes.tick_params(labelsize=9)
    return axes


def _image(axes: Axes) -> str:
    """A `data:` address. As an image, a chart can run no script and shares no ids with another."""
    file, figure = io.BytesIO(), axes.figure
    assert isinstance(figure, Figure)
    with rc_context({"svg.hashsalt": "vgmm"}):
        figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{b64encode(file.getvalue()).decode()}"
