"""Whose view an audit takes, and what each method gets from it."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from flwr_vertical_gmm.audit.cheating_attempts import (
    by_forging,
    by_hiding,
    by_making_up,
    by_marking_rows,
)
from flwr_vertical_gmm.audit.evidence import MessageReader
from flwr_vertical_gmm.audit.fit_attempts import by_lying, on_fit
from flwr_vertical_gmm.audit.forecast_attempts import on_forecasts
from flwr_vertical_gmm.audit.model_attempts import on_models
from flwr_vertical_gmm.audit.party_view import Party
from flwr_vertical_gmm.audit.scores import Attempts
from flwr_vertical_gmm.audit.total_attempts import by_subtracting, on_totals
from flwr_vertical_gmm.audit.trial import Trial


class Viewpoint(NamedTuple):
    """A party, or several whose results are averaged. `attack` yields each method's attempts."""

    key: str
    title: str
    within_assumptions: bool
    parties: list[Party]
    attack: Callable[[Trial, type[MessageReader], Party], Attempts]


def views_of(trial: Trial) -> list[Viewpoint]:
    session, t = trial.session, trial.outcome.threshold
    # The owners that know the most try first. The last joins no party, and so remains a victim.
    owners = sorted(session.owners, key=lambda node: -session.members[node].width)
    willing = [*owners[:-1], *(node for node in session.everyone if node not in owners)]
    one, most, too_many = (Party(tuple(willing[:count])) for count in (1, t, t + 1))
    each, strategy = [Party((node,)) for node in session.owners], Party(strategy=True)
    cheat = Party((owners[-1],))  # It has the fewest farms, and so the most victims.
    forger = cheat._replace(strategy=True)
    owner = "farm" if len(owners) == len(session.farms) else "owner"
    an_owner = "a farm" if owner == "farm" else "an owner"
    who = an_owner.capitalize()

    def nodes(party: Party) -> str:
        return f"{len(party.nodes)} {owner if set(party.nodes) <= set(owners) else 'node'}s"

    # On shares, the strategy may pool what it sees with as many nodes as may collude.
    allies = most if session.on_shares else one
    trustless = session.on_shares or session.needs_one_product
    views = [
        Viewpoint("farm", f"One {owner}", True, [one], on_fit),
        Viewpoint("t_farms", f"{nodes(most)} together", True, [most], on_fit),
        Viewpoint("strategy", "The strategy", True, [strategy], on_fit),
        Viewpoint("models", f"{who} with its models", True, each, on_models),
        Viewpoint("t_models", f"{nodes(most)} with models", True, [most], on_models),
        Viewpoint("forecasts", f"{who} with its forecasts", True, each, on_forecasts),
        Viewpoint("t_forecasts", f"{nodes(most)} with forecasts", True, [most], on_forecasts),
        *_receivers(trial),
        Viewpoint("made_up", f"{who} that makes up data", True, [cheat], by_making_up),
        Viewpoint("forger", f"{who} that forges totals", True, [forger], by_forging),
        Viewpoint("marking", f"{who} that marks rows", False, [cheat], by_marking_rows),
        Viewpoint("told", f"{who} told a third's data", False, [cheat], by_hiding),
        Viewpoint("too_many", f"{nodes(too_many)} together", False, [too_many], on_fit),
        Viewpoint(
            "strategy_and_farm",
            f"The strategy with {an_owner if allies == one else nodes(allies)}",
            session.on_shares,
            [allies._replace(strategy=True)],
            on_fit,
        ),
        Viewpoint("lying", "A strategy that lies", trustless, [strategy], by_lying),
    ]
    if trial.subtracter:
        views.append(
            Viewpoint("subtracting", "A receiver with two totals", False, [Party()], by_subtracting)
        )
    # With t = 1, t owners are one owner. A protocol with no threshold has no t at all.
    pointless = ["t_farms", "t_models", "t_forecasts"] * (t < 2)
    pointless += ["made_up", "forger", "marking", "told", "too_many", "lying"] * (t < 1)
    return [view for view in views if view.key not in pointless]


def _receivers(trial: Trial) -> Iterator[Viewpoint]:
    names = trial.session.names
    for name in sorted({each.receiver for each in trial.totals} - {trial.subtracter}):
        party = Party((names.index(name),) if name in names else ())
        yield Viewpoint(
            "totals", f"{name!r} with its totals", True, [party], partial(on_totals, name)
        )
