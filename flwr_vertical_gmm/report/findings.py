"""What the farms' scores say together, for the page and for the terminal."""

from collections.abc import Iterator, Sequence
from statistics import fmean

from flwr_vertical_gmm.federation.server.summary import Summary
from flwr_vertical_gmm.forecasting.scoring.scorecard import (
    Gain,
    ScenarioScores,
    Scorecard,
    TotalCard,
)
from flwr_vertical_gmm.report.costs import saving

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


def further(cards: Sequence[Scorecard], totals: Sequence[TotalCard]) -> Iterator[str]:
    """A sentence each on the largest total, on bought forecasts and on money, if they apply."""
    largest = max(totals, key=lambda total: len(total.weights), default=None)
    if largest and (whole := largest.overall) and (share := whole.over_added.share) is not None:
        ways = whole.joint, whole.added, whole.independent
        joint, added, apart = (f"{100 * each.coverage:.0f} %" for each in ways)
        yield (
            f"The total {largest.name!r} has {_less(share)} error than its farms' quantiles added "
            f"up. Its 90 % range holds {joint} of the outcomes, against {added} if added and "
            f"{apart} if drawn independently."
        )
    scored = [card.overall for card in cards if card.overall]
    duels = [each.beside_bought.over_bought.share for each in scored if each.beside_bought]
    if shares := [each for each in duels if each is not None]:
        yield (
            f"Where a farm buys a forecast, the joined one has {_less(fmean(shares))} error than "
            "that. This counts the farm's own corrections too, and not only joining."
        )
    if scored and scored[0].joint.cost is not None:
        saved = sum(saving(each.own_fleet, each.joint) for each in scored)
        yield (
            f"Joining {'saves' if saved >= 0 else 'adds'} {abs(saved):,.0f} a year in imbalance "
            f"costs{', over all farms' * (len(scored) > 1)}."
        )


def _less(share: float) -> str:
    return f"{100 * abs(share):.1f} % {'less' if share >= 0 else 'more'}"


def scenario_scores(
    cards: Sequence[Scorecard], totals: Sequence[TotalCard]
) -> list[tuple[str, ScenarioScores]]:
    found = []
    for total in totals:
        found.append((f"Total {total.name}", total.scenarios))
        if not total.is_own:
            found.append((f"Farms of {total.name}, summed", total.farms_scenarios))
    found += [(card.name, card.scenarios) for card in cards]
    return [(name, scores) for name, scores in found if scores]


def leads(cards: Sequence[Scorecard], most: int = _MOST_COLUMNS) -> dict[int, str]:
    """Some horizons, with how far ahead they are."""
    return {each: lead_time(each * cards[0].step) for each in shown_horizons(cards, most)}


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
