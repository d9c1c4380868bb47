"""What the farms' scores say together, for the page and for the terminal."""

from collections.abc import Sequence
from statistics import fmean

from flwr_vertical_gmm.federation.server.summary import Summary
from flwr_vertical_gmm.forecasting.scoring.scorecard import Scorecard

_MOST_COLUMNS = 4


def headline(cards: Sequence[Scorecard], summary: Summary | None) -> str:
    return ("Synthetic fleet: " if summary and summary.synthetic else "") + _finding(cards)


def _finding(cards: Sequence[Scorecard]) -> str:
    gains = [card.overall.over_alone for card in cards if card.overall]
    shares = [gain.share for gain in gains if gain.share is not None]
    if not gains:
        return "No forecast has an outcome yet, so there is nothing to score."
    if not shares:
        return "The forecasts made alone have no error, so joining has nothing to improve."
    mean, verdicts = fmean(shares), [gain.verdict for gain in gains]
    change = (
        f"Joining {'cuts' if mean >= 0 else 'raises'} forecast error by {100 * abs(mean):.1f} %"
    )
    if len(cards) == 1:
        doubt = "within" if verdicts == ["unclear"] else "beyond"
        return f"{change}, which is {doubt} the margin of error."
    better, worse = verdicts.count("better"), verdicts.count("worse")
    return (
        f"{change} on average. Of {len(cards)} farms, {better} clearly gain{'s' * (better == 1)} "
        f"and {worse or 'none'} clearly lose{'s' * (worse < 2)}."
    )


def all_horizons(cards: Sequence[Scorecard]) -> list[int]:
    return sorted({horizon for card in cards for horizon in card.horizons})


def shown_horizons(cards: Sequence[Scorecard], most: int = _MOST_COLUMNS) -> list[int]:
    """As many horizons as a table has room for, from the first to the last."""
    every = all_horizons(cards)
    if len(every) <= most:
        return every
    return [every[place * (len(every) - 1) // (most - 1)] for place in range(most)]


def lead_time(seconds: int) -> str:
    return (
        f"{seconds / 3600:g} h"
        if seconds >= 3600 and seconds % 1800 == 0
        else f"{seconds / 60:g} min"
    )
