"""A simulation's portfolios: who receives them, and what a deployed owner would be warned of."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from flwr_vertical_gmm.data.columns.names import listed
from flwr_vertical_gmm.data.columns.units import in_megawatts
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.disclosure.portfolios import groups_of, overlapping
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.forecasting.capacity import capacity_of
from flwr_vertical_gmm.notices import Caution
from flwr_vertical_gmm.portfolio import Portfolio
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.settings import Settings


def settled(
    given: Sequence[Portfolio], owners: Mapping[str, str], settings: Settings
) -> tuple[Portfolio, ...]:
    """Each with its receiver. With scenarios, an owner of several farms gets their total too."""
    names = {each.name.casefold() for each in given}
    if len(names) < len(given):
        raise InputError("Two portfolios have the same name. Rename one.")
    taken, found = {*owners, *owners.values()}, []
    guest = next(e for k in range(len(taken) + 1) if (e := "receiver" + " 2" * k) not in taken)
    for each in given:
        if unknown := [farm for farm in each.weights if farm not in owners]:
            raise InputError(
                f"The portfolio {each.name!r} has the farm {unknown[0]!r}, and the data does not. "
                f"The farms are: {listed(owners)}."
            )
        holders = sorted({owners[farm] for farm in each.weights})
        receiver = each.receiver or (holders[0] if len(holders) == 1 else guest)
        if owners.get(receiver, receiver) != receiver:
            raise InputError(
                f"The receiver of {each.name!r} is the farm {receiver!r}. Name its owner, "
                f"{owners[receiver]!r}."
            )
        if holders != [receiver] and not protocol_named(settings.protocol.name).totals:
            raise InputError(
                f"The portfolio {each.name!r} has several parties. Use the protocol blind."
            )
        found.append(replace(each, receiver=receiver))
    for owner in dict.fromkeys(owners.values()) if settings.data.scenarios else ():
        farms = {farm: 1.0 for farm, its in owners.items() if its == owner}
        if len(farms) > 1 and owner.casefold() not in names:
            found.append(Portfolio(owner, farms, owner))
    return tuple(found)


def doubts(
    portfolios: Sequence[Portfolio], farms: Sequence[FarmData], owners: Mapping[str, str]
) -> Iterator[Caution]:
    """One for each receiver that could nearly single out some owners."""
    members = {farm for each in portfolios for farm in each.weights}
    sizes = {e.name: capacity_of(e) * in_megawatts(e.unit) for e in farms if e.name in members}
    for receiver in dict.fromkeys(each.receiver for each in portfolios):
        its, exposed = [each for each in portfolios if each.receiver == receiver], set[str]()
        families = {frozenset([each, *overlapping(each, its)]) for each in its}
        for family in families:
            for owner in {owners[farm] for each in family for farm in each.weights} - {receiver}:
                groups = groups_of(owner, list(family), owners, sizes, larger=False)
                exposed |= {owner for group in groups if group.exposes(owner)}
        if exposed:
            yield Caution(
                f"From its totals, {receiver!r} can nearly tell the output of "
                f"{listed(sorted(exposed))}. To hide an owner, each portfolio and each difference "
                "of two needs three owners besides the receiver, with none above half."
            )
