"""What the farms' scores say together, for the page and for the terminal."""

from collections.abc import Sequence
from statistics import fmean

from flwr_vertical_gmm.federation.server.summary import Summary
from flwr_vertical_gmm.forecasting.scoring.scorecard import Gain, Scorecard

_MOST_COLUMNS = 4


def headline(cards: Sequence[Scorecard], summary: Summary | None) -> str:
    text = ("Synthetic fleet: " if summary and summary.synthetic else "") + _finding(cards)
    if has_sisters(cards) and (alone := mean_gain(cards, "alone")).share is not None:
        text += f" The gain over each farm alone is {alone}."
    return text


def _finding(cards: Sequence[Scorecard]) -> str:
    gains = [card.overall.over_own_fleet for card in cards if card.overall]
    if not gains:
        return "No forecast has an outcome yet, so there is nothing to score."
    if (mean := mean_gain(cards, "own_fleet").share) is None:
        return "The forecasts made alone have no error, so joining has nothing to improve."
    verdicts = [gain.verdict for gain in gains]
    change = f"{'cuts' if mean >= 0 else 'raises'} forecast error by {100 * abs(mean):.1f} %"
    if has_sisters(cards):
        change = f"Compared with pooling an owner's own farms, joining {change}"
    else:
        change = f"Joining {change}"
    if len(cards) == 1:
        doubt = "within" if verdicts == ["unclear"] else "beyond"
        return f"{change}, which is {doubt} the margin of error."
    better, worse = verdicts.count("better"), verdicts.count("worse")
    gain = f"{better or 'none'} clearly gain{'s' * (better < 2)}"
    lose = f"{worse or 'none'} clearly lose{'s' * (worse < 2)}"
    count = f"{gain} and {lose}" if better or worse else "none clearly gains or loses"
    return f"{change} on average. Of {len(cards)} farms, {count}."


def has_sisters(cards: Sequence[Scorecard]) -> bool:
    """Whether `own_fleet` says more than `alone`, and so needs a place of its own."""
    return any(card.sisters for card in cards)


def by_owner(cards: Sequence[Scorecard]) -> dict[str, list[Scorecard]]:
    owners = [card.owner for card in cards]
    owners = sorted({*owners}) if has_sisters(cards) else owners
    return {owner: [card for card in cards if card.owner == owner] for owner in owners}


def mean_gain(cards: Sequence[Scorecard], over: str) -> Gain:
    """The farms' mean gain over a baseline. Their errors move together, so it has no margin."""
    shares = [getattr(card.overall, f"over_{over}").share for card in cards if card.overall]
    known = [share for share in shares if share is not None]
    return Gain(fmean(known) if known else None, None)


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
