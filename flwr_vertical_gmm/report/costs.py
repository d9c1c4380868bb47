"""The tables of imbalance costs, for the page and for the terminal."""

from collections.abc import Sequence
from typing import NamedTuple

from flwr_vertical_gmm.forecasting.scoring.scorecard import Costs, Scorecard, Skill, TotalCard


class Bill(NamedTuple):
    """`titles` begins with that of the rows' names."""

    titles: list[str]
    rows: list[tuple[str, list[str]]]
    note: str


def bills(
    cards: Sequence[Scorecard], totals: Sequence[TotalCard], leads: dict[int, str]
) -> list[Bill]:
    """One for the farms and one for the totals, if costs were given. `leads` names horizons."""
    priced = [card for card in cards if card.costs and card.overall]
    if not priced or not (costs := priced[0].costs):
        return []
    sisters = any(card.sisters for card in priced)
    saved, found = [f"Saved, {lead}" for lead in leads.values()], []
    rows = []
    for card in priced:
        assert card.overall
        ahead = [card.horizons.get(horizon) for horizon in leads]
        own = [card.overall.alone, *[card.overall.own_fleet] * sisters]
        savings = [saving(e.own_fleet, e.joint) if e else None for e in (card.overall, *ahead)]
        rows.append((card.name, _cells(*(e.cost for e in (*own, card.overall.joint)), *savings)))
    titles = ["Farm", "Alone", *["Own fleet"] * sisters, "Joined", "Saved", *saved]
    found.append(Bill(titles, rows, _note(costs, sisters=sisters)))
    rows = []
    for total in totals:
        if whole := total.overall:
            savings = [
                saving(e.added, e.joint) if e else None
                for e in (whole, *map(total.horizons.get, leads))
            ]
            rows.append((total.name, _cells(whole.added.cost, whole.joint.cost, *savings)))
    titles = ["Portfolio", "Farms' bids", "Total's bid", "Saved", *saved]
    return [*found, Bill(titles, rows, "")] if rows else found


def saving(before: Skill, after: Skill) -> float:
    return (before.cost or 0.0) - (after.cost or 0.0)


def _cells(*amounts: float | None) -> list[str]:
    return ["n/a" if each is None else f"{each:z,.0f}" for each in amounts]


def _note(costs: Costs, *, sisters: bool) -> str:
    level = costs.long / sum(costs)
    beyond = ", which is extrapolated from those of 5 to 95 %" * (not 0.05 <= level <= 0.95)
    return (
        f"A year of bids, at {costs.short:g} for each MWh short and {costs.long:g} for each MWh "
        f"long. The best bid is the quantile of {100 * level:.3g} %{beyond}. Figures "
        "with no horizon are the mean over all. A farm's saving is over "
        f"{'the own fleet' if sisters else 'bidding alone'}."
    )
