"""What an owner is told before it agrees to a portfolio."""

from collections.abc import Iterator, Mapping, Sequence

from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.deploy.node.folder import NodeFolder
from flwr_vertical_gmm.disclosure.portfolios import SAFE_OWNERS, Group, groups_of, noise_unit
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.node.agreements import Agreement
from flwr_vertical_gmm.notices import Caution
from flwr_vertical_gmm.portfolio import Portfolio
from flwr_vertical_gmm.secure.identity import load_roster


def require_possible(node: NodeFolder, terms: Sequence[Agreement]) -> None:
    """Refuse a portfolio that could never run, or whose disclosure cannot be worked out."""
    name, model = node.identity.name, node.model()
    if not terms:
        raise InputError(
            f"No portfolio is for {name!r} or has one of its farms. Spell names as `vgmm node "
            "check` shows them."
        )
    for each in terms:
        portfolio = each.portfolio
        if portfolio.receiver != name and portfolio.receiver not in load_roster(node.roster):
            raise InputError(
                f"The receiver {portfolio.receiver!r} is not in the roster. Check its spelling, or "
                "join with a bundle that has its card."
            )
        if model is None and portfolio.receiver != name:
            raise InputError(
                "The node has no model yet, so it cannot tell who owns the other farms. Agree "
                "after the first fit."
            )
        farms = [farm for shown in (portfolio, *each.beside) for farm in shown.weights]
        if model and (
            unknown := [k for k in farms if k not in model.owners and k not in node.farms]
        ):
            raise InputError(
                f"The model has no farm {unknown[0]!r}. All parties must spell it as the model "
                f"does: {names.listed(model.owners, most=40)}."
            )


def statement(
    node: NodeFolder, agreement: Agreement, capacities: Mapping[str, float] | None
) -> Iterator[str]:
    """Lines for the owner, of which some are a `Caution`. `capacities` are in MW."""
    name, portfolio = node.identity.name, agreement.portfolio
    owners = dict.fromkeys(node.farms, name) | agreement.owners
    yield title(portfolio)
    for farm, weight in portfolio.weights.items():
        whose = f", of {owners[farm]}" if owners.get(farm, farm) != farm else ""
        yield f"  {weight:g} x {farm}{whose}"
    if portfolio.receiver == name:
        whole = portfolio.weights.keys() <= node.farms.keys()
        needs = "needs nobody's consent" if whole else "runs once each farm's owner has agreed"
        yield f"This node gets the total, which {needs}. It gives nothing away."
        return
    yield (
        f"For every issue time and horizon, {portfolio.receiver!r} gets the mean, spread and skew "
        "of this total, and its capacity. The mean an hour ahead is nearly the present total."
    )
    if agreement.beside:
        others = names.listed(each.name for each in agreement.beside)
        yield f"It can subtract its other portfolios: {others}."
    shown = [portfolio, *agreement.beside]
    sizes = _sizes([farm for each in shown for farm in each.weights], capacities)
    groups = groups_of(name, shown, owners, sizes)
    yield f"The smallest group that your farms would stand in is {_described(groups[0], name)}."
    if capacities is None:
        yield "That takes all farms to be of one size. Give --capacities for the true shares."
    if len(groups[0].shares) < SAFE_OWNERS:
        alone = len(groups[0].shares) == 1
        yield Caution(
            f"{portfolio.receiver!r} can work out your farms' forecast"
            f"{'' if alone else ' together with just one other owner'}, which nearly shows their "
            "output. Agree only if it may know that."
        )
    elif crowded := next((each for each in groups if max(each.shares.values()) > 0.5), None):
        yield Caution(
            f"{crowded.largest!r} has {crowded.shares[crowded.largest]:.0%} of the weighted "
            "capacity in such a group. It is hardly hidden, and with its help nor are the others."
        )
    level = max(node.config.policy.total_noise, node.config.policy.min_forecast_noise)
    yield (
        "If the other owners tell the receiver their forecasts, it has yours, to within this "
        f"node's own noise: {level * noise_unit(3600):.1%} of capacity an hour ahead. total_noise "
        "under [policy] raises that, and widens the total."
    )


def title(portfolio: Portfolio) -> str:
    count = len(portfolio.weights)
    return (
        f"Portfolio {portfolio.name!r} of {count} farm{'s' * (count > 1)}, for "
        f"{portfolio.receiver!r}. Fingerprint: {portfolio.fingerprint[:12]}"
    )


def _described(group: Group, name: str) -> str:
    if len(group.shares) == 1:
        return "you alone"
    return (
        f"{len(group.shares)} owners, {names.listed(sorted(group.shares))}, with "
        f"{group.shares[name]:.0%} of its weighted capacity yours"
    )


def _sizes(farms: Sequence[str], capacities: Mapping[str, float] | None) -> dict[str, float]:
    if capacities is None:
        return dict.fromkeys(farms, 1.0)
    listed, sizes = list(capacities), {}
    for farm in farms:
        if len(found := names.matches(farm, listed)) != 1:
            raise InputError(f"The capacities have none for {farm!r}. Add it, or leave them out.")
        sizes[farm] = capacities[listed[found[0]]]
    return sizes
